"""From an E-step's statistics to the next parameters."""

from fpmodel.amcem.msteps.base import MStep, Statistics
from fpmodel.amcem.msteps.closed_form import MLStep, REMLStep
from fpmodel.amcem.msteps.saem import SAEMStep

__all__ = ["MLStep", "MStep", "REMLStep", "SAEMStep", "Statistics"]
