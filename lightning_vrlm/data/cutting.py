"""Deciding whether a plain loader can be cut into shards without dropping data, and fingerprinting data sets.

That needs a `DataLoader` with a default sampler over a map-style data set, and the same data on every process. The
processes compare their lengths, their batch sizes and 64 evenly spaced samples.
"""

import dataclasses
import math
import zlib
from collections.abc import Iterator
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, RandomSampler, SequentialSampler

from lightning_vrlm import randomness
from lightning_vrlm.data.draws import leaves
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.team import Team

_WAY_OUT = "Give each agent its own loader with `PerAgent(lambda agent: DataLoader(...))`."


def obstacle(loader: Any) -> str | None:
    """Why we cannot choose this loader's indices ourselves, or None if we can."""
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        return f"it is a {type(loader).__name__}, which iterates in its own way"
    if isinstance(loader.dataset, IterableDataset):
        return "it reads a stream (an IterableDataset)"
    batches = loader.batch_sampler
    if batches is None:
        return "it has `batch_size=None`"
    if type(batches) is not BatchSampler:
        return f"it has a custom batch sampler ({type(batches).__name__})"
    sampler: Any = batches.sampler
    plain = type(sampler) is SequentialSampler or (type(sampler) is RandomSampler and not sampler.replacement)
    if not plain or len(sampler) != len(loader.dataset):  # type: ignore[arg-type]
        return f"it has a custom sampler ({type(sampler).__name__})"
    return None


def require_cuttable(loader: Any, team: Team) -> None:
    """Raise on every process unless all hold the same data set behind a plain loader."""
    with team.together():
        if reason := obstacle(loader):
            raise refusal(Fact.SEVERAL_AGENTS, Fact.PLAIN_LOADER, Fact.OWN_ORDER, name=reason)
    if not team.alone:
        require_same_data(loader, team)


def require_same_data(loader: Any, team: Team) -> None:
    """Raise on every process unless all have the same batch size and, as far as 64 samples show, the same data."""
    with team.together():
        spread = np.unique(np.linspace(0, len(loader.dataset) - 1, min(64, len(loader.dataset))).astype(int)).tolist()
        probes = _probe(loader.dataset, spread), _probe(loader.dataset, spread)
    batch_size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", 0)
    reports = team.gather((len(loader.dataset), batch_size, *probes))
    sizes, batch_sizes, firsts, seconds = zip(*reports, strict=True)
    if len(set(batch_sizes)) > 1:
        raise ValueError(f"The processes' loaders have different batch sizes, {batch_sizes}. {_WAY_OUT}")
    # A field that changes when one process reads it twice is augmented by a generator of its own.
    unstable = set().union(*map(_differing_fields, firsts, seconds))
    if len(set(sizes)) > 1 or any(_differing_fields(firsts[0], other) - unstable for other in firsts):
        raise ValueError(
            f"The processes hold different data sets (of sizes {sizes}), so dividing the loader would drop data. "
            f"If they should be the same, build them from one seed. Otherwise: {_WAY_OUT}"
        )


def fingerprint(dataset: Any, shard: torch.Tensor) -> dict[int, float]:
    """For each field that reads the same twice, one number from 16 spread-out samples of a shard."""
    spread = shard[:: -(-len(shard) // 16)].tolist()
    try:
        first, second = _probe(dataset, spread), _probe(dataset, spread)
    except Exception:  # The data set may be readable only in its workers, and that must not stop a save.
        return {}
    sums: dict[int, float] = {}
    for (_, field), number in first.items():
        sums[field] = sums.get(field, 0.0) + number
    unstable = _differing_fields(first, second)
    return {field: number for field, number in sums.items() if field not in unstable}


def differ(one: dict[int, float], other: dict[int, float]) -> bool:
    """Whether two fingerprints are of different data."""
    return any(not math.isclose(one[k], other[k], rel_tol=1e-4, abs_tol=1e-2) for k in one.keys() & other.keys())


def _probe(dataset: Any, indices: list[int]) -> dict[tuple[int, int], float]:
    """A number for each field of those samples, read under seeds that all processes share."""
    numbers = {}
    with randomness.preserved():
        for index in indices:
            randomness.reseed(index)
            for field, leaf in enumerate(_fields(dataset[index])):
                numbers[index, field] = _digest(leaf)
    return numbers


def _fields(sample: Any, depth: int = 3) -> Iterator[Any]:
    """A sample's leaves, those inside dataclasses and other objects included."""
    for leaf in leaves(sample):
        plain = isinstance(leaf, torch.Tensor) or hasattr(leaf, "__array_interface__") or not depth
        if not plain and dataclasses.is_dataclass(leaf):
            yield from _fields([getattr(leaf, field.name) for field in dataclasses.fields(leaf)], depth - 1)
        elif not plain and hasattr(leaf, "__dict__"):
            yield from _fields(vars(leaf), depth - 1)
        else:
            yield leaf


def _digest(leaf: Any) -> float:
    """One number for a field of a sample: a text's checksum, or a sum of its entries weighted by position."""
    if isinstance(leaf, str | bytes):
        return zlib.crc32(leaf.encode() if isinstance(leaf, str) else leaf)
    if isinstance(leaf, torch.Tensor):
        leaf = leaf.detach().cpu().to_dense().real.double().numpy()
    if isinstance(leaf, Real) or hasattr(leaf, "__array_interface__"):
        values = np.asarray(leaf).ravel()
        if values.dtype.kind in "biuf":
            return float(np.where(np.isfinite(values), values.astype(float), 0) @ _ramp(len(values)))
    return 0.0


@lru_cache(maxsize=8)
def _ramp(length: int) -> np.ndarray:
    return np.linspace(1, 2, length)


def _differing_fields(one: dict[tuple[int, int], float], other: dict[tuple[int, int], float]) -> set[int]:
    # Machines may round a preprocessing step differently.
    return {
        key[1]
        for key in one.keys() | other.keys()
        if not math.isclose(one.get(key, math.nan), other.get(key, math.nan), rel_tol=1e-5, abs_tol=1e-4)
    }
