"""Sites' tables as tensors, by an encoding on which they agree without sharing rows. Needs the `sites` extra."""

from lightning_vrlm.tables.encoding import Encoding
from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.reading import read_table

__all__ = ["Encoding", "Plan", "TableError", "read_table"]
