"""Every callback and tuner that Lightning ships, with both kinds of module."""

import re
from datetime import timedelta

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks as shipped
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

from lightning_vrlm import STORM, VRLM, prox
from tests.support.processes import ROOT, on_processes
from tests.support.training import Fair, Ordinary, Trace, distance, loader, trainer

KINDS = {Fair: 4, Ordinary: 2}  # and their agents, on two processes
LAZY = [[0.8, 0.2], [0.2, 0.8]]


def test_the_manual_lists_them_all():
    page = (ROOT / "docs" / "callbacks.md").read_text()
    assert {*shipped.__all__, "SpikeDetection"} - {"Callback", "Checkpoint"} - set(re.findall(r"\w+", page)) == set()


def mean_of(step):
    return {name: rows.mean(0) for name, rows in step.items()}


def parameters(module):
    return {name: parameter.detach() for name, parameter in module.named_parameters()}


def without_batch_norm(module):
    module.net[1] = nn.Identity()
    return module


def averaging(make):
    errors, options = [], {"agents": KINDS[make], "devices": 2, "topology": "path" if make is Fair else LAZY}
    data = loader(12 * KINDS[make])  # three steps an epoch
    module, trace, bare = make(), Trace(), Trace()
    trainer(max_epochs=2, callbacks=[trace, shipped.EMAWeightAveraging(decay=0.5)], **options).fit(
        module, data, loader(13, 5, False)
    )
    trainer(max_epochs=2, callbacks=[bare], **options).fit(make(), data)
    expected = mean_of(trace.steps[0])
    for step in trace.steps[1:]:
        expected = {name: (value + mean_of(step)[name]) / 2 for name, value in expected.items()}
    errors += [distance(parameters(module), expected), distance(trace.steps[-1], bare.steps[-1])]

    states = []
    for module in (without_batch_norm(make()), make()):
        trace, swa = Trace(), shipped.StochasticWeightAveraging(0.02, swa_epoch_start=2, annealing_epochs=1)
        trainer(max_epochs=4, callbacks=[trace, swa], **options).fit(module, data)
        # It reads the weights at the start of epochs 1, 2 and 3.
        expected = {name: sum(mean_of(trace.steps[k])[name] for k in (2, 5, 8)) / 3 for name in trace.steps[0]}
        errors.append(distance(parameters(module), expected))
        states.append(module.state_dict())
    seen = module.net[0](data.dataset.tensors[0].double()).mean(0)
    return errors, states, float((module.net[1].running_mean - seen).abs().max().detach())


@pytest.mark.parametrize("make", KINDS)
def test_weight_averaging_follows_the_agents_average_and_leaves_them_alone(make):
    (errors, states, statistics), (_, others, _) = on_processes(2, averaging, make)
    # For an ordinary module, Lightning itself ends BatchNorm's epoch with one more optimizer step.
    assert max(errors if make is Fair else errors[:3]) < 1e-6 and errors[1] == 0 and statistics < 0.5
    assert [distance(*pair) for pair in zip(states, others, strict=True)] == [0, 0]


def pruning():
    found = []
    for how, at_epoch_end in (("l1_unstructured", True), ("random_unstructured", False)):
        module, options = Ordinary(), {"amount": 0.3, "prune_on_train_epoch_end": at_epoch_end}
        prune = shipped.ModelPruning(how, [(module.net[0], "weight")], use_lottery_ticket_hypothesis=False, **options)
        trainer(3, 3, "path", max_epochs=2, callbacks=[prune]).fit(module, loader(), loader(13, 5, False))
        found.append(module.net[0].weight.detach())
    return torch.stack(found)


def test_pruning_gives_every_agent_one_mask():
    first, *others = on_processes(3, pruning)
    assert all(torch.equal(first, other) for other in others) and (first == 0).sum((1, 2)).tolist() == [20, 20]


