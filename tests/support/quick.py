"""Imported by every test process, to take out what costs time and checks nothing."""

import gc
import io
import pickle
from functools import cache

from lightning.fabric.utilities import registry
from omegaconf import OmegaConf

_parse = OmegaConf.load


@cache
def _pickled(text):
    return pickle.dumps(_parse(io.StringIO(text)))


def _load(file):
    return pickle.loads(_pickled(file.read())) if isinstance(file, io.TextIOBase) else _parse(file)


# Hydra would parse the same few files for every config that it composes.
OmegaConf.load = staticmethod(_load)
# Each new Trainer would read the metadata of every installed package.
registry.entry_points = cache(registry.entry_points)
# The collector would go through torch's and Lightning's million objects again and again.
gc.freeze()
gc.set_threshold(20_000, 20, 20)
