"""What keeps the curves smooth."""

from fpmodel.inference.constraints.base import (
    ConstraintState,
    SmoothnessConstraint,
    Step,
    Unconstrained,
)
from fpmodel.inference.constraints.pilot import Pilot
from fpmodel.inference.constraints.shrinkage import KernelShrinkage
from fpmodel.inference.constraints.truncation import AdaptiveTruncation

__all__ = [
    "AdaptiveTruncation",
    "ConstraintState",
    "KernelShrinkage",
    "Pilot",
    "SmoothnessConstraint",
    "Step",
    "Unconstrained",
]
