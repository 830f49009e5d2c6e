"""The collectives that a run needs outside its training steps."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch
from torch import Tensor

from lightning_vrlm.buckets import ENTRIES, column_buckets, grouped, with_memory_released
from lightning_vrlm.transport import serialization, shared_memory, values
from lightning_vrlm.transport.base import Transport
from lightning_vrlm.transport.errors import PeerFailedError
from lightning_vrlm.transport.links import Links
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.process_group import DEFAULT_TIMEOUT, ProcessGroup

T = TypeVar("T")
_SHORT_FLOATS = torch.float32, torch.bfloat16, torch.float16
_WITHHELD = "An error has occurred. Its message is shown only there, since it may quote rows."


class Team:
    """The collectives over all processes of a run, which hooks reach as `strategy.team`.

    Each method must be called by all processes. A team of one never uses its transport.

    Attributes:
        alone: Whether this is the only process.
        leader: Whether this is process 0.
        withholds_errors: Whether an error's text stays in its process, as it may quote the data. A gate sets it.
        masks: The masks under which every sum is taken, or None without secure sums.
    """

    def __init__(
        self,
        placement: Placement,
        device: torch.device,
        timeout: timedelta = DEFAULT_TIMEOUT,
        masks: Masks | None = None,
    ) -> None:
        self.placement, self.masks = placement, masks
        self.alone = placement.processes == 1
        self.leader = placement.rank == 0
        self._device = torch.device("cpu") if device.type == "mps" else device  # MPS has no float64.
        self.transport: Transport = ProcessGroup(placement, self._device, timeout)
        self.links = Links(placement, masks=masks)
        self.withholds_errors = False

    def seen_as(self, placement: Placement) -> "Team":
        """A copy of this team with another placement of agents on the same processes."""
        other = copy.copy(self)
        other.placement = placement
        return other

    def apart(self) -> "Team":
        """A team of this process alone, for figures that must not leave it."""
        return Team(Placement(1), self._device)

    def open_links(self, timeout: timedelta, per_node: int) -> None:
        """Give gossip a transport of its own, since the first one's time-out must also cover a slow start.

        Shared memory is used only among the `per_node` processes that were started together.
        """
        if self.alone:
            return
        addresses = self.gather(shared_memory.own_address() if self._device.type == "cpu" and per_node > 1 else None)
        node = self.placement.rank // per_node
        addresses = [address if rank // per_node == node else None for rank, address in enumerate(addresses)]
        reads = self.gather([shared_memory.can_read(address) for address in addresses])
        self.links.mailboxes = {
            rank: shared_memory.Mailbox(address[1])
            for rank, address in enumerate(addresses)
            if address and reads[rank][self.placement.rank] and reads[self.placement.rank][rank]
        }
        self.links.transport = self.transport.for_gossip(timeout)

    def close_links(self) -> None:
        if self.links.transport:
            self.links.transport.close()
            self.links.transport, self.links.mailboxes = None, {}

    def gather(self, value: T) -> list[T]:
        """Every process's value, on every process. It must be plain data, since nothing is unpickled."""
        return [value] if self.alone else values.gather(value, self.placement.rank, self.transport, self._device)

    def poll(self, value: T) -> list[T]:
        """Like `gather`, but between two steps: a process that does not answer within the gossip time-out is lost."""
        transport = self.links.transport or self.transport
        return [value] if self.alone else values.gather(value, self.placement.rank, transport, self._device)

    def broadcast(self, value: T, source: int = 0) -> T:
        """The plain value of the process `source`, on every process."""
        sending = self.placement.rank == source
        return value if self.alone else values.broadcast(value, source, sending, self.transport, self._device)

    def barrier(self) -> None:
        self.gather(None)

    def collect(self, value: T) -> list[T]:
        """Every process's value on the leader, and an empty list elsewhere. Its tensors travel one by one."""
        with self.together():  # A value that cannot be sent must fail on all, before the leader waits for it.
            serialization.encode(None if self.leader else value)
        with self._for_checkpoints() as transport:
            if self.leader:
                return [value, *(values.receive(rank, transport) for rank in self.placement.others)]
            values.send(value, 0, transport)
        return []

    def scatter(self, shares: list[T] | None) -> T:
        """This process's entry of the leader's list. Its tensors travel one by one."""
        with self._for_checkpoints() as transport:
            if shares is None:
                return values.receive(0, transport)
            for rank in self.placement.others:
                values.send(shares[rank], rank, transport)
        return shares[0]

    @contextmanager
    def _for_checkpoints(self) -> Iterator[Transport]:
        transport = self.transport if self.alone else self.transport.for_checkpoints()
        yield transport
        if transport is not self.transport:
            self.barrier()
            transport.close()

    def stacked(self, rows: Tensor) -> Tensor:
        """All agents' rows, given the local ones."""
        whole = rows.new_empty(
            (self.placement.agents, *rows.shape[1:]), device=rows.device if self.alone else self.transport.device
        )
        whole[self.placement.local.start : self.placement.local.stop] = rows
        if whole.numel() and not self.alone:
            for rank in range(self.placement.processes):
                hosted = self.placement.hosted_by(rank)
                self.transport.broadcast_(whole[hosted.start : hosted.stop].view(-1).view(torch.uint8), rank)
        return whole.to(rows.device)

    @torch.no_grad()
    def broadcast_(self, tensors: list[Tensor]) -> None:
        """Overwrite the tensors with the leader's."""
        if self.alone:
            return
        for tensor in tensors:
            if tensor.layout != torch.strided:
                tensor.copy_(self.broadcast(tensor.cpu()))
        dense = (each for each in tensors if each.layout == torch.strided and each.numel())
        for bucket in grouped(dense, Tensor.numel):
            parts = [each.detach().to(self._device).contiguous().view(-1).view(torch.uint8) for each in bucket]
            joined = torch.cat(parts)
            self.transport.broadcast_(joined, 0)
            for tensor, part in zip(bucket, joined.split([len(each) for each in parts]), strict=True):
                write_(tensor, part.clone().view(tensor.dtype).view(tensor.shape))

    def total(self, rows: Tensor) -> Tensor:
        """The sum of all processes' rows. It is taken in double precision, so that the layout does not show in it."""
        wide = torch.complex128 if rows.is_complex() else torch.float64
        # A few rows at a time, since `sum` first copies them all to the wider type.
        first, *rest = rows.detach().split(max(1, ENTRIES // max(1, rows.shape[1:].numel())))
        result = first.to(self._device).sum(0, dtype=wide).contiguous()
        for part in rest:
            result += part.to(self._device).sum(0, dtype=wide)
        if self.masks and not self.alone:
            real = torch.view_as_real(result) if result.is_complex() else result
            real.copy_(self.masks.total(real, self.transport, precise=rows.dtype not in _SHORT_FLOATS))
        elif not self.alone and result.numel():
            self.transport.all_reduce_(result)
        return result

    def summands(self, own: Mapping[T, float]) -> dict[T, float]:
        """What to gather of some named numbers, before `add_up`. With secure sums that is only their names."""
        return dict.fromkeys(own, 0.0) if self.masks else dict(own)

    def add_up(self, own: Mapping[T, float], gathered: Sequence[Mapping[T, float]]) -> dict[T, float]:
        """The sum under each name that any process has, given their `summands`. Only masks make it a collective."""
        names = list(dict.fromkeys(name for each in gathered for name in each))
        if self.masks is None or self.alone:
            return {name: sum(each.get(name, 0) for each in ([own] if self.alone else gathered)) for name in names}
        values = torch.tensor([own.get(name, 0) for name in names], dtype=torch.float64, device="cpu")
        return dict(zip(names, self.masks.total(values, self.links.transport or self.transport).tolist(), strict=True))

    def mean(self, rows: Tensor) -> Tensor:
        """The mean over all agents of a tensor with one row per local agent."""
        if self.placement.agents == 1:
            return rows[0].detach().clone()
        flat, mean = rows[..., None].flatten(1), rows.new_empty(rows.shape[1:])
        for bucket in with_memory_released(column_buckets(flat.shape[1])):
            mean.view(-1)[bucket] = self.total(flat[:, bucket]).div_(self.placement.agents).to(rows.dtype)
        return mean

    def means(self, named: dict[str, Tensor]) -> dict[str, Tensor]:
        """The `mean` of each of several real tensors, in few collectives."""
        found: dict[str, Tensor] = {}
        for names in with_memory_released(grouped(named, lambda name: named[name][0].numel())):
            if len(names) == 1 or self.alone:
                found |= {name: self.mean(named[name]) for name in names}
                continue
            parts = [named[name].detach().to(self._device)[..., None].flatten(1) for name in names]
            means = self.total(torch.cat(parts, 1)) / self.placement.agents
            for name, mean in zip(names, means.split([part.shape[1] for part in parts]), strict=True):
                found[name] = mean.view(named[name].shape[1:]).to(named[name].dtype, copy=True).to(named[name].device)
        return found

    def weighted_mean(self, rows: Tensor, sizes: Sequence[int | None]) -> Tensor:
        """The mean over all agents, weighted by their numbers of examples.

        It is the plain `mean` if a size is unknown, or if the sizes differ by at most one, as after an even split.
        """
        known = [size for size in sizes if size is not None]
        if len(known) < self.placement.agents or max(known) - min(known) <= 1:
            return self.mean(rows)
        shares = [known[agent] / sum(known) for agent in self.placement.local]
        weighted = rows.to(self._device).double() * torch.tensor(shares, dtype=torch.float64, device=self._device).view(
            -1, *[1] * (rows.ndim - 1)
        )
        return self.total(weighted).to(rows.dtype).to(rows.device)

    def spread(self, rows: Tensor) -> float:
        """The squared Frobenius norm of all agents' deviations from their mean."""
        squares = torch.zeros(len(rows), dtype=torch.float64, device=self._device)
        for bucket in with_memory_released(column_buckets(rows.shape[1])):
            mean = self.total(rows[:, bucket]) / self.placement.agents
            squares += torch.stack([(row.to(mean.device) - mean).abs().square().sum() for row in rows[:, bucket]])
        return float(self.total(squares))

    @contextmanager
    def together(self) -> Iterator[None]:
        """A `with` block whose error on any one process is raised on all, so that none is left waiting.

        The block must hold no collective. On the other processes, the error has a `PeerFailedError` as its cause.
        """
        try:
            yield
        except Exception as error:
            kind = next(kind for kind in type(error).__mro__ if kind in _PORTABLE_ERRORS)
            text = str(error) if kind is type(error) else f"{type(error).__name__}: {error}"
            self.gather(("ValueError", _WITHHELD) if self.withholds_errors else (kind.__name__, text))
            raise
        reports: list[tuple[str, str] | None] = self.gather(None)
        for rank, report in enumerate(reports):
            if report:
                kind = next((kind for kind in _PORTABLE_ERRORS if kind.__name__ == report[0]), Exception)
                cause = PeerFailedError(report[1], (rank,))
                raise kind(f"On {self.placement.describe(rank)}: {report[1]}") from cause


@torch.no_grad()
def write_(tensor: Tensor, value: Tensor) -> None:
    """Give a dense tensor another value: in place, unless its size differs or it is an expanded view."""
    if tensor.shape == value.shape and (0 not in tensor.stride() or tensor.is_contiguous()):
        tensor.copy_(value)
    else:
        tensor.data = value.to(tensor.device, tensor.dtype, copy=True)


_PORTABLE_ERRORS = (ValueError, TypeError, FileNotFoundError, OSError, RuntimeError, Exception)
