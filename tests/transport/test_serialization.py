"""What processes send each other beside gossip: plain data, of bounded size, and never a pickle."""

import argparse
import os
import pickle
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import msgpack
import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from omegaconf import OmegaConf

from lightning_vrlm.transport import serialization, values
from tests.support.processes import on_processes, rank
from tests.support.training import Fair, Ordinary, loader, trainer


@dataclass(frozen=True)
class Point:
    x: float


class Pair(NamedTuple):
    left: int
    right: float


class Command:
    def __reduce__(self):
        return os.mkdir, ("made",)


def round_trip(value):
    text, raw = serialization.encode(value)
    pieces = iter(piece for piece in raw if len(piece))
    return serialization.decode(text, lambda count: next(pieces).clone())


@pytest.mark.parametrize(
    "value",
    [
        [date(2026, 1, 2), {"a": [1]}, torch.ones(1, 3)[:, 0]],
        [None, True, 2**70, 0.1, -float("inf"), "é\ud800", b"\0", 1j, range(3), ["tensor", "x"]],
        {(1, None): {2}, 3: frozenset("a"), "c": Counter("aab"), "o": OrderedDict(a=deque([1]))},
        (
            Path("a/b"),
            datetime(2026, 1, 2),
            timedelta(seconds=1.5),
            torch.bfloat16,
            torch.Size([2]),
            torch.device("cpu"),
        ),
        [
            np.float32(2),
            np.float64(2),
            np.arange(6).reshape(2, 3).T,
        ],
        [
            torch.arange(6).view(2, 3).T,
            torch.ones(0, 2),
            torch.tensor(True),
            torch.eye(2).bfloat16(),
            torch.eye(2).to_sparse(),
        ],
    ],
)
def test_values_arrive_as_they_were(value):
    assert repr(found := round_trip(value)) == repr(value) and list(map(type, found)) == list(map(type, value))


@pytest.mark.parametrize(
    "value", [Command(), Point(1), argparse.Namespace(), partial(print), print, lambda: 0, Point, np.array([None])]
)
def test_what_would_need_code_is_refused(value):
    with pytest.raises(TypeError, match="unpickled"):
        serialization.encode([value])


@pytest.mark.parametrize(
    ("value", "base"),
    [(Pair(1, 2.0), (1, 2.0)), (defaultdict(list, a=[1]), {"a": [1]}), (OmegaConf.create({"a": [1]}), {"a": [1]})],
)
def test_a_subclass_arrives_as_its_base_unless_it_must_be_exact(value, base):
    assert repr(round_trip(value)) == repr(base)
    with pytest.raises(TypeError, match="cannot be sent"):
        serialization.encode(value, exact=True)


def without_pickles():
    refuse = mock.Mock(side_effect=AssertionError("unpickled"))
    with mock.patch.object(dist.distributed_c10d, "_unpickler", refuse), mock.patch.object(pickle, "loads", refuse):
        for make in (Fair, Ordinary):
            callbacks = [ModelCheckpoint(make.__name__, monitor="val_loss", save_last=True), EarlyStopping("val_loss")]
            fit = trainer(2, 2, max_epochs=1, callbacks=callbacks)
            fit.fit(make(), loader(24), loader(12))
            fit.fit_loop.max_epochs = 2
            fit.fit(make(), loader(24), loader(12), ckpt_path="last")
            fit.validate(make(), loader(12), ckpt_path="best", verbose=False)
    assert fit.strategy.broadcast({"rank": rank()}, 1) == {"rank": 1}
    with pytest.raises(TypeError, match=r"cannot (be sent|send)"):
        fit.strategy.broadcast(Command())
    with (
        mock.patch.object(values._checked, "__defaults__", (None, 1000)),
        pytest.raises(ValueError, match="The most is"),
    ):
        fit.strategy.team.gather(torch.zeros(1000 * rank()))
    return fit.current_epoch, refuse.called


def test_a_run_unpickles_nothing_and_bounds_what_it_receives():
    assert on_processes(2, without_pickles) == [(2, False)] * 2 and not os.path.exists("made")


class WithFunction(Ordinary):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["function"] = partial(max, 3)

    def on_load_checkpoint(self, checkpoint):
        self.loaded = checkpoint["function"](5)


def resume_with_function():
    trainer(2, 2, max_epochs=1, callbacks=[ModelCheckpoint(".", "own")]).fit(WithFunction(), loader(16))
    trainer(2, 2, max_epochs=2).fit(module := WithFunction(), loader(16), ckpt_path="own.ckpt", weights_only=False)
    return module.loaded


def test_a_checkpoint_with_more_than_plain_data_is_read_by_each_process():
    assert on_processes(2, resume_with_function) == [5, 5]


def test_a_tensor_from_a_gpu_goes_to_the_receiver_s_own_device():
    text, raw = serialization.encode(torch.ones(3))
    from_gpu = text.replace(msgpack.packb("cpu"), msgpack.packb("cuda"))
    assert serialization.decode(from_gpu, lambda count: raw[0]).is_cpu
    assert serialization.decode(from_gpu, lambda count: raw[0], "meta").is_meta
    assert serialization.decode(text, lambda count: raw[0], "meta").is_cpu


def tagged(name, content):
    return {msgpack.ExtType(0, b""): [name, content]}


EMPTY = tagged("tensor", [tagged("dtype", "torch.uint8"), "cpu", [10**9, 0]])
INDICES = tagged("tensor", [tagged("dtype", "torch.int64"), "cpu", [2, 0]])
NO_VALUES = tagged("tensor", [tagged("dtype", "torch.uint8"), "cpu", [0]])


@pytest.mark.parametrize(
    "value",
    [
        *(tagged(kind, tagged("range", [0, 5000, 1])) for kind in ("list", "tuple", "set", "deque", "Size", "Counter")),
        [tagged("range", [0, 10**6, 1])] * 2,
        tagged("range", [10**12, 0, -1]),
        EMPTY,
        tagged("array", [NO_VALUES, "<f8", [10**9, 0], False]),
        tagged("sparse", [INDICES, NO_VALUES, [10**9, 1], True]),
    ],
)
def test_a_short_message_does_not_unpack_into_a_huge_value(value):
    with pytest.raises(ValueError, match="A message"):
        serialization.decode(msgpack.packb(value), None)
