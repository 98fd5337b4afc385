"""Reading CSV, TSV and Excel files as people save them."""

from fpmodel.cli.reader.table import read_table

__all__ = ["read_table"]
