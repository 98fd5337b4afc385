"""From an E-step's statistics to the next parameters."""

from fpmodel.msteps.base import MStep, Statistics
from fpmodel.msteps.closed_form import MLStep, REMLStep
from fpmodel.msteps.saem import SAEMStep

__all__ = ["MLStep", "MStep", "REMLStep", "SAEMStep", "Statistics"]
