"""Latent Gaussian curve models for binary, ordinal and censored longitudinal outcomes."""

# pandas and joblib import these, which Python refuses once the main thread has ended.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
from importlib.metadata import version

import lazy_loader

__version__ = version("fpmodel")

# The public names are listed in __init__.pyi, and each loads its module on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
