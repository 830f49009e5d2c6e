"""`secure_sums`, against the complete graph, and by what a process lets out."""

import re
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats
from torchmetrics import MeanMetric

from lightning_vrlm import GossipStrategy
from lightning_vrlm.transport.process_group import ProcessGroup
from lightning_vrlm.transport.team import Team
from tests.support.processes import on_processes
from tests.support.training import METHODS, Fair, Ordinary, distance, loader, trainer


def trained(kind, secure, devices=1, precision="64-true", **links):
    torch.manual_seed(0)
    module = Ordinary() if kind == "ordinary" else Fair(kind)
    gossip = {"secure_sums": secure, **links}
    run = trainer(4, devices, None if secure else "complete", gossip, max_steps=24, precision=precision)
    run.fit(module, loader(), loader(shuffle=False))
    return module.state_dict() | {"val_loss": run.callback_metrics["val_loss"]}


@pytest.mark.parametrize("kind", [*METHODS, "ordinary"])
def test_each_method_ends_as_on_the_complete_graph(kind):
    assert distance(trained(kind, True), trained(kind, False)) < 1e-7


CASES = [
    ("adaptive", {"precision": "32-true"}, 2e-3),
    ("vrlm_storm", {}, 1e-7),
    ("adaptive", {"gossip_every_n_steps": 4}, 1e-7),
    ("ordinary", {}, 1e-7),
]


def differences():
    return [distance(*(trained(kind, secure, 2, **rest) for secure in (True, False))) for kind, rest, _ in CASES]


def test_so_they_do_under_masks():
    for found, (*case, most) in zip(on_processes(2, differences)[1], CASES, strict=True):
        assert found < most, case


class Measured(Fair):
    def __init__(self):
        super().__init__("adaptive")
        self.mean = MeanMetric()

    def validation_step(self, batch, batch_idx):
        super().validation_step(batch, batch_idx)
        self.mean.update(batch[0].mean())
        self.log("mean", self.mean)

    def on_validation_epoch_end(self):
        self.log("own", float(self.global_rank) + 0.123, sync_dist=True)


def all_that_leaves(secure):
    """The tensors that a process puts into sums or sends, and the values that it lets the others gather."""
    tensors, values = [], []

    def recording(owner, name, record):
        usual = getattr(owner, name)
        return mock.patch.object(owner, name, lambda self, first, *rest: record(first) or usual(self, first, *rest))

    run = trainer(3, 3, "complete", {"secure_sums": secure}, max_steps=40, precision="32-true", log_every_n_steps=10)
    with ExitStack() as stack:
        stack.enter_context(recording(ProcessGroup, "all_reduce_", lambda tensor: tensors.append(tensor.clone())))
        stack.enter_context(
            recording(ProcessGroup, "post", lambda sent: tensors.extend(map(torch.clone, sent.values())))
        )
        for name in ("gather", "poll"):
            stack.enter_context(recording(Team, name, lambda value: values.append(repr(value))))
        run.fit(Measured(), loader(), loader(shuffle=False))
    return tensors, values, {key: float(value) for key, value in run.callback_metrics.items()}


def both_ways():
    return all_that_leaves(True), all_that_leaves(False)


def test_all_that_a_process_sends_is_uniform_or_the_same_whatever_its_rows():
    _, ((tensors, values, metrics), plain), (other, other_plain) = on_processes(3, both_ways)
    words = torch.cat([tensor.flatten() for tensor in tensors if tensor.any()]).numpy()  # A barrier sends a 0.
    assert words.dtype == np.int64 and len(np.unique(words)) == len(words) > 10_000
    assert stats.kstest(words / 2.0**64 + 0.5, "uniform").pvalue > 1e-6
    assert metrics == pytest.approx(plain[2], abs=2e-3) and metrics["own"] == pytest.approx(1.123)

    def own_numbers(one, two):
        return {number for a, b in zip(one, two, strict=True) for number in numbers(a) - numbers(b)}

    def numbers(text):
        return set(re.findall(r"\d\.\d{3,}", text))

    assert not own_numbers(values, other[1]) and len(own_numbers(plain[1], other_plain[1])) > 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "ring"}, "no graph of its own"),
        ({"compression": "int8"}, "compressed"),
        ({"link_loss": 0.1}, "cancel"),
    ],
)
def test_what_has_no_mean_over_all_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GossipStrategy(agents=5, secure_sums=True, **options)
