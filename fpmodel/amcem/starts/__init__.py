"""Where a run begins."""

from fpmodel.amcem.starts.base import Beginning, FlatStart, PropagationStart, Start
from fpmodel.amcem.starts.earlier import StartAt

__all__ = ["Beginning", "FlatStart", "PropagationStart", "Start", "StartAt"]
