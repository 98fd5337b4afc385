"""The distribution of a row's outcome, given its latent value."""

from fpmodel.model.likelihoods.base import Likelihood
from fpmodel.model.likelihoods.binary import LogitLink, ProbitLink
from fpmodel.model.likelihoods.counts import BinomialLink, NegativeBinomialLink, PoissonLink
from fpmodel.model.likelihoods.gamma import GammaLink
from fpmodel.model.likelihoods.hazard import HazardLink
from fpmodel.model.likelihoods.inflated import ZeroInflated
from fpmodel.model.likelihoods.link import Link
from fpmodel.model.likelihoods.ordinal import OrdinalLink
from fpmodel.model.likelihoods.tobit import GaussianLink, TobitLink

__all__ = [
    "BinomialLink",
    "GammaLink",
    "GaussianLink",
    "HazardLink",
    "Likelihood",
    "Link",
    "LogitLink",
    "NegativeBinomialLink",
    "OrdinalLink",
    "PoissonLink",
    "ProbitLink",
    "TobitLink",
    "ZeroInflated",
]
