"""The names through which other packages read a long table."""

from fpmodel.data.sample import Sample
from fpmodel.data.schema import Schema
from fpmodel.data.training import prepare

__all__ = ["Sample", "Schema", "prepare"]
