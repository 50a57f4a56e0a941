"""Numeric tables with named columns, read from text files as people save them."""

from casadi_fim.files.table.reader import Table, read_table

__all__ = ["Table", "read_table"]
