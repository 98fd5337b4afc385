"""Reading CSV, TSV and Excel files as people save them."""

from fpmodel.data.reader.table import read_table

__all__ = ["read_table"]
