"""Draws of the latent values given their intervals."""

from fpmodel.inference.samplers.base import Sampler
from fpmodel.inference.samplers.blocked import BlockedGibbsSampler
from fpmodel.inference.samplers.gibbs import GibbsSampler
from fpmodel.inference.samplers.hmc import ExactHMCSampler

__all__ = ["BlockedGibbsSampler", "ExactHMCSampler", "GibbsSampler", "Sampler"]
