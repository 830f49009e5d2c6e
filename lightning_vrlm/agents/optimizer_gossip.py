"""The gossip around each optimizer step of an ordinary module: its gradients are tracked, and its parameters mixed."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from lightning_vrlm.agents.flat import DenseGradients, Flat
from lightning_vrlm.agents.health import Health
from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.buckets import column_buckets
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.devices import read_flags
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.rounds import Round, RoundTiming
from lightning_vrlm.optim.tracker_acceleration import catch_up_gain
from lightning_vrlm.optim.tracking import Tracker
from lightning_vrlm.transport.team import Team

_ByKind = dict[str, list[Tensor]]
"""Tensors that travel together: those of one optimizer and one dtype."""

_TRACKER = "tracker of "


class OptimizerGossip:
    """Tracks the gradients before each optimizer step, and mixes the parameters after it.

    Each local agent calls `track`, `before_step`, `mix` and `agree` in its turn. The call waits for the other local
    agents, and then works on all their rows at once. A `place` is an optimizer's index among the module's, and a `kind`
    names the parameters of one optimizer and one dtype.

    Args:
        tracks: Whether the gradients are tracked.

    Attributes:
        draws: The present step's mini-batches.
    """

    @torch.no_grad()
    def __init__(
        self, optimizers: list[Optimizer], tracks: bool, team: Team, gossip: Gossip, turns: Turns, health: Health
    ) -> None:
        self._team, self._gossip, self._turns = team, gossip, turns
        self._health = health
        self._tracks = tracks
        self.draws: Draws | None = None
        self._steps: Counter[int] = Counter()
        self._mixed: dict[str, list[int]] = {}  # the ids of each kind's parameters
        self._memory: dict[str, dict[str, Tensor]] = {}  # of each kind's tracker or rounds
        self._before: dict[str, Tensor] = {}  # in rounds, the parameters before the optimizer's step
        # No acceleration of the tracker with several optimizers: it amplifies the oscillation of a GAN.
        self._gain = catch_up_gain(gossip) if len(optimizers) == 1 else 0.0
        plain = len(optimizers) > 1 or any(isinstance(each, LBFGS) for each in optimizers)
        self._timing = RoundTiming.of(gossip, plain) if gossip.in_rounds else None
        gossip.settle()
        kinds = (kind for place, each in enumerate(optimizers) for kind in _kinds(each, place).items())
        gossip.start_compression(lambda: {kind: torch.cat([p.reshape(-1) for p in group]) for kind, group in kinds})

    def save(self, row: int) -> dict[str, Any]:
        own = {kind: {name: rows[row : row + 1] for name, rows in each.items()} for kind, each in self._memory.items()}
        return {"steps": dict(self._steps), "trackers": own}

    def load(self, states: list[dict[str, Any]]) -> None:
        self._steps = Counter(states[0]["steps"])
        self._memory = {
            kind: {name: torch.cat([state["trackers"][kind][name] for state in states]) for name in own}
            for kind, own in states[0]["trackers"].items()
        }

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer, place: int) -> None:
        """Wait until all local agents' gradients are final.

        If an agent stepped earlier, the others' backward passes would see an in-place edit of the parameters.
        """

        def together(parameters: list[_ByKind]) -> None:
            self._begin(kinds, place)
            if self._timing:
                self._before = {kind: flat.read() for kind, flat in self._flat(parameters, wide=True).items()}

        kinds = _kinds(optimizer, place)
        self._turns.meet(("step", place, *kinds), _own_tensors(kinds), together)

    @torch.no_grad()
    def mix(self, optimizer: Optimizer, place: int, step: int) -> None:
        """Gossip the parameters that `optimizer`, which has that place among the module's, has just stepped."""

        def together(parameters: list[_ByKind]) -> None:
            self._begin(kinds, place)
            self._steps[place] += 1
            if not kinds:
                return
            flats = self._flat(parameters, wide=bool(self._timing))
            sums = []
            if self._timing:
                sums = self._end_local_step(flats, self._timing)
            else:
                for bucket in self._gossip.buckets(_widest(flats)):
                    own = {kind: flat.read(bucket) for kind, flat in flats.items()}
                    sums += map(_row_sums, own.values())
                    if self._gossip.agents > 1:
                        for kind, mixed in vars(self._gossip.exchange(**own)).items():
                            flats[kind].write(mixed, bucket)
            self._health.observe(step, [torch.cat(sums, 1)], draws=self.draws)

        kinds = _kinds(optimizer, place)
        self._turns.meet(("mix", place, *kinds), _own_tensors(kinds), together)

    def _end_local_step(self, stepped: dict[str, Flat], timing: RoundTiming) -> list[Tensor]:
        """Shorten the optimizer's step, and receive and send the round's messages when due. Returns the row sums.

        Shortening the step afterwards works for any optimizer, which a smaller `lr` does not.
        """
        before, self._before = self._before, {}
        points = {self._round(kind, flat): before[kind] for kind, flat in stepped.items()}
        for (each, x), flat in zip(points.items(), stepped.values(), strict=True):
            each.travel(x, -1)
            for bucket in column_buckets(flat.width, len(x)):
                x[:, bucket].lerp_(flat.read(bucket), each.share)
            each.travel(x, 1)
        sums = list(map(_row_sums, points.values()))
        if timing.receives(self._gossip.step):
            self._gossip.settle()
            for each, x in points.items():
                each.receive(x.add_)
        if timing.sends(self._gossip.step):
            Round.post(self._gossip, points)
        for kind, flat in stepped.items():
            flat.write(before[kind])
        return sums

    @torch.no_grad()
    def track(self, optimizer: Optimizer, place: int, step: int, scale: float | None) -> None:
        """Replace the gradients that `optimizer` is about to use by their tracker.

        Args:
            scale: A gradient scaler's factor. After an overflow the tracker gets zeros, and the gradients are left
                as they are, so that the scaler finds it.
        """

        def together(tensors: list[_ByKind]) -> None:
            self._begin(kinds, place)
            flats = self._flat(tensors, wide=True)
            sums: list[Tensor] = []
            overflow = scale is not None and not all(map(_finite, flats.values()))
            buckets = [slice(0, _widest(flats))] if self._timing else self._gossip.buckets(_widest(flats))
            for bucket in buckets:
                own = {kind: flat.read(bucket) for kind, flat in flats.items()}
                if scale is None:
                    sums += map(_row_sums, own.values())
                else:
                    own = {kind: rows.zero_() if overflow else rows.div_(scale) for kind, rows in own.items()}
                for kind, rows in self._tracked(own, flats, bucket).items():
                    if not overflow:
                        flats[kind].write(rows if scale is None else rows.mul_(scale), bucket)
            if sums:  # Gossip spreads a NaN within the step, but this shows where it began.
                total = torch.cat(sums, 1).abs().sum(1)
                self._health.observe(step, [total[:, None]], total, self.draws)

        if kinds := _kinds(optimizer, place):
            self._with_gradients(("track", place), kinds, together)

    def _tracked(self, own: dict[str, Tensor], flats: dict[str, Flat], bucket: slice) -> dict[str, Tensor]:
        """The tracked gradients in one bucket of columns, given the local agents' `own`."""
        if self._timing:
            return {kind: self._round(kind, flats[kind]).correct_(rows) for kind, rows in own.items()}
        trackers = {
            kind: Tracker(self._gossip, partial(self._kept, kind, like=flat.like), self._gain)
            for kind, flat in flats.items()
        }
        sent = {_TRACKER + kind: trackers[kind].message(rows, bucket) for kind, rows in own.items()}
        mixed = vars(self._gossip.exchange(**sent))
        return {kind: trackers[kind].tracked(rows, mixed[_TRACKER + kind], bucket) for kind, rows in own.items()}

    @torch.no_grad()
    def agree(self, optimizer: Optimizer, loss: Tensor) -> Tensor:
        """Give all agents the same bits of the mean gradient, and return the mean loss. A collective."""

        def together(tensors: list[_ByKind]) -> None:
            flats = self._flat(tensors, wide=True)
            edges = self._gossip.agents * (self._gossip.agents - 1)
            self._gossip.messages += edges
            for flat in flats.values():
                mean = self._team.mean(flat.read())
                self._gossip.bytes += edges * mean.nbytes
                flat.write(mean.expand_as(flat.like))

        loss = loss.detach().clone()  # It is averaged in place, with the gradients.
        self._with_gradients(("agree",), {"all": trainable(optimizer)}, together, loss)
        return loss

    def _with_gradients(
        self, place: tuple[Any, ...], kinds: _ByKind, together: Callable[[list[_ByKind]], None], *more: Tensor
    ) -> None:
        """Wait for the other local agents, and let `together` change all their gradients in place.

        The tensors in `more` are appended to each kind's gradients.
        """

        def for_all(gradients: list[tuple[dict[str, DenseGradients], tuple[Tensor, ...]]]) -> list[list[list[bool]]]:
            together([{kind: [*each.tensors, *extra] for kind, each in own.items()} for own, extra in gradients])
            missing = [[each.missing for each in own.values()] for own, _ in gradients]
            used = iter(read_flags([tensor.any() for own in missing for tensors in own for tensor in tensors]))
            return [[[next(used) for _ in tensors] for tensors in own] for own in missing]

        own = {kind: DenseGradients(group) for kind, group in kinds.items()}
        used = self._turns.meet((*place, *kinds), (own, more), for_all)[self._turns.row]
        for gradients, flags in zip(own.values(), used, strict=True):
            gradients.put_back(flags)

    def _flat(self, tensors: list[_ByKind], wide: bool) -> dict[str, Flat]:
        """Each kind's rows, given each local agent's tensors. If `wide`, the rows are in float32 at least."""
        dtypes = {kind: group[0].dtype for kind, group in tensors[0].items()}
        if wide:
            dtypes = {kind: torch.promote_types(dtype, torch.float32) for kind, dtype in dtypes.items()}
        return {kind: Flat([own[kind] for own in tensors], dtype, self._gossip.pool) for kind, dtype in dtypes.items()}

    def _round(self, kind: str, flat: Flat) -> Round:
        assert self._timing is not None
        return Round(
            self._timing, flat.like, kind, _TRACKER + kind if self._tracks else None, partial(self._kept, kind)
        )

    def _kept(self, kind: str, name: str, like: Tensor) -> Tensor:
        """A tensor of a tracker or of the rounds. It starts at 0, as it does if a checkpoint's has another size."""
        memory = self._memory.setdefault(kind, {})
        fits = name in memory and memory[name].shape == like.shape
        memory[name] = memory[name].to(like) if fits else like.new_zeros(like.shape)
        return memory[name]

    def _begin(self, kinds: _ByKind, place: int) -> None:
        """Set the gossip to this optimizer's step, and reset the memory of any kind whose parameters have changed."""
        # Each optimizer counts for itself. On one shared count, two of them could each meet only half of the graphs.
        self._gossip.begin(self._steps[place])
        for kind, group in kinds.items():
            present = list(map(id, group))
            if self._mixed.setdefault(kind, present) != present:  # Parameters were frozen or unfrozen.
                self._mixed[kind] = present
                self._gossip.settle()
                self._memory.pop(kind, None)
                if self._gossip.compression:
                    self._gossip.compression.forget(kind)
                    self._gossip.compression.forget(_TRACKER + kind)


def _own_tensors(kinds: _ByKind) -> _ByKind:
    """The present agent's parameters, which stay its own when the module goes to the next."""
    return {kind: [parameter.detach() for parameter in group] for kind, group in kinds.items()}


def _widest(flats: dict[str, Flat]) -> int:
    return max(flat.width for flat in flats.values())


def _row_sums(rows: Tensor) -> Tensor:
    """A column with the size of each row's sum, which shows whether the row holds a NaN or an infinity."""
    return rows.sum(1, keepdim=True, dtype=torch.promote_types(rows.dtype, torch.float32)).abs().float()


def _finite(flat: Flat) -> bool:
    return bool(torch.cat([_row_sums(flat.read(bucket)) for bucket in column_buckets(flat.width)]).isfinite().all())


def _kinds(optimizer: Optimizer, place: int) -> _ByKind:
    kinds: _ByKind = defaultdict(list)
    for parameter in trainable(optimizer):
        kinds[f"{parameter.dtype} of optimizer {place}"].append(parameter)
    return kinds


def trainable(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]
