"""Fetching one batch of a map-style data set, given its indices."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from lightning_vrlm import randomness

Request = tuple[Tensor, int]
"""A batch's indices, and the seed for the data set's random augmentation."""


class Fetcher:
    """Fetches batches as `loader` would: with its `collate_fn`, its workers and its pinned memory."""

    def __init__(self, loader: DataLoader) -> None:
        self._loader = loader
        self._batches = _Batches(loader.dataset, loader.collate_fn)
        self._gather = gatherer(loader.dataset) if loader.collate_fn is default_collate else None
        self.random = self._gather is None
        """Whether fetching may draw random numbers, and so reseeds the global generators."""

    def fetch_one(self, request: Request) -> tuple[Any, Tensor]:
        """One request's batch and indices, read in this process: starting workers would cost more than they save."""
        return (self._gather(request[0]), request[0]) if self._gather else self._batches[request]

    def fetch(self, requests: Iterable[Request]) -> Iterator[tuple[Any, Tensor]]:
        """Each request's batch, and its indices."""
        if self._gather:
            return ((self._gather(indices), indices) for indices, _ in requests)
        loader = self._loader
        return _started(
            DataLoader(
                self._batches,  # type: ignore[arg-type]
                batch_size=None,
                sampler=requests,
                collate_fn=_unchanged,
                num_workers=loader.num_workers,
                prefetch_factor=loader.prefetch_factor,
                worker_init_fn=partial(_start_worker, loader.worker_init_fn),
                multiprocessing_context=loader.multiprocessing_context,
                pin_memory=loader.pin_memory,
                timeout=loader.timeout,
                generator=torch.Generator(),
            )
        )


def gatherer(dataset: Any) -> Callable[[Tensor], list[Tensor]] | None:
    """A function that takes a collated batch with one index per tensor, if `dataset` is just tensors in memory.

    A wrapper around such a data set can offer its own, through a `gatherer()` method.
    """
    if type(dataset) is TensorDataset and all(type(tensor) is Tensor for tensor in dataset.tensors):
        return lambda indices: [tensor.index_select(0, indices.to(tensor.device)) for tensor in dataset.tensors]
    if type(dataset) is Subset and (inner := gatherer(dataset.dataset)):
        return lambda indices: inner(_through(dataset, indices))
    return dataset.gatherer() if "gatherer" in vars(type(dataset)) else None


def _through(subset: Any, indices: Tensor) -> Tensor:
    """A subset's indices as indices of its data set. They are read each time, since a curriculum may change them."""
    table = subset.indices
    picked = torch.as_tensor(table)[indices] if hasattr(table, "ndim") else [table[i] for i in indices.tolist()]
    picked = torch.as_tensor(picked, dtype=torch.int64, device="cpu")
    return torch.where(picked < 0, picked + len(subset.dataset), picked)


class _Batches:
    """A data set whose items are whole batches."""

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
        vars(self).update(_dataset=dataset, _collate=collate)

    def __getitem__(self, request: Request) -> tuple[Any, Tensor]:
        indices, seed = request
        randomness.reseed(seed)
        many = getattr(self._dataset, "__getitems__", None)
        samples = many(indices.tolist()) if many else [self._dataset[index] for index in indices.tolist()]
        return self._collate(samples), indices

    # A `worker_init_fn` finds this object in `get_worker_info().dataset`, and expects the user's.
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._dataset, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._dataset, name, value)


def _started(loader: DataLoader) -> Iterator[Any]:
    """Start the workers with SIGTERM blocked, until `_start_worker` has taken them out of the process group."""
    if not loader.num_workers or not hasattr(signal, "pthread_sigmask"):
        return iter(loader)
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        return iter(loader)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(initialize: Callable[[int], None] | None, worker: int) -> None:
    # A SIGTERM to the process group must leave the workers alive until the agents have agreed to save and stop.
    if hasattr(os, "setpgrp"):
        os.setpgrp()
        if signal.SIGTERM in signal.sigpending():
            signal.sigwait([signal.SIGTERM])
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    if initialize:
        initialize(worker)


def _unchanged(item: Any) -> Any:
    return item
