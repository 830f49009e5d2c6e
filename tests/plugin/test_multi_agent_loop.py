"""An ordinary module's agents give in one process what they give in one process each."""

import copy
import threading
from collections import defaultdict, deque
from types import SimpleNamespace

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, ModelPruning, StochasticWeightAveraging
from torch import nn
from torch.utils.data import DataLoader, WeightedRandomSampler
from torchmetrics import MaxMetric, MeanMetric, MetricCollection
from torchmetrics.classification import MulticlassAccuracy, MulticlassRecall

from lightning_vrlm import DivergenceError, PerAgent
from tests.support.processes import on_processes
from tests.support.training import Ordinary, blobs, distance, loader, network, trainer

AGENTS = 3


class Game(L.LightningModule):
    """Manual optimization, with a graph kept across a step, toggling, clipping and a scheduler stepped by hand."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization, self.critic, self.maker = False, network(), nn.Linear(2, 5)

    def training_step(self, batch):
        making, judging = self.optimizers()
        fake = self.maker(torch.randn(4, 2))
        with judging.toggle_model():
            judging.zero_grad()
            self.manual_backward(self.critic(fake.detach()).mean() - self.critic(batch[0]).square().mean())
            self.clip_gradients(judging, 0.1, "norm")
            judging.step()
        making.zero_grad()
        self.manual_backward(-self.critic(fake).mean() * (1 + self.global_step))
        making.step()
        self.lr_schedulers().step()

    def configure_optimizers(self):
        optimizers = [torch.optim.RMSprop(each.parameters(), 0.01) for each in (self.maker, self.critic)]
        return optimizers, [torch.optim.lr_scheduler.ExponentialLR(optimizers[0], 0.9)]


class Hooked(Ordinary):
    """A teacher that a hook moves, a carried state, a value that each epoch sets, augmentation and logs."""

    def __init__(self):
        super().__init__("step")
        self.teacher, self.seen = copy.deepcopy(self.net).requires_grad_(False), MeanMetric()
        self.carried, self.count = 0, 0

    def on_train_epoch_start(self):
        self.weight = 1 + self.current_epoch

    def on_after_batch_transfer(self, batch, _):
        return [batch[0] + torch.randn_like(batch[0]) * self.trainer.training, batch[1]]

    def on_train_batch_start(self, batch, _):
        self.count += 1

    def training_step(self, batch):
        outputs = self.net(batch[0] + self.carried / self.count)
        loss = F.cross_entropy(outputs, batch[1]) + self.weight * F.mse_loss(outputs, self.teacher(batch[0]))
        self.carried = batch[0].mean(0)
        self.seen.update(loss.detach())
        self.log("own", loss)
        self.log("synced", loss, on_epoch=True, sync_dist=True)
        self.log("metric", self.seen, on_step=False, on_epoch=True)
        return loss

    def on_train_batch_end(self, outputs, *_):
        for slow, quick in zip(self.teacher.parameters(), self.net.parameters(), strict=True):
            slow.data.lerp_(quick.data, outputs["loss"].sigmoid())


class Meter:
    def __init__(self):
        self.values = {"last": 1.0}


class Remembering(Ordinary):
    """State in containers, of which hooks clear or replace some, and a step makes one."""

    def __init__(self):
        super().__init__()
        self.recent, self.losses, self.meter, self.lazy = deque([1.0], 3), [], Meter(), None
        self.shadow = {"bias": torch.zeros(()), "rate": 0.5}

    def on_train_epoch_start(self):
        self.shadow["rate"], self.labels = 1 / (2 + self.current_epoch), set()
        self.losses.clear()

    def training_step(self, batch):
        loss = super().training_step(batch)
        self.lazy = self.lazy or {"sum": torch.zeros(())}
        self.lazy["sum"].add_(loss.detach())
        self.recent.append(loss.item()), self.losses.append(loss.item()), self.labels.add(int(batch[1][0]))
        self.shadow["bias"] = self.shadow["bias"].lerp(loss.detach().to(self.shadow["bias"]), self.shadow["rate"])
        scale = sum(self.recent) + sum(self.losses) + sum(self.labels) + self.meter.values["last"]
        self.meter.values["last"] = loss.item()
        return loss * (scale + self.shadow["bias"] + self.lazy["sum"])


class Hoarding(Ordinary):
    """State that is large, deeply nested, of other libraries' classes, changed in place, or held by a closure."""

    def __init__(self):
        super().__init__()
        self.bank, self.counts, self.draws = [0.0] * 5000, np.zeros(3), np.random.default_rng(0)
        self.nested = [{"inner": [SimpleNamespace(sums={"loss": [0.0]})]}]
        self.total, self.hidden = torch.zeros(()), [nn.BatchNorm1d(5, dtype=torch.float64)]
        self.window, self.features = self.total.view(1), (features := [])
        self.net[2].register_forward_hook(lambda layer, _, out: features.append(out.mean().item() * layer.training))

    def training_step(self, batch):
        loss = super().training_step(batch)
        self.bank[self.global_step] = value = loss.item()
        self.counts[batch[1][0].item()] += self.draws.random()
        self.nested[0]["inner"][0].sums["loss"][0] += value
        self.total.data.add_(value)
        self.hidden[0](batch[0])
        kept = sum(self.bank) + self.counts[0] + self.nested[0]["inner"][0].sums["loss"][0] + sum(self.features)
        return loss * (kept + self.window.item() + self.hidden[0].running_mean[0].item())


