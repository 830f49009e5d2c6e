"""Compressed gossip, as in CHOCO-SGD: agents send the changes of public copies X̂, and mix those.

    X̂ += C(X − X̂)          and in place of W X:   X + γ (W − I) X̂

On a changing graph a neighbour would miss changes, so each link has a copy of its own. Whatever the copies hold, what
one agent gains another loses, so the agents' sum is kept.

A process holds a copy of each exchanged tensor for each of its agents, and for each neighbour in another process.
Checkpoints hold the copies, so a resume is exact. Compressed mixing gives the same bits on any layout of processes.

A stream is the flow of one copy's changes, from a sender to one receiver or to all its neighbours. A slot names one use
of a tensor within a step: "x/2" is the second exchange of `x`. An origin is the vector at which a tensor's copies
start. If the receivers cannot know a copy's first value, as after a resume, it is sent whole once, and not counted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm import randomness
from lightning_vrlm.buckets import column_buckets
from lightning_vrlm.gossip.compressors import BF16, BLOCK, NAMED, Compressor, Int8, TopK, Whole
from lightning_vrlm.gossip.messages import kind_of
from lightning_vrlm.gossip.routes import ALL, Leg, Mixed, Route, Stream
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.graphs.schedules import Schedule
from lightning_vrlm.pool import Pool
from lightning_vrlm.rules import Fact, refusal

MOST_LINKS = 16  # On a changing graph each link has its own copies, so an agent may send to only this many others.
_FEW = 4  # A tensor of up to this many entries gets even a user's compressor only if that shrinks it.
_MINOR = 256  # A tensor with under a 256th of a message's entries is not worth compressing.


def check_links(graph: Graph) -> None:
    if isinstance(graph, Schedule) and graph.most_links > MOST_LINKS:
        raise refusal(Fact.COMPRESSION, Fact.MANY_LINKS, name=graph.name, links=graph.most_links, most=MOST_LINKS)


class Compression:
    """The public copies that this process's agents send or receive, for each tensor that a step exchanges.

    Args:
        by_link: Whether each link has its own copy.
        local: This process's agents.
    """

    def __init__(self, compressor: Compressor, by_link: bool, pool: Pool, local: range) -> None:
        self.compressor, self.by_link, self._pool, self._local = compressor, by_link, pool, local
        self.start({})

    def start(self, origins: dict[str, Tensor]) -> None:
        """Begin afresh. A tensor's copies start at the vector of its name, which all agents must share.

        Trackers and multipliers start at 0. Any other tensor is first sent whole, since coding all of it would mix
        the code's error, a good part of the weights, into the agents.
        """
        self.origins = origins
        self._copies: dict[str, dict[Stream, Tensor]] = {}  # each slot's public copies
        self._forms: dict[Any, Sequence[Tensor]] = {}
        self._synced: dict[str, set[Stream]] = defaultdict(set)  # each slot's streams that have had a first message
        self._resumed = False

    def forget(self, name: str) -> None:
        """Drop the copies and the origin of the tensor of that name, since it now stands for something else."""
        self.origins.pop(name, None)
        for slot in [slot for slot in self._copies if _name(slot) == name]:
            del self._copies[slot]
            self._synced.pop(slot, None)

    def state_dict(self) -> dict[str, Any]:
        """The copies that each local agent sends. Its neighbours hold the same, and get them again after a resume."""

        def sent_by(agent: int) -> dict[str, dict[int, Tensor]]:
            return {
                slot: {receiver: copy for (sender, receiver), copy in held.items() if sender == agent}
                for slot, held in self._copies.items()
            }

        return {"origins": dict(self.origins), "agents": {agent: {"copies": sent_by(agent)} for agent in self._local}}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if "origins" not in saved:  # The saved run had no compressor.
            return
        self.start(saved["origins"])
        self._resumed = True
        for agent in self._local:
            for slot, copies in saved["agents"][agent]["copies"].items():
                fitting = {(agent, to): copy.clone() for to, copy in copies.items() if (to != ALL) == self.by_link}
                self._copies.setdefault(slot, {}).update(fitting)

    def code_for(self, name: str, row: Tensor, entries: int) -> Compressor:
        """Choose the compressor for one of a message's tensors, given the number of entries in all of them.

        The tensor travels whole if packing would not shrink it, or if it is a tiny part of the message, as a group
        problem's y is.
        """
        code = self.compressor
        # A large dual gets int4 at most, because coarser codes make its multiplier oscillate.
        if kind_of(name).side == "y" and not isinstance(code, BF16 | Int8):
            code = NAMED["int4"]
        packed = sum(part.nbytes for piece in _pieces(code, row) for part in self._form(code, piece))
        # A user's compressor is applied even if it saves nothing, since a study may only simulate the loss.
        useful = packed < row.nbytes or not (_built_in(code) or len(row) <= _FEW)
        return code if useful and len(row) * _MINOR >= entries else _WHOLE

    def _form(self, code: Compressor, row: Tensor) -> Sequence[Tensor]:
        """Placeholders with the shapes and dtypes of the tensors into which the compressor packs such a row."""
        key = id(code), len(row), row.dtype, row.device
        if key not in self._forms:
            parts = _pack(code, torch.linspace(1, 2, len(row), dtype=row.dtype, device=row.device), 0)
            self._forms[key] = [part.new_zeros(()).expand(part.shape) for part in parts]
        return self._forms[key]

    def leg(self, slot: str, rows: Tensor, route: Route, code: Compressor, seed: int) -> Leg:
        """Pack the changes of the local agents' copies of `rows`, and return this tensor's part in the round."""
        flows = route.flows(self.by_link)
        first = route.local_agents.start
        form = [part for piece in _pieces(code, rows[0]) for part in self._form(code, piece)]
        known = chain(self._copies.get(slot, {}).values(), [self.origins.get(_name(slot), rows[0])])
        if next(known).shape != rows[0].shape:  # Its size has changed, as when parameters are unfrozen.
            self.forget(_name(slot))
        held = self._copies.setdefault(slot, {})
        sent: dict[Stream, list[Tensor]] = {}
        for stream in flows.own:
            copy = self._copy(slot, stream, rows[stream[0] - first])
            sent[stream] = [copy.clone()] if self._needs_whole_copy(slot, stream) else []
            sent[stream] += self._encode(code, rows[stream[0] - first], copy, randomness.derive(seed, slot, *stream))

        def finish(arrived: dict[int, Iterator[Tensor]]) -> Mixed:
            for rank, streams in flows.receives.items():
                for stream in streams:
                    copy = self._copy(slot, stream, rows[0])
                    if self._needs_whole_copy(slot, stream):
                        copy.copy_(next(arrived[rank]))
                    for piece in _pieces(code, copy):
                        piece += _unpack(code, list(islice(arrived[rank], len(self._form(code, piece)))), len(piece))
            self._synced[slot].update(stream for _, stream, _ in flows.terms)
            return Mixed(lambda: add_move(self._pool.like(rows).copy_(rows), 1), add_move)

        def add_move(out: Tensor, factor: float) -> Tensor:
            # One term at a time and in one order, since a rounding that depended on the layout could change a level.
            for agent, stream, weight in flows.terms:
                out[agent - first].add_(held[stream], alpha=factor * code.gamma * weight)
            return out

        def awaited(stream: Stream) -> list[Tensor]:
            return [rows[0], *form] if self._needs_whole_copy(slot, stream) else list(form)

        return Leg(
            {rank: [part for stream in streams for part in sent[stream]] for rank, streams in flows.sends.items()},
            {
                rank: [part for stream in streams for part in awaited(stream)]
                for rank, streams in flows.receives.items()
            },
            sum(part.nbytes for part in form),
            finish,
        )

    def _encode(self, code: Compressor, row: Tensor, copy: Tensor, seed: int) -> list[Tensor]:
        """Pack the row's distance from its public copy, and move the copy as the receivers will."""
        pieces = _pieces(code, row)
        # Made beforehand, since parts that outlive the temporaries around them would keep that memory from reuse.
        slots = [[form.new_empty(form.shape) for form in self._form(code, piece)] for piece in pieces]
        for number, (own, public) in enumerate(zip(pieces, _pieces(code, copy), strict=True)):
            parts = _pack(code, own - public, seed + number)
            if [(p.shape, p.dtype) for p in parts] != [(p.shape, p.dtype) for p in slots[number]]:
                raise ValueError(
                    f"{code}'s `pack` gave tensors of other shapes or types than before for {len(own):,} entries. "
                    "The receiver must know a message's size, so pad them to a fixed one."
                )
            for slot, part in zip(slots[number], parts, strict=True):
                slot.copy_(part)
            public += _unpack(code, parts, len(own))
        return [slot for each in slots for slot in each]

    def _needs_whole_copy(self, slot: str, stream: Stream) -> bool:
        """Whether the receivers have yet to learn what this copy holds."""
        agreed = _name(slot) in self.origins or kind_of(_name(slot)).from_zero
        return (self._resumed or not agreed) and stream not in self._synced[slot]

    def _copy(self, slot: str, stream: Stream, row: Tensor) -> Tensor:
        """The stream's public copy, which is made on first use, on the device and in the dtype of `row`."""
        copy = self._copies[slot].get(stream)
        if copy is None:
            name = _name(slot)
            copy = torch.zeros_like(row) if kind_of(name).from_zero else self.origins.get(name, row).clone()
        copy = self._copies[slot][stream] = copy.to(row)
        return copy


