"""A copy shares nothing with its original, and a snapshot notices any change."""

import functools
import random
import threading
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from lightning_vrlm.agents.deep_copy import Copier, Snapshot, arrays_in, unequal


def counter():
    count = 0

    def add():
        nonlocal count
        count += 1
        return count

    return add


def cyclic():
    value = {"items": []}
    value["self"] = value
    return value


CASES = {
    "a long list": (lambda: list(range(5000)), lambda value: value.append(1)),
    "deep within": (lambda: [{"a": [SimpleNamespace(b=deque([[0]]))]}], lambda value: value[0]["a"][0].b[0].append(1)),
    "a counter": (Counter, lambda value: value.update("a")),
    "an array": (lambda: np.zeros(3), lambda value: value.fill(1)),
    "a tensor, through NumPy": (lambda: torch.zeros(3), lambda value: value.numpy().fill(1)),
    "a tensor with a graph": (lambda: [2 * torch.ones(2, requires_grad=True)], lambda value: value[0].data.zero_()),
    "Python's generator": (lambda: random.Random(0), lambda value: value.random()),
    "torch's generator": (torch.Generator, lambda value: torch.rand(1, generator=value)),
    "a network": (lambda: [nn.BatchNorm1d(2)], lambda value: value[0](torch.randn(4, 2))),
    "a closure": (counter, lambda value: value()),
    "a default argument": (lambda: lambda seen=[]: seen.append(1), lambda value: value()),
    "a list's method": (lambda: functools.partial([0].append, 1), lambda value: value()),
    "a cycle": (cyclic, lambda value: value["items"].append(1)),
    "beside a lock": (lambda: (threading.Lock(), []), lambda value: value[1].append(1)),
}


def has_changed(value, snapshot):
    return unequal([(Snapshot.of(value, {}), snapshot)])[0]


@pytest.mark.parametrize(("make", "change"), CASES.values(), ids=CASES)
def test_a_change_shows_in_the_copy_alone(make, change):
    original = make()
    copy = Copier({})(original)
    before, of_copy = (Snapshot.of(each, {}).frozen() for each in (original, copy))
    assert not has_changed(copy, before)
    change(copy)
    assert has_changed(copy, of_copy) and not has_changed(original, before)


def test_what_values_share_their_copies_share():
    items, whole, layer = [], torch.zeros(4), nn.Linear(1, 1)
    copier = Copier({id(layer): layer})
    add, own, part, entries, held = map(copier, (lambda: items.append(1), items, whole[:2], whole, [layer]))
    add(), part.fill_(1)
    assert (own, items, entries.tolist(), whole.sum()) == ([1], [], [1, 1, 0, 0], 0) and held[0] is layer


def test_a_data_set_s_arrays_are_found():
    inputs, labels = torch.zeros(3), np.zeros(3)
    found = arrays_in(torch.utils.data.Subset(SimpleNamespace(parts={"x": inputs, "y": [labels]}), [0]), {})
    assert list(map(id, found)) == [id(inputs), id(labels)]
