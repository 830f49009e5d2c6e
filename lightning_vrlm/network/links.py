"""Point-to-point messages between processes."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_vrlm.network.local_memory import Mailbox
from lightning_vrlm.network.placement import Placement

_LARGE = 2**18  # bytes


class LinkError(RuntimeError):
    """Another process is gone, or does not answer."""


class Links:
    """Swaps one message with each neighbouring process, and says who is missing when that fails.

    It owns the messages' buffers: one in each direction per neighbour, as large as the largest message so far.

    Attributes:
        mailboxes: For the ranks on this machine, the way by which large messages go.
    """

    def __init__(
        self, placement: Placement, group: "dist.ProcessGroup | None" = None, timeout: timedelta = timedelta(minutes=10)
    ) -> None:
        self.placement = placement
        self.group = group
        self.timeout = timeout
        self.bytes_sent = 0
        self.mailboxes: dict[int, Mailbox] = {}
        self._buffers: dict[tuple[str, int], Tensor] = {}

    def swap(self, outgoing: dict[int, list[Tensor]], expected: dict[int, list[Tensor]]) -> dict[int, list[Tensor]]:
        """Send each rank its tensors, and receive ones like those `expected`. They last until the next swap."""
        sends, receives, by_mail = {}, {}, []
        for rank in {*outgoing, *expected}:
            parts, awaited = outgoing.get(rank, []), expected.get(rank, [])
            self.bytes_sent += _size(parts)
            if rank in self.mailboxes and max(_size(parts), _size(awaited)) >= _LARGE:
                message, sends[rank] = self.mailboxes[rank].next_message(_size(parts))
                _fill(message, parts)
                receives[rank] = torch.empty_like(sends[rank])
                by_mail.append(rank)
                continue
            if len(parts) == 1 and parts[0].is_contiguous():
                sends[rank] = parts[0].view(-1).view(torch.uint8)
            elif parts:
                sends[rank] = _fill(self._buffer("out", rank, parts), parts)
            if awaited:
                receives[rank] = self._buffer("in", rank, awaited)
        if any(not buffer.is_cpu for buffer in (*sends.values(), *receives.values())) and self._backend == "gloo":
            self._transmit_through_cpu(sends, receives)
        else:
            self._transmit(sends, receives)
        for rank in by_mail:
            try:
                receives[rank] = self.mailboxes[rank].message(receives[rank])
            except OSError as error:
                raise self.lost([rank], time.monotonic()) from error
        return {rank: _slots(receives[rank], parts) for rank, parts in expected.items()}

    def _buffer(self, way: str, rank: int, parts: list[Tensor]) -> Tensor:
        size, buffer = _size(parts), self._buffers.get((way, rank))
        if buffer is None or len(buffer) < size or buffer.device != parts[0].device:
            buffer = self._buffers[way, rank] = parts[0].new_empty(size, dtype=torch.uint8)
        return buffer[:size]

    @property
    def _backend(self) -> str:
        return dist.get_backend(self.group)

    def _transmit_through_cpu(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """gloo sends only CPU tensors from point to point."""
        staged = {rank: torch.empty_like(buffer, device="cpu") for rank, buffer in incoming.items()}
        self._transmit({rank: buffer.cpu() for rank, buffer in outgoing.items()}, staged)
        for rank, buffer in staged.items():
            incoming[rank].copy_(buffer)

    def _transmit(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        # NCCL has no tags and matches messages by order, so every process posts them in rank order.
        operations = [
            dist.P2POp(operation, buffers[rank], rank, self.group)
            for operation, buffers in ((dist.irecv, incoming), (dist.isend, outgoing))
            for rank in sorted(buffers)
            if len(buffers[rank])
        ]
        if not operations:
            return
        started = time.monotonic()
        suspects = sorted({*incoming, *outgoing})
        try:
            requests = dist.batch_isend_irecv(operations)
            for index, request in enumerate(requests):
                # NCCL answers a whole batch with one request, which leaves every neighbour a suspect.
                if len(requests) == len(operations):
                    suspects = [operations[index].peer]
                # With a time-out NCCL would block the host. Its group's own watchdog notices a hang.
                request.wait(self.timeout) if operations[0].tensor.is_cpu else request.wait()
        except RuntimeError as error:
            raise self.lost(suspects, started) from error

    def lost(self, suspects: list[int], started: float) -> LinkError:
        """The error for a wait on `suspects` that began at the monotonic time `started` and failed."""
        me = self.placement.describe(self.placement.rank)
        who = " or ".join(self.placement.describe(rank) for rank in suspects)
        limit = self.timeout.total_seconds()
        if time.monotonic() - started >= 0.95 * limit:
            return LinkError(
                f"Gossip timed out: {me} heard nothing from {who} for {limit:g} s. It hangs, or waits for a process "
                "that does. If it is only slow, raise GossipStrategy's `gossip_timeout`."
            )
        return LinkError(
            f"Gossip failed: {me} lost its connection to {who}, which was killed or raised an error. "
            "See that process's output for the cause, then resume from the last checkpoint."
        )


def _size(parts: list[Tensor]) -> int:
    return sum(part.nbytes for part in parts)


def _fill(message: Tensor, parts: list[Tensor]) -> Tensor:
    for slot, part in zip(_slots(message, parts), parts, strict=True):
        slot.copy_(part)
    return message


def _slots(message: Tensor, parts: list[Tensor]) -> list[Tensor]:
    """Each part's place in a message. The widest entries come first, so that every slot is aligned for its type."""
    slots, start = list(parts), 0
    for index in sorted(range(len(parts)), key=lambda index: -parts[index].element_size()):
        if size := parts[index].nbytes:
            slots[index] = message[start : start + size].view(parts[index].dtype).view(parts[index].shape)
            start += size
    return slots


@contextmanager
def patient_socket_threads() -> Iterator[None]:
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
