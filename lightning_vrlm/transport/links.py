"""Point-to-point messages between processes."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_vrlm.transport.base import Transport
from lightning_vrlm.transport.errors import PeerLostError
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.shared_memory import Mailbox

_LARGE = 2**18  # A message of this many bytes goes through shared memory where it can.
Messages = dict[int, list[Tensor]]


class Links:
    """Swaps one message with each neighbouring process.

    It owns the messages' buffers: one in each direction per neighbour, as large as the largest message so far.

    Attributes:
        transport: None if there is no other process.
        mailboxes: For each rank on this machine, the shared memory through which large messages go.
        masks: The masks of the gossip's secure sums, or None without those.
    """

    def __init__(self, placement: Placement, transport: Transport | None = None, masks: Masks | None = None) -> None:
        self.placement, self.transport, self.masks = placement, transport, masks
        self.bytes_sent = 0
        self.mailboxes: dict[int, Mailbox] = {}
        self._buffers: dict[tuple[str, int], Tensor] = {}

    def post(self, outgoing: Messages, expected: Messages) -> Callable[[], Messages]:
        """Start sending each rank its tensors, and receiving ones like those `expected`.

        It returns a function that waits for the incoming tensors and returns them. Call that before the next `post`,
        which reuses their memory.
        """
        sends, receives, in_shared_memory = {}, {}, []
        for rank in {*outgoing, *expected}:
            parts, awaited = outgoing.get(rank, []), expected.get(rank, [])
            self.bytes_sent += _size(parts)
            if rank in self.mailboxes and max(_size(parts), _size(awaited)) >= _LARGE:
                message, sends[rank] = self.mailboxes[rank].next_message(_size(parts))
                _fill(message, parts)
                receives[rank] = torch.empty_like(sends[rank])
                in_shared_memory.append(rank)
                continue
            if len(parts) == 1 and parts[0].is_contiguous():
                sends[rank] = parts[0].view(-1).view(torch.uint8)
            elif parts:
                sends[rank] = _fill(self._buffer("out", rank, parts), parts)
            if awaited:
                receives[rank] = self._buffer("in", rank, awaited)
        wait = self.transport.post(sends, receives) if self.transport else lambda: None

        def finish() -> Messages:
            wait()
            for rank in in_shared_memory:
                try:
                    receives[rank] = self.mailboxes[rank].message(receives[rank])
                except OSError as error:
                    who = self.placement.describe(rank)
                    raise PeerLostError(f"Gossip failed: {who} has ended.", (rank,)) from error
            return {rank: _slots(receives[rank], parts) for rank, parts in expected.items()}

        return finish

    def _buffer(self, way: str, rank: int, parts: list[Tensor]) -> Tensor:
        size, buffer = _size(parts), self._buffers.get((way, rank))
        if buffer is None or len(buffer) < size or buffer.device != parts[0].device:
            buffer = self._buffers[way, rank] = parts[0].new_empty(size, dtype=torch.uint8)
        return buffer[:size]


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
