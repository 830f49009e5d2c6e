"""Imported by every test process, to take out what costs time and checks nothing."""

import gc
from functools import cache

from lightning.fabric.utilities import registry

# Each new Trainer would read the metadata of every installed package.
registry.entry_points = cache(registry.entry_points)
# The collector would go through torch's and Lightning's million objects again and again.
gc.freeze()
gc.set_threshold(20_000, 20, 20)
