"""Reading CSV, TSV and Excel files as people save them."""

from fpmodel.reader.table import read_table

__all__ = ["read_table"]