class Measuring(Ordinary):
    """Metrics that steer the loss: by their own state, computed in a step, and computed at the epoch's end."""

    def __init__(self):
        super().__init__()
        self.mean, self.level = MeanMetric(), 1.0
        self.scores = MetricCollection([MulticlassAccuracy(3), MulticlassRecall(3)])

    def training_step(self, batch):
        outputs = self.net(batch[0])
        loss = F.cross_entropy(outputs, batch[1])
        loss = loss * self.mean(float(batch[1].sum())).item()
        self.scores.update(outputs, batch[1])
        return loss * (self.level + self.mean.mean_value.item() + self.mean.compute().item())

    def on_train_epoch_end(self):
        self.level = sum(score.item() for score in self.scores.compute().values())
        self.scores.reset()


class Adapting(Ordinary):
    """An epoch's hook that computes from what each agent has kept, and changes a parameter."""

    def __init__(self):
        super().__init__()
        self.losses, self.level, self.history = [], 1.0, defaultdict(float, validated=1)

    def training_step(self, batch):
        loss = super().training_step(batch)
        self.losses.append(loss.item())
        loss = loss * (self.level + self.history["last"]) / self.history["validated"]
        self.history["last"] = self.losses[-1]
        return loss

    def on_validation_epoch_end(self):
        self.history["validated"] += 1

    def on_train_epoch_end(self):
        self.level = sum(self.losses)
        self.log("level", self.level)
        self.losses.clear()
        if self.current_epoch == 1:
            self.net[0].weight.data.mul_(0.5)


class Gathering(Ordinary):
    """Collectives in a step and in an epoch's hook, which also reads a buffer, branches, and counts on the Trainer."""

    def __init__(self):
        super().__init__()
        self.register_buffer("running", torch.zeros(()))
        self.outputs, self.level, self.best = [], 1.0, MaxMetric()

    def training_step(self, batch):
        loss = super().training_step(batch)
        self.outputs.append(loss.detach())
        self.running += loss.detach()
        return loss * self.level * self.all_gather(loss.detach()).mean()

    def on_train_epoch_end(self):
        mean = torch.stack(self.outputs).mean()
        self.log("synced mean", mean, sync_dist=True)
        self.trainer.epochs_seen = getattr(self.trainer, "epochs_seen", 0) + 1
        self.log("epochs seen", float(self.trainer.epochs_seen))
        most = self.trainer.strategy.reduce(mean.clone(), reduce_op="max").item()
        if mean > self.all_gather(mean).mean():
            self.level = self.running.item() + most
        self.outputs.clear()

    def on_validation_epoch_end(self):
        self.best(float(self.global_step))
        self.log("metric best", self.best.compute())


class Mixing(Ordinary):
    """Hooks that prepare a batch, and keep state for the step."""

    def __init__(self):
        super().__init__()
        self.draws, self.share = np.random.default_rng(0), 0.0

    def on_before_batch_transfer(self, batch, _):
        self.share = float(batch[0].mean()) if self.trainer.training else self.share
        return batch

    def on_after_batch_transfer(self, batch, _):
        return [batch[0] + self.draws.random(), batch[1]] if self.trainer.training else batch

    def training_step(self, batch):
        return super().training_step(batch) * (1 + self.share)


