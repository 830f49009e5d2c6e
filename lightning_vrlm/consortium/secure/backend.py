"""A `TreeTransport` as torch's default process group, so that Lightning and a user's module run on it unchanged."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NoReturn, cast

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_vrlm.consortium.secure.tree import TreeTransport
from lightning_vrlm.transport.process_group import SITES


def start(transport: TreeTransport) -> None:
    """Make the transport torch's default process group.

    This also disables torch's collectives of pickled objects for good, so call it only in a process of our own.
    """

    def create(store: Any, rank: int, size: int, timeout: timedelta) -> "_Group":
        if size != len(transport.names):
            raise ValueError("Between sites, a process group must have all of them.")
        return _Group(transport.for_gossip(timeout))

    dist.Backend.register_backend(SITES, create, devices=["cpu", "cuda"])
    place = {"rank": transport.rank, "world_size": len(transport.names), "timeout": transport.timeout}
    dist.init_process_group(SITES, store=dist.HashStore(), **place)  # type: ignore[arg-type]
    vars(dist.distributed_c10d)["_unpickler"] = _refuse_pickles
    _require_no_unpickling(cast("_Group", dist.group.WORLD))


class _PickleError(ValueError):
    """Raised in place of unpickling what another site has sent."""

    pass


def _require_no_unpickling(group: "_Group") -> None:
    """Check that unpickling is disabled, which rests on a private name of torch. The check sends nothing."""
    with group.mirrored(), suppress(_PickleError):
        dist.all_gather_object([None] * group.size(), None)
        raise ValueError(
            f"With torch {torch.__version__}, a module could unpickle what another site has sent. Install the version "
            "in constraints.txt."
        )


def _refuse_pickles(*_: Any) -> NoReturn:
    raise _PickleError(
        "torch.distributed's collectives of objects would unpickle what another site has sent. Send plain values "
        "with `trainer.strategy.team.gather` or `trainer.strategy.broadcast`."
    )


class _Work(dist.Work):
    """The handle of an operation. It is complete already, or `wait` completes it by calling `rest`."""

    def __init__(self, rest: Callable[[], None] | None = None) -> None:
        super().__init__()
        self._rest = rest

    def wait(self, timeout: Any = None) -> bool:
        rest, self._rest = self._rest, None
        if rest:
            rest()
        return True


class _Group(dist.ProcessGroup):
    """The process group, which hands each of torch's collectives to the transport."""

    def __init__(self, transport: TreeTransport) -> None:
        super().__init__(transport.rank, len(transport.names))  # type: ignore[call-arg]
        self._transport = transport
        self._name = ""
        self._mirrored = False

    @contextmanager
    def mirrored(self) -> Iterator[None]:
        """In this block, `allgather` sends nothing, and gives this site's tensor for every site."""
        self._mirrored = True
        try:
            yield
        finally:
            self._mirrored = False

    def getBackendName(self) -> str:
        return SITES

    def _set_group_name(self, name: str) -> None:
        self._name = name

    def _set_group_desc(self, description: str) -> None:
        """torch would pass it on to backends that this group does not have."""

    @property
    def group_name(self) -> Any:
        return self._name

    def allreduce(self, tensors: list[Tensor], options: Any) -> _Work:  # type: ignore[override]
        operation = next(n for n in ("sum", "avg", "product", "min", "max") if options.reduceOp == _operation(n))
        for tensor in tensors:
            self._transport.all_reduce_(tensor, "sum" if operation == "avg" else operation)
            if operation == "avg":
                tensor.detach().div_(self.size())
        return _Work()

    def allgather(self, outputs: list[list[Tensor]], tensors: list[Tensor], options: Any) -> _Work:  # type: ignore[override]
        for places, tensor in zip(outputs, tensors, strict=True):
            gathered = [tensor] * len(places) if self._mirrored else self._transport.all_gather(tensor)
            for place, value in zip(places, gathered, strict=True):
                place.detach().copy_(value)
        return _Work()

    def broadcast(self, tensors: list[Tensor], options: Any) -> _Work:  # type: ignore[override]
        for tensor in tensors:
            self._transport.broadcast_(tensor, options.rootRank)
        return _Work()

    def barrier(self, opts: Any = None) -> _Work:
        self._transport.all_reduce_(torch.zeros(1, device="cpu"))
        return _Work()

    def send(self, tensors: list[Tensor], rank: int, tag: int) -> _Work:
        self._transport.exchange({rank: tensors[0]}, {})
        return _Work()

    def recv(self, tensors: list[Tensor], rank: int, tag: int) -> _Work:
        return _Work(self._transport.post({}, {rank: tensors[0]}))


def _operation(name: str) -> Any:
    return getattr(dist.ReduceOp, name.upper())
