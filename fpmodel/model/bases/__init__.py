"""Bases of functions on [0, 1]."""

from fpmodel.model.bases.base import Basis, gauss_rule, time_rule, times_at
from fpmodel.model.bases.series import FourierBasis, PolynomialBasis
from fpmodel.model.bases.splines import BSplineBasis
from fpmodel.model.bases.visits import VisitBasis

__all__ = [
    "BSplineBasis",
    "Basis",
    "FourierBasis",
    "PolynomialBasis",
    "VisitBasis",
    "gauss_rule",
    "time_rule",
    "times_at",
]
