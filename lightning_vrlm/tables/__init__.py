"""Turn the sites' tables into tensors, by an encoding on which the sites agree without sharing rows.

Import this package by its name, as in `from lightning_vrlm.tables import Encoding, Plan`. It needs the `sites` extra.

Describe the tables with a `Plan`, and pass both to `Encoding.agree`. The encoding's `dataset` then gives a site's
training data, and its `inputs` the network's inputs for new rows. Where the tables allow two readings, a `TableError`
lists each doubt with the option that settles it.
"""

from lightning_vrlm.tables.encoding import Encoding
from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.reading import read_table

__all__ = ["Encoding", "Plan", "TableError", "read_table"]