class Averaging(Adapting):
    def on_train_epoch_end(self):
        with self.trainer.strategy.averaged():
            self.net[0].weight.data.mul_(0.5)
        self.losses.clear()


class Relabelling(Ordinary):
    """It writes into the rows that its loader reads."""

    def __init__(self):
        super().__init__()
        self.inputs, self.labels = blobs(24).tensors

    def train_dataloader(self):
        return DataLoader(torch.utils.data.TensorDataset(self.inputs, self.labels, torch.arange(24)), 4, shuffle=True)

    def training_step(self, batch):
        self.labels[batch[2]] = (batch[1] + 1) % 3
        return super().training_step(batch)


class Clearing(L.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.losses.clear()


class Syncing(Ordinary):
    def training_step(self, batch):
        value = batch[0].mean()
        self.log("synced", value, on_epoch=True, sync_dist=True)
        self.log("synced by epoch", float(value), on_step=False, on_epoch=True, sync_dist=True)
        self.log_dict({"synced sum": value}, sync_dist=True, reduce_fx="sum")
        self.log("synced most", value, on_epoch=True, sync_dist=True, reduce_fx="max")
        return super().training_step(batch)


def unequal_batches(agent):
    return DataLoader(unlike(agent).dataset, 2 + agent, shuffle=True)


class Pairs(Ordinary):
    def training_step(self, batch):
        return super().training_step(batch["a"]) + super().training_step(batch["b"])


class QuasiNewton(Ordinary):
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), 0.1, max_iter=3)


def unlike(agent):
    inputs, labels = blobs(20 + 4 * agent, agent).tensors
    return DataLoader(torch.utils.data.TensorDataset(inputs + 3 * agent, labels), 4, shuffle=True)


def weighted():
    return DataLoader(blobs(48), 4, sampler=WeightedRandomSampler(torch.arange(48) + 1, 48))


CASES = {
    "frozen BatchNorm": lambda: (Ordinary("plateau"), PerAgent(unlike), {"max_steps": 24}),
    "containers": lambda: (Remembering(), loader(48), {}),
    "any object": lambda: (Hoarding(), loader(48), {}),
    "metrics": lambda: (Measuring(), loader(24), {}),
    "an epoch's hook": lambda: (Adapting(), loader(24), {}),
    "collectives": lambda: (Gathering(), loader(24), {}),
    "transfer hooks": lambda: (Mixing(), loader(24), {}),
    "the average in an epoch's hook": lambda: (Averaging(), loader(24), {}),
    "rows": lambda: (Relabelling(), None, {}),
    "a callback's reset": lambda: (Remembering(), loader(24), {"callbacks": [Clearing()]}),
    "synced logs": lambda: (Syncing(), PerAgent(unequal_batches), {}),
    "hooks": lambda: (Hooked(), loader(48), {}),
    "game": lambda: (Game(), loader(), {}),
    "untracked game": lambda: (Game(), loader(), {"gossip": {"track_gradients": False}}),
    "bf16": lambda: (Game(), loader(), {"precision": "bf16-mixed", "max_steps": 4}),
    "rounds": lambda: (Ordinary(), PerAgent(unlike), {"gossip": {"gossip_every_n_steps": 3, "compression": "int8"}}),
    "accumulation": lambda: (Ordinary(), weighted(), {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1}),
    "two loaders": lambda: (Pairs(), {"a": loader(48), "b": loader(30)}, {}),
    "L-BFGS": lambda: (QuasiNewton(), loader(), {"topology": "complete", "max_steps": 2}),
    "pruning": lambda: (
        Ordinary(),
        loader(24),
        {"callbacks": [ModelPruning("l1_unstructured", amount=0.2, use_lottery_ticket_hypothesis=False)]},
    ),
    "SWA": lambda: (
        Ordinary(),
        loader(24),
        {"callbacks": [StochasticWeightAveraging(0.01, 2)], "max_steps": -1, "max_epochs": 4},
    ),
}


