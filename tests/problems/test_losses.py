"""The ready problems on labels, samplers and Trainers as people bring them."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset, WeightedRandomSampler, default_collate

from lightning_vrlm import DivergenceError, PerAgent
from lightning_vrlm.problems import FairClassification, GroupDRO
from lightning_vrlm.problems.losses import cross_entropy, per_sample
from tests.problems.test_objectives import Averaging
from tests.support.processes import on_processes
from tests.support.training import blobs, loader, trainer

MSE = nn.MSELoss(reduction="none")


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32, torch.bool])
@pytest.mark.parametrize(("outputs", "targets"), [((4,), (4,)), ((4, 1), (4,)), ((4,), (4, 1)), ((4, 1), (4, 1))])
def test_one_output_meets_its_own_target_in_any_shape(outputs, targets, dtype):
    logits, labels = torch.randn(4), torch.tensor([0.0, 1, 1, 0])
    found = per_sample(cross_entropy, logits.view(outputs), labels.view(targets).to(dtype))
    torch.testing.assert_close(found, F.softplus(logits * (1 - 2 * labels)))
    torch.testing.assert_close(per_sample(MSE, logits.view(outputs), labels.view(targets)), (logits - labels) ** 2)


@pytest.mark.parametrize("padding", [-100, 0])
def test_padding_does_not_dilute_a_loss(padding):
    logits, labels = torch.randn(2, 3, 5), torch.tensor([[1, 2, padding, padding, padding], [2, 1, 1, 2, 2]])
    loss = nn.CrossEntropyLoss(reduction="none", ignore_index=0) if padding == 0 else cross_entropy
    expected = [F.cross_entropy(logits[[k]], labels[[k]], ignore_index=padding) for k in (0, 1)]
    torch.testing.assert_close(per_sample(loss, logits, labels), torch.stack(expected))


def test_samples_without_a_label_count_nowhere():
    inputs, labels = blobs(24).tensors
    whole = TensorDataset(inputs, labels.masked_fill(torch.arange(24) >= 16, -100), torch.arange(24) % 2)
    results = []
    for data in (whole, TensorDataset(*whole[:16])):
        torch.manual_seed(0)
        problem = GroupDRO(nn.Linear(5, 3), partial(Averaging, lr_primal=0, lr_dual=0), num_groups=2)
        fit = trainer(2, max_epochs=1)
        fit.fit(problem, DataLoader(data, 4), DataLoader(data, 4))
        scores = {key: float(value) for key, value in fit.callback_metrics.items() if "batch" not in key}
        gradient = fit.optimizers[0].iterates.total.mean(0) / fit.global_step
        results.append({**scores, "train/objective": 0, **dict(enumerate(gradient.tolist()))})
    assert results[0] == pytest.approx(results[1])


def test_targets_that_the_default_loss_would_misread():
    inputs, groups = torch.randn(8, 2), torch.arange(8) % 2

    def fit(outputs, targets):
        data = DataLoader(TensorDataset(inputs, targets, groups), 4)
        trainer(2, max_steps=1).fit(GroupDRO(nn.Linear(2, outputs), num_groups=2), data)

    for outputs, targets in ((1, 3 * inputs[:, :1]), (2, inputs), (1, groups + 1)):
        with pytest.raises(ValueError, match="MSELoss"):
            fit(outputs, targets)
    with pytest.raises(ValueError, match="BCEWithLogitsLoss"):
        fit(2, torch.ones(8, 2))


def constant_losses(*counts):
    """With a model that gives 0, group g's loss is (g + 1)², and the others' is 0."""
    groups = torch.repeat_interleave(torch.tensor(counts))
    return TensorDataset(torch.zeros(len(groups), 1), groups + 1.0, groups)


def standing_still():
    return GroupDRO(
        nn.Linear(1, 1, bias=False), partial(Averaging, lr_primal=0, lr_dual=0), num_groups=2, loss=MSE, mu=1e-9
    )


def test_a_weighted_sampler_s_chances_are_corrected_for():
    def balanced(agent):
        data = constant_losses(*[(36, 4), (5, 15)][agent])
        data.tensors[1].mul_(1 + agent)
        return DataLoader(data, 500, sampler=WeightedRandomSampler(1 / data[:][2].bincount()[data[:][2]], 1000))

    problem, fit = standing_still(), trainer(2, max_steps=20)
    fit.fit(problem, PerAgent(balanced))
    means = [(36 * 1 + 5 * 4) / 41, (4 * 4 + 15 * 16) / 19]
    assert problem.slot_sizes.tolist() == [41, 19]
    assert (fit.optimizers[0].iterates.total.mean(0)[1:] / 20).tolist() == pytest.approx(means, rel=0.03)
    assert problem.diagnostics()["train/primal_objective"] == pytest.approx(means[1])


def test_a_sampler_of_unknown_chances_is_refused():
    class Own(RandomSampler):
        pass

    data = constant_losses(300, 300)
    with pytest.raises(ValueError, match="sizes differ from one pass"):
        trainer(1, max_steps=1).fit(standing_still(), DataLoader(data, 50, sampler=Own(data, replacement=True)))


def test_reloaded_data_is_counted_again():
    class Growing(GroupDRO):
        def train_dataloader(self):
            return DataLoader(constant_losses(4, 4 + 8 * self.current_epoch), 2)

    problem = Growing(
        nn.Linear(1, 1, bias=False), partial(Averaging, lr_primal=0, lr_dual=0), num_groups=2, loss=MSE, mu=1e-9
    )
    fit = trainer(2, max_epochs=2, reload_dataloaders_every_n_epochs=1)
    fit.fit(problem)
    assert (fit.optimizers[0].iterates.total.mean(0)[1:] / fit.global_step).tolist() == pytest.approx([1, 4])


def test_predict_takes_tuples():
    problem = FairClassification(nn.Linear(5, 3), num_groups=3)
    data = DataLoader(blobs(4), 4, collate_fn=lambda samples: tuple(default_collate(samples)))
    (found,) = trainer(2, precision="32-true").predict(problem, data)
    torch.testing.assert_close(found, problem.model(blobs(4).tensors[0]))


def under_ddp():
    torch.manual_seed(0)
    problem = FairClassification(nn.Linear(5, 3), num_groups=3)
    return trainer(strategy="ddp", devices=2).test(problem, loader(shuffle=False), verbose=False)[0]


def test_plain_ddp_reports_the_pooled_scores():
    problem = FairClassification(nn.Linear(5, 3), num_groups=3)
    (expected,) = trainer(strategy="auto").test(problem, loader(shuffle=False), verbose=False)
    assert on_processes(2, under_ddp) == [pytest.approx(expected)] * 2


@pytest.mark.parametrize("model", [lambda: nn.Linear(5, 3), lambda: nn.Sequential(nn.LayerNorm(5), nn.Linear(5, 3))])
def test_one_agent_s_faulty_data_is_laid_at_its_door(model):
    def fit(spoil):
        data = [TensorDataset(spoil(blobs(12)[:][0]) if i == 2 else blobs(12)[:][0], blobs(12)[:][1]) for i in range(4)]
        trainer(4, max_steps=9).fit(
            FairClassification(model(), num_groups=3), PerAgent(lambda i: DataLoader(data[i], 4))
        )

    with pytest.raises(DivergenceError, match=r"at step 3, on agent 2\..*The data of agent 2 holds a NaN"):
        fit(lambda inputs: inputs.index_fill(0, torch.tensor(9), torch.nan))
    with pytest.raises(RuntimeError, match=r"agent 2, whose batch has shapes \[\(4, 6\)"):
        fit(lambda inputs: F.pad(inputs, (0, 1)))


def diagnose_with_a_precision():
    torch.backends.cudnn.conv.fp32_precision = "ieee"
    problem = FairClassification(nn.Linear(5, 3), num_groups=3)
    trainer(2, 2, max_steps=1).fit(problem, loader())
    return problem.diagnostics()["stationarity"] > 0 and torch.backends.cudnn.enabled


def test_the_diagnostics_run_after_a_precision_has_been_set():
    assert all(on_processes(2, diagnose_with_a_precision))  # It cannot be unset, so not in this process.


@pytest.mark.parametrize(
    "loss",
    [lambda o, t: (o[..., 0] - t) ** 2, lambda o, t: (o.squeeze(2) - t) ** 2, MSE],
    ids=["index", "squeeze", "MSE"],
)
def test_an_own_loss_may_expect_the_last_axis(loss):
    outputs, targets = torch.randn(4, 4, 1), torch.randn(4, 4)
    torch.testing.assert_close(per_sample(loss, outputs, targets), (outputs[..., 0] - targets).square().mean(1))


@pytest.mark.parametrize("loss", [lambda o, t: (o - t[:, 0]) ** 2, lambda o, t: (o - t) ** 2])
def test_an_own_loss_meets_a_column_of_targets(loss):
    outputs, targets = torch.randn(4), torch.randn(4, 1)
    torch.testing.assert_close(per_sample(loss, outputs, targets), (outputs - targets[:, 0]).square())
