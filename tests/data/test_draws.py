"""Several agents' mini-batches, one by one and as a stack."""

from collections import namedtuple

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import PerAgent
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.data.training import TrainingData
from tests.support.agents import alone

Named = namedtuple("Named", "first rest")


def draws(*batches, sizes=None):
    return Draws(range(3, 3 + len(batches)), list(map(Draw, batches, sizes or [2] * len(batches))))


def test_a_stack_keeps_the_batch_s_form():
    given = draws(*(Named(torch.full((2,), agent), {"a": (torch.tensor(-agent),)}) for agent in range(3)))
    assert given.stack.batch.rest["a"][0].tolist() == [0, -1, -2]
    (last,) = given.map(lambda batch: batch._replace(first=batch.first + 1), together=True)[2:].each
    assert last.batch.first.tolist() == [3, 3] and last.batch.rest == {"a": (-2,)}


@pytest.mark.parametrize("other", [[torch.zeros(3)], [torch.zeros(2)] * 2, {"a": torch.zeros(2)}, ["text"]])
def test_unlike_batches_have_no_stack(other):
    assert draws([torch.zeros(2)], other).stack is None


def test_a_split_keeps_sizes_equal_and_bounded():
    parts = draws(*range(6), sizes=[2, 2, 2, 1, 9, 9]).split(4)
    assert [list(part.agents) for part in parts] == [[3, 4], [5], [6], [7], [8]]


def test_a_whole_pass_has_each_sample_once_and_further_batches_move_the_position():
    data = TrainingData(PerAgent(lambda i: DataLoader(TensorDataset(torch.arange([6, 2, 4][i])), 2)), alone(3), 0, 0)
    batches = Batches(data, [data.draw()]).prepared(lambda number, each: each.map(lambda batch: batch[0] + 10 * number))
    seen = [(list(each.agents), each.stack.batch.tolist()) for _, each in batches.whole_pass()]
    assert seen == [([0, 1, 2], [[0, 1]] * 3), ([0], [[12, 13]]), ([2], [[12, 13]]), ([0], [[24, 25]])]
    assert data.position == 1 and [number for number, _ in batches.at_least(3)] == [0, 1, 2] and data.position == 3