def outcomes(devices, cases=tuple(CASES)):
    found = {}
    for case in cases:
        torch.manual_seed(0)
        module, data, options = CASES[case]()
        fit = trainer(AGENTS, devices, **{"topology": "path", "max_steps": 8} | options)
        fit.fit(module, data, loader(13, 5, False) if isinstance(module, Ordinary) else None)
        states = {
            f"{agent} {key}": value
            for agent in range(AGENTS)
            for key, value in fit.strategy.agent_state_dict(agent).items()
        }
        counts = fit.strategy.counters() | {"steps": fit.global_step}
        found[case] = (
            states | module.state_dict() | fit.callback_metrics | {k: torch.tensor(v) for k, v in counts.items()}
        )
    return found


@pytest.fixture(scope="module")
def apart():
    return on_processes(AGENTS, outcomes, AGENTS)[0]


@pytest.mark.parametrize("case", CASES)
def test_one_process_gives_what_one_each_gives(apart, case):
    assert_alike(outcomes(1, [case])[case], apart, case)


def test_so_do_processes_with_unequal_numbers_of_agents(apart):
    for case, found in on_processes(2, outcomes, 2, ("synced logs", "hooks", "metrics", "collectives"))[0].items():
        assert_alike(found, apart, case)


def assert_alike(together, apart, case):
    logged = {key for key in together if key.startswith(("synced", "metric", "val_loss"))}  # in float32
    for keys, tolerance in (
        (together.keys() - logged, 1e-5 if case == "bf16" else 1e-8),
        (logged or ["steps"], 1e-5),
    ):
        assert distance(*({key: each[key] for key in keys} for each in (together, apart[case]))) < tolerance


def resumed(devices, path, **gossip):
    torch.manual_seed(0)
    saving = ModelCheckpoint(f"{devices}", "{step}", every_n_train_steps=5, save_top_k=-1)
    fit = trainer(AGENTS, devices, "path", gossip, max_steps=9, callbacks=[saving] * (path is None))
    fit.fit(Ordinary("step"), PerAgent(unlike), loader(13, 5, False), ckpt_path=path)
    return fit.strategy.gather_parameters()


@pytest.mark.parametrize("every", [1, 3])
def test_a_resume_is_exact(every):
    whole = resumed(1, None, gossip_every_n_steps=every)
    assert distance(resumed(1, "1/step=5.ckpt", gossip_every_n_steps=every), whole) == 0


@pytest.mark.long
@pytest.mark.parametrize("devices", [2, 3])
def test_a_checkpoint_moves_between_layouts(devices):
    whole = resumed(1, None)
    assert distance(on_processes(devices, resumed, devices, "1/step=5.ckpt")[0], whole) < 1e-8
    on_processes(devices, resumed, devices, None)
    assert distance(resumed(1, f"{devices}/step=5.ckpt"), whole) < 1e-8


class Faulty(Ordinary):
    def __init__(self, fault):
        super().__init__()
        self.fault, self.total = fault, 0.0
        self.numbers = (number for number in range(3)) if fault == "generates" else None

    def training_step(self, batch):
        loss, last = super().training_step(batch), batch[0].mean() > 5
        if self.fault == "raises" and last:
            raise KeyError("the last agent's")
        if self.fault == "gathers":
            self.trainer.strategy.gather_parameters()
        self.total += loss.item()
        return loss * (torch.nan if self.fault == "diverges" and last else 1)

    def configure_callbacks(self):
        def edit(trainer, module):
            if module.fault == "edits":
                module.net[0].weight.data.zero_()
            if module.fault == "halves":
                module.total /= 2

        return LambdaCallback(on_train_epoch_end=edit)


class Choosy(Game):
    def training_step(self, batch):
        if batch[0].mean() < 5:
            super().training_step(batch)


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: Faulty("raises"), KeyError, "the last agent's"),
        (lambda: Faulty("gathers"), ValueError, "cannot hold this collective"),
        (lambda: Faulty("generates"), ValueError, "own copy of `numbers`"),
        (lambda: Faulty("halves"), ValueError, "`total` differs between the agents"),
        (lambda: Faulty("edits"), ValueError, "A hook changed `net.0.weight`"),
        (lambda: Faulty("diverges"), DivergenceError, "gent 2"),
        (Choosy, RuntimeError, "same optimizers"),
    ],
)
def test_what_cannot_work_is_named_and_leaves_no_thread(make, kind, message):
    before = set(threading.enumerate())
    with pytest.raises(kind, match=message):
        trainer(AGENTS, max_steps=20).fit(make(), PerAgent(unlike))
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()
