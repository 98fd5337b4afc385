"""What keeps the curves smooth."""

from fpmodel.constraints.base import ConstraintState, SmoothnessConstraint, Step, Unconstrained
from fpmodel.constraints.pilot import Pilot
from fpmodel.constraints.shrinkage import KernelShrinkage
from fpmodel.constraints.truncation import AdaptiveTruncation

__all__ = [
    "AdaptiveTruncation",
    "ConstraintState",
    "KernelShrinkage",
    "Pilot",
    "SmoothnessConstraint",
    "Step",
    "Unconstrained",
]
