"""The transport over `torch.distributed`."""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.transport.base import Transport
from lightning_vrlm.transport.errors import PeerError, PeerLostError, PeerTimeoutError
from lightning_vrlm.transport.placement import Placement

DEFAULT_TIMEOUT = timedelta(minutes=30)
SITES = "sites"  # the name of the backend in `secure`
_CPU = torch.device("cpu")
# What gloo, NCCL and the store say when a connection fails. torch has no type of error for all of those.
_CONNECTION_FAULT = re.compile(
    r"gloo.transport|connect|socket|broken pipe|pair closure|remote process|timed? ?out", re.I
)


@dataclass(frozen=True)
class ProcessGroup(Transport):
    """The transport on torch's default process group, or on a further group of the same processes.

    Attributes:
        accelerator: This process's device.
        timeout: The group's time-out.
        timeout_option: The argument of the strategy that sets that time-out, for error messages.
        group: The torch group, or None for the default one.
    """

    placement: Placement
    accelerator: torch.device = _CPU
    timeout: timedelta = DEFAULT_TIMEOUT
    timeout_option: str = "timeout"
    group: "dist.ProcessGroup | None" = None

    @property
    def _on_cpu(self) -> bool:
        """Whether the group can send CPU tensors. That includes a mixed backend, such as "cpu:gloo,cuda:nccl"."""
        return any(name in dist.get_backend(self.group) for name in ("gloo", SITES))

    @property
    @override
    def device(self) -> torch.device:
        return _CPU if self._on_cpu else self.accelerator

    @override
    def post(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> Callable[[], None]:
        if any(not tensor.is_cpu for tensor in (*outgoing.values(), *incoming.values())) and self._only_cpu_messages:
            staged = {rank: torch.empty_like(tensor, device="cpu") for rank, tensor in incoming.items()}
            arrive = self.post({rank: tensor.cpu() for rank, tensor in outgoing.items()}, staged)

            def unstage() -> None:
                arrive()
                for rank, tensor in staged.items():
                    incoming[rank].copy_(tensor)

            return unstage
        # NCCL has no tags and matches messages by order, so every process posts them in rank order.
        operations = [
            dist.P2POp(operation, tensors[rank], rank, self.group)
            for operation, tensors in ((dist.irecv, incoming), (dist.isend, outgoing))
            for rank in sorted(tensors)
            if len(tensors[rank])
        ]
        peers = sorted({*incoming, *outgoing})
        with self._waiting_for(peers):
            requests = dist.batch_isend_irecv(operations) if operations else []

        def wait() -> None:
            with self._waiting_for(peers) as suspects:
                for index, request in enumerate(requests):
                    # NCCL answers a whole batch with one request, which leaves every neighbour a suspect.
                    if len(requests) == len(operations):
                        suspects[:] = [operations[index].peer]
                    if operations[0].tensor.is_cpu:
                        request.wait(self.timeout)
                    else:  # With a time-out NCCL would block the host. Its group's own watchdog notices a hang.
                        request.wait()

        return wait

    @property
    def _only_cpu_messages(self) -> bool:
        """Whether point-to-point messages from an accelerator must be staged on the CPU."""
        return dist.get_backend(self.group) in ("gloo", SITES)

    @override
    def all_gather(self, tensor: Tensor) -> list[Tensor]:
        gathered = [torch.empty_like(tensor) for _ in range(self.placement.processes)]
        with self._waiting_for(self.placement.others):
            dist.all_gather(gathered, tensor, self.group)
        return gathered

    @override
    def broadcast_(self, tensor: Tensor, source: int) -> None:
        with self._waiting_for(self.placement.others):
            dist.broadcast(tensor, source, self.group)

    @override
    def all_reduce_(self, tensor: Tensor, operation: str = "sum") -> None:
        with self._waiting_for(self.placement.others):
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation.upper()), self.group)

    @override
    def for_gossip(self, timeout: timedelta) -> Transport:
        with _batch_scheduled_socket_threads(), self._waiting_for(self.placement.others):
            made = replace(
                self, timeout=timeout, timeout_option="gossip_timeout", group=dist.new_group(timeout=timeout)
            )
        # NCCL wants every rank in a group's first operation, which gossip alone would not give it.
        made.all_reduce_(torch.zeros(1, device=self.accelerator))
        return made

    @override
    def for_checkpoints(self) -> Transport:
        if self._on_cpu:
            return self
        with self._waiting_for(self.placement.others):  # NCCL would take a whole checkpoint through the GPUs.
            return replace(self, group=dist.new_group(backend="gloo", timeout=self.timeout))

    @override
    def close(self) -> None:
        if self.group is not None:
            dist.destroy_process_group(self.group)

    @contextmanager
    def _waiting_for(self, ranks: Iterable[int]) -> Iterator[list[int]]:
        """Turn torch's errors about the connections into a `PeerError` that names these ranks.

        The block may narrow the yielded list of suspects. The time that has passed tells a silent peer from a lost one.
        Any other error is this process's own, and is raised as it is.
        """
        suspects = list(ranks)
        started = time.monotonic()
        limit = self.timeout.total_seconds()
        try:
            yield suspects
        except (torch.OutOfMemoryError, NotImplementedError, PeerError):
            raise
        except RuntimeError as error:
            me = self.placement.describe(self.placement.rank)
            who = " or ".join(self.placement.describe(rank) for rank in suspects)
            if time.monotonic() - started >= 0.95 * limit:
                raise PeerTimeoutError(
                    f"Gossip timed out: {me} heard nothing from {who} for {limit:g} s. It hangs, or waits for a "
                    f"process that does. If it is only slow, raise GossipStrategy's `{self.timeout_option}`.",
                    tuple(suspects),
                ) from error
            if not isinstance(error, dist.DistNetworkError) and not _CONNECTION_FAULT.search(str(error)):
                raise
            raise PeerLostError(
                f"Gossip failed: {me} lost its connection to {who}, which was killed or raised an error. "
                "See that process's output for the cause, then resume from the last checkpoint.",
                tuple(suspects),
            ) from error


def start(
    store: "dist.Store", rank: int, size: int, timeout: timedelta, device: torch.device, backend: str | None = None
) -> None:
    """Form the default group among the processes that share a store."""
    dist.init_process_group(
        backend or dist.get_default_backend_for_device(device),
        store=store,
        rank=rank,
        world_size=size,
        timeout=timeout,
        device_id=None if device.type == "cpu" else device,
    )


def size() -> int:
    """The number of processes in the default group, or 0 if there is none."""
    return dist.get_world_size() if dist.is_initialized() else 0


def stop() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def _batch_scheduled_socket_threads() -> Iterator[None]:
    """On Linux, keep the gloo socket threads that start in this block from preempting others when they wake.

    With every core busy, such a thread interrupts the sender, then spins for a whole time slice on a lock that the
    sender holds. That costs milliseconds a message. Batch scheduling ends it, and keeps the thread's share of the CPU.
    """
    before = set(Path("/proc/self/task").glob("*"))
    yield
    for task in set(Path("/proc/self/task").glob("*")) - before:
        with suppress(OSError):
            if (task / "comm").read_text().startswith("gloo_tcp_loop"):
                os.sched_setscheduler(int(task.name), os.SCHED_BATCH, os.sched_param(0))