class Thaw(shipped.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.net[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.net[0], optimizer, lr=0.01)


class HeadFirst(Fair):
    def configure_optimizers(self):
        head = [parameter for parameter in self.net.parameters() if parameter.requires_grad]
        options = {"estimator": STORM(0.2), "mix_dual": True, "dual_prox": prox.Simplex()}
        return VRLM(head, self.y, lr_primal=0.05, lr_dual=0.02, **options)


def test_fine_tuning_adds_a_group_and_resumes_exactly():
    module, resumed, trace = HeadFirst(), HeadFirst(), Trace()
    saving = shipped.ModelCheckpoint(".", "{step}", every_n_train_steps=5, save_top_k=-1)
    trainer(max_epochs=2, callbacks=[Thaw(), trace, saving]).fit(module, loader())
    moved = [not torch.equal(step["net.0.weight"][0], Fair().double().net[0].weight) for step in trace.steps]
    assert moved == [False] * 7 + [True] * 7
    for path in ("step=5.ckpt", "step=10.ckpt"):
        trainer(max_epochs=2, callbacks=[Thaw()]).fit(resumed := HeadFirst(), loader(), ckpt_path=path)
        assert distance(resumed.state_dict(), module.state_dict()) == 0


def observing(make):
    def fitted(*callbacks, **options):
        module = make()
        fit = trainer(KINDS[make], 2, max_steps=6, callbacks=list(callbacks), log_every_n_steps=2, **options)
        fit.fit(module, loader(), loader(13, 5, False))
        return module.state_dict()

    observers = [
        *(shipped.LearningRateMonitor("step", log_momentum=True), shipped.ModelSummary(), shipped.TQDMProgressBar()),
        *(shipped.Timer(timedelta(hours=1)), shipped.LambdaCallback(), shipped.OnExceptionCheckpoint("none")),
        *(shipped.spike.SpikeDetection(atol=1e9), shipped.ThroughputMonitor(lambda batch: 4)),
        shipped.DeviceStatsMonitor(cpu_stats=False),
    ]
    return distance(fitted(*observers, logger=CSVLogger("."), enable_progress_bar=True), fitted())


@pytest.mark.parametrize("make", KINDS)
def test_those_that_only_observe_change_nothing(make):
    assert on_processes(2, observing, make) == [0, 0]


@pytest.mark.parametrize(
    ("callback", "way_out"),
    [
        (shipped.LearningRateFinder(), "find_step_sizes"),
        (shipped.ModelPruning("l1_unstructured"), "prox.L1"),
        (shipped.GradientAccumulationScheduler({1: 2}), "accumulate_grad_batches"),
    ],
)
def test_a_minimax_module_refuses_some_before_any_step(callback, way_out):
    module = Fair()
    with pytest.raises(ValueError, match=way_out):
        trainer(max_epochs=2, callbacks=[callback]).fit(module, loader())
    assert distance(module.state_dict(), Fair().state_dict()) == 0


def finding_lr():
    options = {"agents": 3, "devices": 3, "topology": "path", "max_steps": 5, "precision": "32-true"}
    tuned, plain, after = Ordinary(), Ordinary(), Ordinary()
    Tuner(trainer(**options)).lr_find(tuned, loader(), num_training=8, update_attr=False)
    untouched = distance(tuned.state_dict(), Ordinary().state_dict())
    trainer(**options).fit(plain, loader())
    finder = shipped.LearningRateFinder(num_training_steps=8, update_attr=False)
    trainer(**options, callbacks=[finder]).fit(after, loader())
    return untouched, distance(after.state_dict(), plain.state_dict())


def test_the_learning_rate_finder_leaves_no_trace():
    assert on_processes(3, finding_lr) == [(0, 0)] * 3


class Sized(Fair):
    batch_size = 4

    def train_dataloader(self):
        return loader(batch_size=self.batch_size)

    def val_dataloader(self):
        return loader(4)


def test_the_batch_size_finder_works_on_a_plain_trainer():
    module, fit = Sized(), trainer(strategy="auto", max_steps=4, precision="32-true")
    assert Tuner(fit).scale_batch_size(module, max_trials=3) == module.batch_size > 4
    assert distance(module.state_dict(), Sized().state_dict()) == 0
    fit.fit(module)
    plain = Sized()
    trainer(strategy="auto", max_steps=4, precision="32-true").fit(plain, loader(batch_size=module.batch_size))
    assert distance(module.state_dict(), plain.state_dict()) == 0


class Cooling(L.Callback):
    def on_validation_epoch_end(self, trainer, module):
        module.temperature /= 2


@pytest.mark.parametrize(("make", "agents"), [(Fair, 3), (Ordinary, 1)])
def test_a_buffer_set_in_validation_lasts(make, agents):
    module = make()
    module.register_buffer("temperature", torch.tensor(8.0))
    trainer(agents, max_epochs=3, limit_train_batches=2, callbacks=[Cooling()]).fit(module, loader(), loader(4))
    assert module.temperature == 1
