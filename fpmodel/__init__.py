"""Latent Gaussian curve models for binary, ordinal and censored longitudinal outcomes."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from fpmodel.amcem import AMCEM
from fpmodel.data.bundled import load_pbcseq
from fpmodel.data.warnings import ConvergenceWarning, DataWarning
from fpmodel.data.wide import from_wide
from fpmodel.evaluation.bands import Bootstrap
from fpmodel.evaluation.cross_validation import cross_validate
from fpmodel.evaluation.resampling import bootstrap
from fpmodel.evaluation.simulation import Simulation
from fpmodel.evaluation.study import simulation_study
from fpmodel.inference.constraints import (
    AdaptiveTruncation,
    ConstraintState,
    KernelShrinkage,
    SmoothnessConstraint,
    Unconstrained,
)
from fpmodel.inference.mstep import MLStep, MStep, REMLStep
from fpmodel.inference.samplers import BlockedGibbsSampler, ExactHMCSampler, GibbsSampler, Sampler
from fpmodel.model.bases import Basis, BSplineBasis, FourierBasis, PolynomialBasis
from fpmodel.model.links import Link, OrdinalLink, ProbitLink, TobitLink
from fpmodel.model.parameters import Parameters
from fpmodel.model.process import LatentGaussianProcess
from fpmodel.results.fit import Fit, load

__version__ = version("fpmodel")
__all__ = [
    "AMCEM",
    "AdaptiveTruncation",
    "BSplineBasis",
    "Basis",
    "BlockedGibbsSampler",
    "Bootstrap",
    "ConstraintState",
    "ConvergenceWarning",
    "DataWarning",
    "ExactHMCSampler",
    "Fit",
    "FourierBasis",
    "GibbsSampler",
    "KernelShrinkage",
    "LatentGaussianProcess",
    "Link",
    "MLStep",
    "MStep",
    "OrdinalLink",
    "Parameters",
    "PolynomialBasis",
    "ProbitLink",
    "REMLStep",
    "Sampler",
    "Simulation",
    "SmoothnessConstraint",
    "TobitLink",
    "Unconstrained",
    "bootstrap",
    "cross_validate",
    "from_wide",
    "load",
    "load_pbcseq",
    "simulation_study",
]


def __getattr__(name: str) -> ModuleType:
    """`plot` and `testing` load on first use, which keeps matplotlib out of the import."""
    if name in ("plot", "testing"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
