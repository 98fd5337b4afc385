"""The distribution of a row's outcome, given its latent value."""

from fpmodel.model.likelihoods.base import Likelihood
from fpmodel.model.likelihoods.binary import LogitLink, ProbitLink
from fpmodel.model.likelihoods.link import Link
from fpmodel.model.likelihoods.ordinal import OrdinalLink
from fpmodel.model.likelihoods.tobit import TobitLink

__all__ = ["Likelihood", "Link", "LogitLink", "OrdinalLink", "ProbitLink", "TobitLink"]
