"""The contract of a prior, and the densities that the default one is made of."""

from fpmodel.model.priors.base import FlatPrior, Prior, SumOfPriors

__all__ = ["FlatPrior", "Prior", "SumOfPriors"]
