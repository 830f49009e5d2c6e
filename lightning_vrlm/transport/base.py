"""The interface through which every message and collective goes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import timedelta

import torch
from torch import Tensor


class Transport(ABC):
    """Moves tensors between processes. Each method raises a `PeerError` if another process is lost or silent.

    All processes call the collectives in the same order, with tensors of the same shape and type.
    """

    @property
    @abstractmethod
    def device(self) -> torch.device:
        """Where a tensor that exists only to be sent should lie."""

    @abstractmethod
    def post(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> Callable[[], None]:
        """Start sending a tensor to each of some ranks, and filling one from each of some others. Only they take part.

        It returns a function that waits for the transfers to end. Collectives may run before that is called.
        """

    def exchange(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Like `post`, but wait for the transfers to end."""
        self.post(outgoing, incoming)()

    @abstractmethod
    def all_gather(self, tensor: Tensor) -> list[Tensor]:
        """Every process's tensor, in rank order."""

    @abstractmethod
    def broadcast_(self, tensor: Tensor, source: int) -> None:
        """Overwrite the tensor with that of the rank `source`."""

    @abstractmethod
    def all_reduce_(self, tensor: Tensor, operation: str = "sum") -> None:
        """Overwrite the tensor with the `sum`, `product`, `min` or `max` of all processes' tensors."""

    @abstractmethod
    def for_gossip(self, timeout: timedelta) -> "Transport":
        """A further transport with a time-out of its own. A collective."""

    @abstractmethod
    def for_checkpoints(self) -> "Transport":
        """A further transport for large CPU tensors. A collective."""

    @abstractmethod
    def close(self) -> None:
        """Release a transport that one of the two methods above has made. A collective."""
