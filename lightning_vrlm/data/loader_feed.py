"""The endless batches of one agent whose loader orders them itself."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from lightning_vrlm import randomness
from lightning_vrlm.data.combined import Combined
from lightning_vrlm.data.cutting import fingerprint
from lightning_vrlm.data.draws import Draw, Draws, count_samples, is_countable, length, ready_made
from lightning_vrlm.data.samplers import Counted, altered, announce_epoch, chances, is_indexed, own_generators
from lightning_vrlm.rules import Fact, refusal

Mark = dict[str, Any]
"""Where a loader stands, as a checkpoint stores it.

- `laps`: the passes that have ended.
- `start`: the position at which the present pass began.
- `generators`: the states that the loader's own generators had then.
- `size`: the size of the data.
- `state` and `position`: for a loader with a `state_dict`, that state before the batch at that position.
"""


class LoaderFeed:
    """The batches of one agent's loader, started again whenever it ends.

    Each batch is read under a seed that follows from its position. So a loader with no state of its own gets back to
    any position by reading its pass again.

    Attributes:
        laps: The number of passes over the loader that have ended.
        lap_start: The position at which the present pass began.
    """

    random = True

    def __init__(self, loader: Any, agent: int, seed: int, position: int) -> None:
        self.loader, self._agent, self._seed = loader, agent, seed
        self.lengths = {agent: length(loader)}
        self.sizes = {agent: _count_samples(loader)}
        self._size = _extent(loader)
        self._passes = Counted(loader, persistent=True)
        self._stateful = all(hasattr(loader, name) for name in ("state_dict", "load_state_dict"))
        self._iterator: Iterator[Draw] | None = None
        self.laps = position // (self.lengths[agent] or position + 1)  # 0 for a stream
        self.lap_start = position
        self._position = position  # of the batch that the loader gives next
        members = loader.members if isinstance(loader, Combined) else [loader]
        self._generators = [generator for member in members for generator in own_generators(member)]
        self._lap_states = self._generator_states()
        with randomness.preserved():
            self._reseed("state")
            self._state = self._first_state = copy.deepcopy(loader.state_dict()) if self._stateful else None

    def draw(self, position: int) -> Draws:
        if isinstance(self.loader, Sequence):
            draw = ready_made(self.loader[position % len(self.loader)])
        else:
            while self._position < position:
                self._next()
            draw = self._next()
        return Draws(range(self._agent, self._agent + 1), [draw])

    def mark(self) -> Mark:
        mark = {"laps": self.laps, "start": self.lap_start, "generators": self._lap_states, "size": self._size}
        if not self._stateful:
            return mark
        state = self._state if self._iterator is None else copy.deepcopy(self.loader.state_dict())
        return mark | {"position": self._position, "state": state}

    def return_to(self, mark: Mark | None, position: int) -> None:
        """Go back to a mark. Without one that fits the data, suppose that all passes before `position` were whole."""
        if mark is None or mark["start"] > position or mark.get("size", self._size) != self._size:
            laps, rest = divmod(position, self.lengths[self._agent] or position + 1)
            mark = {"laps": laps, "start": position - rest}
        self.laps, self.lap_start = mark["laps"], mark["start"]
        self._iterator = None
        self._position = self.lap_start
        if len(mark.get("generators", ())) == len(self._generators):
            self._lap_states = mark.get("generators", [])
        if self._stateful and "state" in mark:
            self._position, self._state = mark["position"], mark["state"]

    def sweep(self, agent: int, position: int, loader: Any = None) -> Iterator[Draw]:
        """One pass over the agent's loader, or over `loader`, which leaves the order of training alone."""
        if self.lengths[agent] is None:
            raise refusal(Fact.EXACT_PASS, Fact.STREAM, agent=agent)
        if self._stateful:  # Such a loader has only one position. Save it, for the next draw to restore.
            self._state, self._iterator = self.mark()["state"], None
            self.loader.load_state_dict(copy.deepcopy(self._first_state))
        self._reseed("sweep", position)
        states = self._generator_states()
        for generator in self._generators:
            generator.manual_seed(randomness.derive(self._seed, "sweep", agent, position))
        try:
            for k, draw in enumerate(self._pass(Counted(self.loader if loader is None else loader, persistent=False))):
                yield draw
                self._reseed("sweep", position, k)
        finally:
            self._set_generators(states)

    def survey(self, agent: int, position: int, attempt: int) -> Iterator[Draw]:
        """Each sample once, if the sampler's chances are known, and else a pass that differs with `attempt`."""
        known = chances(self.loader)
        if known is None:
            return self.sweep(agent, -attempt if attempt else position)
        batches = BatchSampler(known.nonzero().flatten().tolist(), self.loader.batch_sampler.batch_size, False)
        return self.sweep(agent, position, altered(self.loader, batch_sampler=batches))

    def resized(self) -> bool:
        return _extent(self.loader) != self._size

    def begin_epoch(self) -> None:
        """Nothing to do: the loader itself starts its workers afresh with each pass."""

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """The batch size, and a fingerprint of the data if it can be indexed."""
        dataset = self.loader if isinstance(self.loader, Sequence) else getattr(self.loader, "dataset", None)
        size = length(dataset) if dataset is self.loader or is_indexed(self.loader) else None
        found = fingerprint(dataset, torch.arange(size, device="cpu")) if size else {}
        return getattr(self.loader, "batch_size", None), found

    def close(self) -> None:
        if self._iterator is not None:
            self.return_to(self.mark(), self._position)

    def _next(self) -> Draw:
        """The batch at `_position`, from a new pass if the present one has ended."""
        begun = self._iterator is not None or self._position > self.lap_start
        if self._iterator is None:
            self._reseed("fetch", self.lap_start)
            self._set_generators(self._lap_states)
            if self._stateful:
                self.loader.load_state_dict(copy.deepcopy(self._state))
            self._begin_pass()
        if begun:
            self._reseed("fetch", self._position)
        draw = self._take()
        if draw is None and (begun or self._stateful):
            self.laps += 1
            self.lap_start = self._position
            self._lap_states = self._generator_states()
            self._reseed("fetch", self._position)
            self._begin_pass()
            draw = self._take()
        if draw is None:
            when = " when read again" if self.laps else ""
            raise ValueError(
                f"Agent {self._agent}'s loader is empty{when}. Every agent "
                "needs data for the whole run: return a loader or an `IterableDataset` that can be read more than once."
            )
        self._position += 1
        return draw

    def _begin_pass(self) -> None:
        announce_epoch(self.loader, self.laps)
        self._iterator = self._pass(self._passes)

    def _pass(self, counted: Counted) -> Iterator[Draw]:
        return self.loader.draws() if isinstance(self.loader, Combined) else iter(counted)

    def _take(self) -> Draw | None:
        return next(self._iterator or iter(()), None)

    def _generator_states(self) -> list[torch.Tensor]:
        return [generator.get_state() for generator in self._generators]

    def _set_generators(self, states: list[torch.Tensor]) -> None:
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state.cpu())

    def _reseed(self, purpose: str, *place: int) -> None:
        randomness.reseed(randomness.derive(self._seed, purpose, self._agent, *place))


def _extent(loader: Any) -> Any:
    """The size of the data. A batch sampler's own length may change from pass to pass."""
    if isinstance(loader, Combined):
        return list(map(_extent, loader.members))
    return length(getattr(loader, "dataset", loader))


def _count_samples(loader: Any) -> int | None:
    """The samples in one pass over a loader, or None if that is not known."""
    if isinstance(loader, Combined):
        counts = list(map(_count_samples, loader.members))
        return None if None in counts else sum(filter(None, counts))
    if isinstance(loader, Sequence):
        return sum(map(count_samples, loader)) if all(map(is_countable, loader)) else None
    if not isinstance(loader, DataLoader):
        return length(getattr(loader, "dataset", None))
    if loader.batch_sampler is None:
        return None
    if isinstance(loader.dataset, IterableDataset):
        return length(loader.dataset)
    if type(loader.batch_sampler) is BatchSampler:
        return length(loader.batch_sampler.sampler)
    with randomness.preserved():
        return None if length(loader) is None else sum(map(len, loader.batch_sampler))
