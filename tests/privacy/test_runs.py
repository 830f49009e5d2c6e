"""Whole private runs: what their processes send, their budget across faults, and their refusals."""

import json
import shutil
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

from lightning_vrlm import GTDA, SPIDER, STORM, VRLM, AdaptiveVRLM, MinimaxModule, PerAgent, Privacy, problems, prox
from lightning_vrlm.privacy.account import Account
from lightning_vrlm.transport.process_group import ProcessGroup
from tests.privacy.test_mechanism import Plain, private
from tests.support.privacy import Still, fixed_secrets
from tests.support.processes import on_processes, rank
from tests.support.training import Fair, blobs, loader, trainer

BUDGET = Privacy(4, 1e-5)


class Scored(Plain):
    def __init__(self):
        super().__init__(nn.Linear(5, 3))
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=3)

    def validation_step(self, batch):
        self.accuracy(self.net(batch[0]), batch[1])
        self.log_dict({"accuracy": self.accuracy, "mean": batch[0].mean()}, sync_dist=True)
        self.last = batch[0].mean()

    def on_validation_epoch_end(self):
        self.log("last", self.all_gather(self.last).mean(), sync_dist=True)


def everything_sent(kind, other_rows, privacy):
    """With each release replaced by a constant, nothing else that is sent may depend on the rows."""
    sent, counts = [], iter(range(10**6))

    def noting(method):
        def call(self, *arguments, **options):
            given = arguments[0].values() if isinstance(arguments[0], dict) else arguments[:1]
            if method.__name__ != "broadcast_" or arguments[1] == rank():
                sent.extend(each.clone() for each in given)
            return method(self, *arguments, **options)

        return call

    size = Account.size
    with fixed_secrets(rank(), count=False), pytest.MonkeyPatch.context() as patch:
        for name in ("all_reduce_", "all_gather", "broadcast_", "exchange", "post", "send"):
            if hasattr(ProcessGroup, name):
                patch.setattr(ProcessGroup, name, noting(getattr(ProcessGroup, name)))
        patch.setattr("lightning_vrlm.transport.shared_memory.own_address", lambda: None)
        patch.setattr(Account, "size", lambda self, rows, batch_size: size(self, 90, batch_size))
        patch.setattr(Account, "sums", lambda self, name, exact: (torch.full(exact.shape, 30.0).double(), 1.0))
        mean = Account.mean
        patch.setattr(
            Account, "mean", lambda self, total, *rest: mean(self, torch.full_like(total, next(counts)), *rest)
        )
        L.seed_everything(0, verbose=False)
        module = Scored() if kind == "ordinary" else problems.FairClassification(nn.Linear(5, 3), num_groups=3)
        rows = blobs(97, seed=5) if other_rows and rank() else blobs(90)
        links = {"privacy": privacy, "sync_every_n_steps": 2, "compression": "int8", "gossip_every_n_steps": 2}
        options = {"max_steps": 6, "val_check_interval": 3, "check_val_every_n_epoch": None, "log_every_n_steps": 1}
        run = trainer(2, 2, gossip=links, **options)
        run.fit(module, PerAgent(lambda _: DataLoader(rows, 10)), PerAgent(lambda _: DataLoader(rows, 10)))
        run.save_checkpoint("run.ckpt")
        run.strategy.barrier()
        shutil.rmtree("privacy", ignore_errors=True) if not rank() else None
        run.strategy.barrier()
    return [each.flatten().view(torch.uint8).tolist() for each in sent], dict(run.callback_metrics)


def compared_runs():
    cases = [("groups", BUDGET), ("ordinary", BUDGET), ("groups", None)]
    return [[everything_sent(kind, other, privacy) for other in (False, True)] for kind, privacy in cases]


def failing():
    def make(agent):
        raise ValueError(f"row {agent} holds Ada Lovelace") if agent else None

    with pytest.raises(ValueError) as caught:
        trainer(2, 2, gossip={"privacy": BUDGET}, max_steps=1).fit(
            Still(nn.Linear(5, 3)), PerAgent(lambda agent: make(agent) if agent else loader())
        )
    return str(caught.value)


def both():
    return compared_runs(), failing()


def test_nothing_but_the_releases_depends_on_the_rows():
    (first, first_error), (second, second_error) = on_processes(2, both)
    for ((sent, scores), (other_sent, other_scores)), private_run in zip(second, (True, True, False), strict=True):
        assert len(sent) > 30 and (sent == other_sent) == private_run
        assert scores and scores != other_scores  # The process does get its own.
    assert all(one[1] == other[1] for one, other in first[:2])
    assert "Lovelace" in second_error and "Lovelace" not in first_error and "agent 1" in first_error


