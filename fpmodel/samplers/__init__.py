"""Draws of the latent values given their intervals."""

from fpmodel.samplers.base import Sampler
from fpmodel.samplers.blocked import BlockedGibbsSampler
from fpmodel.samplers.gibbs import GibbsSampler
from fpmodel.samplers.hmc import ExactHMCSampler

__all__ = ["BlockedGibbsSampler", "ExactHMCSampler", "GibbsSampler", "Sampler"]
