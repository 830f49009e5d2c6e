"""Work that could spend more than it pays for, or give away a number of rows."""

import copy
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector as vector
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR
from torch.utils.data import DataLoader

from lightning_vrlm import PerAgent, Privacy
from lightning_vrlm.consortium.sites import spending
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.privacy.ledger import Ledger
from tests.privacy.test_mechanism import Plain, private
from tests.support.privacy import fixed_secrets
from tests.support.processes import on_processes, rank
from tests.support.threads import on_teams
from tests.support.training import blobs, loader, trainer

BUDGET = Privacy(4, 1e-5, ledger="ledgers")


def spent():
    return "".join(path.read_text() for path in Path().glob("ledgers/*.jsonl"))


class Twice(torch.optim.SGD):
    def step(self, closure):
        closure()
        return super().step(closure)


def test_a_sample_is_released_once():
    module = Plain(nn.Linear(5, 3))
    module.configure_optimizers = lambda: Twice(module.parameters(), 0.1)
    with pytest.raises(ValueError, match=r"same rows.*closure once"):
        private(BUDGET, max_steps=5).fit(module, loader(400, 20))
    assert spent().count('"step"') == 1


class Reader(Plain):
    def __init__(self, by_token=False):
        super().__init__(nn.Sequential(nn.Embedding(12, 3), nn.Linear(3, 2)))
        self.by_token = by_token

    def training_step(self, batch, batch_idx=0):
        scores = self.net(batch["texts"])
        if self.by_token:
            labels = torch.where(batch["texts"] > 0, batch["labels"][:, None], -100)
            return F.cross_entropy(scores.transpose(1, 2), labels)
        return F.cross_entropy(scores.mean(1), batch["labels"])


def pad(rows):
    texts, labels = zip(*rows, strict=True)
    return {"texts": nn.utils.rnn.pad_sequence(texts, batch_first=True), "labels": torch.tensor(labels)}


def test_padded_texts_train_each_without_its_padding():
    rows, module = [(torch.randint(1, 12, (3 + row % 5,)), row % 2) for row in range(30)], Reader().double()
    start, expected = copy.deepcopy(module), 0
    for row in rows:
        gradient = vector(torch.autograd.grad(start.training_step(pad([row])), list(start.parameters())))
        expected -= gradient / gradient.norm().clamp(min=1) / len(rows)
    with fixed_secrets(noise=False, count=False):
        private(Privacy(4, 1e-5), max_steps=1).fit(module, DataLoader(rows, 30, collate_fn=pad))
    torch.testing.assert_close(vector(module.parameters()) - vector(start.parameters()), expected)
    with pytest.raises(ValueError, match="mean over tokens"):
        private(Privacy(4, 1e-5), max_steps=1).fit(Reader(by_token=True), DataLoader(rows, 30, collate_fn=pad))


class Scheduled(Plain):
    def __init__(self, schedule):
        super().__init__(nn.Linear(5, 3))
        self.schedule = schedule

    def configure_optimizers(self):
        sgd = super().configure_optimizers()
        return [sgd], [{"scheduler": self.schedule(sgd, self.trainer), "interval": "step"}]


def test_a_schedule_from_the_loader_s_length_is_refused_before_anything_is_spent(monkeypatch):
    rows = loader(200, 20)
    monkeypatch.setattr("lightning_vrlm.privacy.secret.discrete_laplace", lambda scale: 25)
    fixed = Scheduled(lambda sgd, _: OneCycleLR(sgd, 0.1, epochs=2, steps_per_epoch=len(rows)))
    with pytest.raises(ValueError, match="estimated_stepping_batches"):
        private(BUDGET, max_epochs=2).fit(fixed, rows)
    assert not spent()
    (run := private(Privacy(4, 1e-5, public_sizes=True), max_epochs=2)).fit(fixed, rows)
    assert run.global_step == 20
    fitting = Scheduled(lambda sgd, own: OneCycleLR(sgd, 0.1, total_steps=own.estimated_stepping_batches))
    (run := private(BUDGET, max_epochs=2)).fit(fitting, rows)
    assert run.global_step == 24


def refusals():
    rows, found = 211 + 100 * rank(), []
    by_rows = Scheduled(lambda sgd, _: LambdaLR(sgd, lambda step: 1 - step / rows))
    for module, batch_size, steps in ((by_rows, 20, 5), (Plain(nn.Linear(5, 3)), rows, 5), (by_rows, 20, rows)):
        with pytest.raises(ValueError) as caught:
            run = trainer(2, 2, gossip={"privacy": BUDGET}, max_steps=steps)
            run.fit(module, PerAgent(lambda _, size=batch_size: DataLoader(blobs(rows), size)))
        found.append(str(caught.value))
    return found


def test_a_setting_that_follows_from_the_rows_is_refused_and_stays():
    (schedule, batches, steps), at_the_other = on_processes(2, refusals)
    assert "`lr_lambda` of scheduler 0" in schedule and "one `batch_size`" in batches and "`max_steps`" in steps
    assert "211" in steps and "311" not in steps and "311" in at_the_other[2] and not spent()


def test_a_site_from_a_backup_pays_for_the_steps_that_the_others_saw():
    names = ["a", "b", "c"]
    for name in names:
        Path(name, "privacy").mkdir(parents=True)

    def ledger(name):
        return Ledger(Path(name, "privacy", spending.FILE))

    def meet(members, steps, attended=True):
        def site(team):
            spending.reconcile(SiteRecord.load(Path(name := members[team.placement.rank])), members, attended, team)
            own = ledger(name)
            for kind in ["size", "plan"] * (not own.plan) + ["step"] * steps:
                own.add(kind, epsilon=0)

        on_teams(len(members), site)

    meet(names, 10, attended=False)
    backup = {path: path.read_bytes() for path in Path("c").rglob("*.json*")}
    meet(names, 7)
    meet(names[:2], 30)
    for path, content in backup.items():
        path.write_bytes(content)
    meet(names, 0)
    assert [ledger(name).steps for name in names] == [47, 47, 17]
    ledger("c").path.unlink()
    with pytest.raises(ValueError, match="is gone or older"):
        meet(names, 0)