def _name(slot: str) -> str:
    return slot.partition("/")[0]


def _built_in(code: Compressor) -> bool:
    return type(code).__module__ == Whole.__module__


_WHOLE = Whole()


def _pieces(code: Compressor, row: Tensor) -> Sequence[Tensor]:
    """Split a row into the views that are packed at once, so that a blockwise compressor has small temporaries."""
    if isinstance(code, TopK) or not _built_in(code):
        return [row]
    return row.split(math.ceil(column_buckets(len(row))[0].stop / BLOCK) * BLOCK)


def _pack(code: Compressor, vector: Tensor, seed: int) -> list[Tensor]:
    with randomness.preserved(vector.device) if code.random else nullcontext():
        if code.random:
            randomness.reseed(seed, vector.device)
        parts = code.pack(vector)
    listed = list(parts) if isinstance(parts, tuple | list) else [parts]
    if not all(isinstance(part, Tensor) for part in listed):
        raise TypeError(f"{code}'s `pack` must return tensors only. Wrap a number in `torch.tensor`.")
    return listed  # type: ignore[return-value]


def _unpack(code: Compressor, parts: list[Tensor], size: int) -> Tensor:
    vector = code.unpack(parts, size)
    if vector.shape != (size,):
        raise ValueError(f"{code}'s `unpack` must return {size:,} entries, not the shape {tuple(vector.shape)}.")
    return vector
