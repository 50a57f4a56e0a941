"""Columns of numbers, from logs as people and instruments save them."""

from casadi_fim.files.table.request import Key, Request
from casadi_fim.files.table.sources import Source, open_table, read_table
from casadi_fim.files.table.table import Table

__all__ = ["Key", "Request", "Source", "Table", "open_table", "read_table"]
