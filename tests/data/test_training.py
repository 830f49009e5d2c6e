"""Shards, the order of batches, epochs and evaluation batches, with no Trainer."""

from collections import Counter
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

from lightning_vrlm import PerAgent
from lightning_vrlm.data.evaluation import evaluation_loader
from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.data.training import TrainingData
from tests.support.agents import alone


def numbers(start, stop, batch_size=4, **options):
    return DataLoader(TensorDataset(torch.arange(start, stop)), batch_size, **options)


class Counting(IterableDataset):
    def __iter__(self):
        return ((torch.tensor(number),) for number in range(10))


SOURCES = {
    "plain": lambda: numbers(0, 36, shuffle=True),
    "own": lambda: PerAgent(lambda agent: numbers(100 * agent, 100 * agent + 5 + 3 * agent, shuffle=True)),
    "sampler": lambda: PerAgent(lambda agent: numbers(0, 9, sampler=WeightedRandomSampler(torch.arange(1, 10), 9))),
    "stream": lambda: PerAgent(lambda agent: DataLoader(Counting(), 4)),
}


def joined(lists):
    return [item for items in lists for item in items]


def drawn(data, steps):
    """By step and agent."""
    return [[draw.batch[0].tolist() for draw in data.draw().each] for _ in range(steps)]


def test_a_plain_loader_is_cut_into_disjoint_shards_that_each_pass_covers():
    data = TrainingData(SOURCES["plain"](), alone(3), seed=0, position=0)
    assert (data.sizes, data.length) == ([12, 12, 12], 3)
    first, second = ([joined(own) for own in zip(*drawn(data, 3), strict=True)] for _ in range(2))
    assert sorted(joined(first)) == list(range(36)) and first != second
    assert list(map(sorted, first)) == list(map(sorted, second))


def test_a_small_shard_wraps_into_full_batches_and_its_samples_count_alike():
    data = TrainingData(SOURCES["own"](), alone(3), seed=0, position=0)
    batches = [step[0] for step in drawn(data, 5)]
    assert data.sizes == [5, 8, 11] and Counter(joined(batches)) == dict.fromkeys(range(5), 4)


def test_sample_indices_number_all_agents_samples():
    data = TrainingData(SOURCES["own"](), alone(3), seed=0, position=0)
    for agent, (offset, draw) in enumerate(zip((0, 5, 13), data.draw().each, strict=True)):
        assert (draw.indices - offset + 100 * agent).tolist() == draw.batch[0].tolist()


@pytest.mark.parametrize("position", [1, 3, 4, 7])
@pytest.mark.parametrize("source", SOURCES)
def test_the_batches_go_on_from_any_position(source, position):
    whole = TrainingData(SOURCES[source](), alone(3), seed=1, position=0)
    drawn(whole, position)
    resumed = TrainingData(SOURCES[source](), alone(3), seed=1, position=position)
    resumed.return_to(whole.marks())
    assert drawn(resumed, 5) == drawn(whole, 5)


def test_the_seed_alone_decides_and_the_global_generator_is_left_alone():
    state, runs = torch.get_rng_state(), []
    for seed in (0, 0, 1):
        runs.append(drawn(TrainingData(SOURCES["sampler"](), alone(2), seed, position=0), 4))
    assert runs[0] == runs[1] != runs[2] and torch.equal(torch.get_rng_state(), state)


def test_steps_that_were_read_ahead_are_still_trained_on_in_order():
    def loader():
        data = TrainingData(SOURCES["plain"](), alone(3), seed=0, position=0)
        return TrainingLoader(data, lambda draws: draws[0].each[0].batch[0].tolist(), 1, count_epochs=True)

    ahead = loader()
    assert len(ahead.look_ahead(10)) == len(ahead) == 3 and ahead.position == 0
    steps = iter(ahead)
    assert list(islice(steps, 2)) == list(loader())[:2]
    ahead.trained()
    assert ahead.position == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: DataLoader(Counting(), 4), "cannot be divided"),
        (lambda: numbers(0, 2), "shard of agent 2 is empty"),
    ],
)
def test_what_cannot_be_cut_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        TrainingData(source(), alone(3), seed=0, position=0)


def test_evaluation_sees_each_sample_once_and_a_limit_favours_no_agent():
    plain = evaluation_loader(numbers(0, 10, shuffle=True), alone(3), seed=0)
    assert sorted(joined(batch[0].tolist() for batch in plain)) == list(range(10))
    own = evaluation_loader(SOURCES["own"](), alone(3), seed=0)
    assert Counter(batch.agent for batch in own) == {0: 2, 1: 2, 2: 3}
    own.limit = 3
    assert [batch.agent for batch in own] == [0, 1, 2]
