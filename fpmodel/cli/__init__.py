"""The `fpmodel` command."""

from fpmodel.cli.program import main

__all__ = ["main"]
