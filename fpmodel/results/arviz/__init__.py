"""A fit in the forms that ArviZ takes: a module for each kind."""

from fpmodel.results.arviz.container import as_arviz, check_arguments
from fpmodel.results.arviz.e_step import e_step_groups
from fpmodel.results.arviz.iterates import history_groups
from fpmodel.results.arviz.law import parameter_groups

__all__ = ["as_arviz", "check_arguments", "e_step_groups", "history_groups", "parameter_groups"]
