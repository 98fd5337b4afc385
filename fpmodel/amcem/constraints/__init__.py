"""What keeps the curves smooth."""

from fpmodel.amcem.constraints.base import (
    ConstraintState,
    SmoothnessConstraint,
    Step,
    Unconstrained,
)
from fpmodel.amcem.constraints.pilot import Pilot
from fpmodel.amcem.constraints.shrinkage import KernelShrinkage
from fpmodel.amcem.constraints.truncation import AdaptiveTruncation

__all__ = [
    "AdaptiveTruncation",
    "ConstraintState",
    "KernelShrinkage",
    "Pilot",
    "SmoothnessConstraint",
    "Step",
    "Unconstrained",
]
