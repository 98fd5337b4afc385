"""When a run ends, and what its estimate is."""

from fpmodel.amcem.stopping.base import AfterIterations, Progress, StoppingRule, Verdict
from fpmodel.amcem.stopping.settled import Settled

__all__ = ["AfterIterations", "Progress", "Settled", "StoppingRule", "Verdict"]
