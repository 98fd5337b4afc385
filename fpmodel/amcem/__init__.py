"""The runner."""

from fpmodel.amcem.runner import AMCEM

__all__ = ["AMCEM"]
