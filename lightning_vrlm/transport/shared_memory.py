"""Handing a large message to a process on the same Linux machine, without a socket's two copies."""

import mmap
import os
import weakref
from pathlib import Path

import torch
from torch import Tensor

Address = tuple[str, int]
"""What two processes must have in common to be on one machine and one network, and the process's id."""


def own_address() -> Address | None:
    """This process's address, or None on a system where messages must go by the socket."""
    if not hasattr(os, "memfd_create"):  # conda's Python is built without it.
        return None
    try:
        spaces = (os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "pid", "user"))
        return " ".join([Path("/proc/sys/kernel/random/boot_id").read_text(), *spaces]), os.getpid()
    except OSError:
        return None


def can_read(address: Address | None) -> bool:
    """Whether that process is on this machine, and lets this one open its files."""
    own = own_address()
    try:
        return bool(own and address and own[0] == address[0] and os.readlink(f"/proc/{address[1]}/cwd"))
    except OSError:
        return False


class Mailbox:
    """The shared memory between this process and the one whose process id is `other`.

    It has two buffers in each direction, used in turn. A short header, sent over the socket, says which to read. Both
    processes swap headers in every round. So when one writes a buffer again, the other has finished reading it.
    The buffers are anonymous files, which need no room in /dev/shm and vanish with the processes.
    """

    def __init__(self, other: int) -> None:
        self._other, self._turn = other, 0
        self._own: dict[int, tuple[int, Tensor]] = {}
        self._theirs: dict[int, tuple[list[int], Tensor]] = {}

    def next_message(self, size: int) -> tuple[Tensor, Tensor]:
        """A buffer to fill, and the header to send once it is full."""
        self._turn = 1 - self._turn
        if self._turn not in self._own or len(self._own[self._turn][1]) < size:
            file = os.memfd_create("gossip")
            os.ftruncate(file, max(size, 1))
            self._own[self._turn] = file, _mapped(file)
            weakref.finalize(self._own[self._turn][1], os.close, file)
        file, buffer = self._own[self._turn]
        return buffer[:size], torch.tensor([file, len(buffer)], dtype=torch.int64, device="cpu").view(torch.uint8)

    def message(self, header: Tensor) -> Tensor:
        """The buffer that the other process's header points to."""
        place = header.view(torch.int64).tolist()
        if self._turn not in self._theirs or self._theirs[self._turn][0] != place:
            with open(f"/proc/{self._other}/fd/{place[0]}", "r+b") as file:
                self._theirs[self._turn] = place, _mapped(file.fileno())
        return self._theirs[self._turn][1]


def _mapped(file: int) -> Tensor:
    return torch.frombuffer(mmap.mmap(file, 0), dtype=torch.uint8)
