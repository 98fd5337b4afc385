"""Pictures of a fit.

Each function draws on `ax`, or on a new pyplot figure, and returns what it drew on: one `Axes`,
or a flat array of them for a picture with panels.
"""

from fpmodel.plot.checks import history, residuals
from fpmodel.plot.coefficients import coef
from fpmodel.plot.contrasts import comparisons, means
from fpmodel.plot.estimates import components, covariance, surface, variance_shares
from fpmodel.plot.groups import probabilities
from fpmodel.plot.joint import correlation, joint_components, staying
from fpmodel.plot.observed import subject
from fpmodel.plot.page import overview
from fpmodel.plot.raster import sequences
from fpmodel.plot.smooths import smooth
from fpmodel.plot.units import slopes

__all__ = [
    "coef",
    "comparisons",
    "components",
    "correlation",
    "covariance",
    "history",
    "joint_components",
    "means",
    "overview",
    "probabilities",
    "residuals",
    "sequences",
    "slopes",
    "smooth",
    "staying",
    "subject",
    "surface",
    "variance_shares",
]
