"""Draws of the latent values given their intervals, or of the effects given any rows."""

from fpmodel.amcem.samplers.base import Sampler
from fpmodel.amcem.samplers.blocked import BlockedGibbsSampler
from fpmodel.amcem.samplers.effects import EffectSampler
from fpmodel.amcem.samplers.gibbs import GibbsSampler
from fpmodel.amcem.samplers.hmc import ExactHMCSampler
from fpmodel.amcem.samplers.metropolis import MetropolisSampler

__all__ = [
    "BlockedGibbsSampler",
    "EffectSampler",
    "ExactHMCSampler",
    "GibbsSampler",
    "MetropolisSampler",
    "Sampler",
]