def ledger_steps():
    return [path.read_text().count('"step"') for path in sorted(Path("privacy").glob("*/*.jsonl"))]


class Kill(L.Callback):
    def on_train_batch_end(self, run, *_):
        if run.global_step == 13:
            raise KeyError


def test_replayed_steps_stay_paid_for_and_the_run_stops_when_the_budget_is_spent():
    def fit(privacy=BUDGET, batch_size=20, callbacks=(), **options):
        saving = ModelCheckpoint("saved", every_n_train_steps=10, save_last=True, enable_version_counter=False)
        run = private(privacy, 2, max_steps=20, callbacks=[saving, *callbacks])
        run.fit(problems.FairClassification(nn.Linear(5, 3), num_groups=3), loader(400, batch_size), **options)
        return run

    with pytest.raises(KeyError):
        fit(callbacks=[Kill()])
    resume = {"ckpt_path": "saved/last.ckpt"}
    for options, message in [
        ({"privacy": None}, "one step without it"),
        ({"privacy": Privacy(9, 1e-5)}, "has begun with ε = 4"),
        ({"batch_size": 50}, "fixed for batches of 20"),
        ({"privacy": Privacy(4, 1e-5, ledger="empty")}, "is missing, or older"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**options, **resume)
    with next(Path("privacy").glob("*/*.jsonl")).open("a") as file:
        file.write('{"kind": "st')  # as a kill leaves it
    with pytest.warns(UserWarning, match="lasts until step 17, so the run ends there and not at 20"):
        run = fit(**resume)
    assert (run.global_step, ledger_steps()) == (17, [20, 20]) and 3.95 < run.strategy.privacy_spent()["epsilon"] <= 4
    with pytest.warns(UserWarning, match="lasts until step 17"):
        run = fit(**resume)
    assert (run.global_step, ledger_steps()) == (17, [20, 20]) and 3.95 < run.strategy.privacy_spent()["epsilon"] <= 4
    kinds = [json.loads(line)["kind"] for line in next(Path("privacy").glob("*/*.jsonl")).read_text().splitlines()]
    assert kinds[:4] == ["size", "sums", "plan", "step"] and set(kinds[4:]) == {"step"}


def test_a_checkpoint_without_privacy_is_not_resumed_with_it():
    run = private(None, 2, max_steps=1)
    run.fit(Still(nn.Linear(5, 3)), loader())
    run.save_checkpoint("open.ckpt")
    with pytest.raises(ValueError, match="trained without privacy"):
        private(BUDGET, 2, max_steps=2).fit(Still(nn.Linear(5, 3)), loader(), ckpt_path="open.ckpt")


class Stream(IterableDataset):
    def __iter__(self):
        return iter(blobs())


class Weights(MinimaxModule):
    def __init__(self, size=3, method=AdaptiveVRLM):
        super().__init__()
        self.net, self.y, self.method = nn.Linear(5, 3), nn.Parameter(torch.full((size,), 1 / size)), method

    def objective(self, batch):
        slots = batch[1] if len(self.y) == 3 else self.sample_indices
        return 3 * (self.y[slots] * F.cross_entropy(self.net(batch[0]), batch[1], reduction="none")).mean()

    def configure_optimizers(self):
        return self.method(self.net.parameters(), [self.y], dual_prox=prox.Simplex())


class Passing(Weights):
    def prepare_objective(self):
        self.mean = next(self.local_batches())[0].mean()


class Manual(Plain):
    automatic_optimization = False


def coupled(loss):
    return lambda: Still(nn.Linear(5, 3), loss)


def stepping(kind, **options):
    return lambda: Weights(method=partial(kind, lr_primal=0.1, lr_dual=0.1, **options))


def centred(samples):
    inputs, labels = torch.utils.data.default_collate(samples)
    return inputs - inputs.mean(0), labels


REFUSED = {
    "BatchNorm": (Fair, None, {}, "BatchNorm `net.1` mixes"),
    "spectral norm": (lambda: Still(nn.utils.spectral_norm(nn.Linear(5, 3))), None, {}, "writes into `net.weight_u`"),
    "max_norm": (
        lambda: Still(nn.Sequential(nn.Embedding(9, 3, max_norm=99), nn.Flatten())),
        lambda: DataLoader(TensorDataset(torch.ones(9, 1).long(), torch.ones(9).long()), 4),
        {},
        "writes into `net.0.weight`",
    ),
    "class weights": (
        coupled(nn.CrossEntropyLoss(torch.tensor([1.0, 9, 1]))),
        lambda: DataLoader(TensorDataset(*blobs()[::3]), 4),
        {},
        "class weights",
    ),
    "pairs": (coupled(lambda out, _: (out[:, None] - out).square().mean()), None, {}, "mean over the batch's rows"),
    "a sum": (coupled(partial(F.cross_entropy, reduction="sum")), None, {}, "mean over the batch's rows"),
    "collate": (Weights, lambda: loader(collate_fn=centred), {}, "mean over the batch's rows"),
    "squeeze": (coupled(lambda out, y: F.cross_entropy(out.squeeze()[:, :], y)), None, {}, "name the axis"),
    "row weights": (lambda: Weights(110), None, {}, "no weight for each row"),
    "row indices": (lambda: Weights(200), None, {}, "no weight for each row"),
    "CVaR": (lambda: problems.CVaR(nn.Linear(5, 3), num_samples=110, alpha=0.1), None, {}, "no weight for each row"),
    "a pass": (Passing, None, {}, "no exact pass"),
    "SPIDER": (stepping(VRLM, estimator=SPIDER(5, 2), mix_dual=True), None, {}, "exact passes or several"),
    "exact start": (stepping(VRLM, estimator=STORM(0.1, None), mix_dual=True), None, {}, "exact passes or several"),
    "ascent": (stepping(GTDA, batches=1), None, {}, "exact passes or several"),
    "stream": (Weights, lambda: DataLoader(Stream(), 4), {}, "reads a stream"),
    "sampler": (Weights, lambda: DataLoader(blobs(), 4, sampler=WeightedRandomSampler([1] * 110, 9)), {}, "sampler"),
    "NaN": (Weights, lambda: DataLoader(TensorDataset(blobs()[:][0].log(), blobs()[:][1]), 4), {}, "holds a NaN"),
    "monitor": (Weights, None, {"callbacks": [EarlyStopping("val_loss")]}, "may act on `val_loss`"),
    "accumulation": (Weights, None, {"accumulate_grad_batches": 2}, "Multiply the batch size"),
    "no end": (Weights, None, {"max_steps": -1, "max_epochs": -1}, "follows from the run's length"),
    "manual": (lambda: Manual(nn.Linear(5, 3)), None, {}, "must return its loss"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_has_no_sound_meaning_is_refused_before_the_first_step(case):
    module, data, options, message = REFUSED[case]
    run = private(Privacy(4, 1e-5, public_sizes=True), **{"max_steps": 3, **options})
    with pytest.raises((ValueError, TypeError), match=message):
        run.fit(module(), (data or loader)())
    assert not any(ledger_steps())


@pytest.mark.parametrize("arguments", [(0, 1e-5), (1, 0), (1, 0.5), ("1", 1e-5), (float("nan"), 1e-5), (1, 1e-5, -1)])
def test_a_bad_budget_is_refused(arguments):
    with pytest.raises(ValueError, match="Privacy's"):
        Privacy(*arguments)


@pytest.mark.parametrize(
    ("module", "links"),
    [
        (Weights, {"compression": "int4", "gossip_every_n_steps": 4}),
        (stepping(VRLM, estimator=STORM(0.3, 5), mix_dual=True), {}),
        (lambda: problems.GroupDRO(nn.Sequential(nn.Dropout(0.1), nn.Linear(5, 3)), num_groups=3, group="agent"), {}),
        (
            lambda: problems.GroupDRO(
                nn.Linear(5, 3),
                group_names="ab",
                class_names="xyz",
                weights="robust",
                group=lambda b: (b[0][:, 4] > 0).long(),
            ),
            {},
        ),
    ],
)
def test_it_learns(module, links):
    module, (inputs, labels) = module(), blobs(1800).tensors
    run = trainer(3, gossip={"privacy": Privacy(4, 1e-5, public_sizes=True), **links}, max_steps=80)
    with fixed_secrets():
        run.fit(module, loader(1800, 600))
    net = getattr(module, "net", None) or module.model
    assert (net.eval()(inputs.double()).argmax(1) == labels).double().mean() > 0.83  # The best is 86.6%.


def test_fair_classification_lifts_the_rare_class():
    rows = TensorDataset(*blobs(6000)[(torch.arange(6000) % 3 > 0) | (torch.arange(6000) % 24 == 0)])
    worst, (inputs, labels) = [], blobs(3000, seed=1).tensors
    for weights in ("size", "worst"):
        problem = problems.GroupDRO(nn.Linear(5, 3), num_groups=3, group="label", weights=weights)
        with fixed_secrets():
            private(Privacy(2, 1e-5, public_sizes=True), 2, max_steps=100).fit(problem, DataLoader(rows, 400))
        worst.append((labels.bincount((problem.model(inputs.double()).argmax(1) == labels).double()) / 1000).min())
    assert worst[1] > max(worst[0] + 0.1, 0.7)
