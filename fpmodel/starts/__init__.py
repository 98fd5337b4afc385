"""Where a run begins."""

from fpmodel.starts.base import Beginning, FlatStart, PropagationStart, Start
from fpmodel.starts.earlier import StartAt

__all__ = ["Beginning", "FlatStart", "PropagationStart", "Start", "StartAt"]
