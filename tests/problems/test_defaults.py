"""A ready problem with no `optimizer`."""

import math

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, PerAgent, problems
from tests.support.training import blobs, distance, loader, network, trainer


class Steps(L.Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, *args):
        self.seen.append([group["lr"] for group in trainer.optimizers[0].param_groups])
        trainer.should_stop = len(self.seen) == 14 and trainer.max_epochs == -1


@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({"max_steps": 10}, 10),
        ({"max_epochs": 2}, 14),
        ({"max_epochs": 2, "accumulate_grad_batches": 2}, 8),
        ({"max_epochs": -1}, math.inf),
    ],
)
def test_the_primal_step_follows_a_cosine_if_the_length_is_known(options, length):
    steps, problem = Steps(), problems.FairClassification(network(), num_groups=3)
    trainer(callbacks=[steps], **options).fit(problem, loader())
    assert isinstance(problem.trainer.optimizers[0], AdaptiveVRLM) and len(steps.seen) == min(length, 14)
    primal, dual = zip(*steps.seen, strict=True)
    cosine = [0.01 + 0.99 * (1 + math.cos(math.pi * step / length)) / 2 for step in range(len(primal))]
    assert [lr / primal[0] for lr in primal] == pytest.approx(cosine) and len(set(dual)) == 1


def test_the_default_resumes_exactly():
    whole, resumed = (problems.SparseDRO(network(), num_samples=110) for _ in range(2))
    saving = ModelCheckpoint(".", "{step}", every_n_train_steps=5, save_top_k=-1)
    trainer(max_steps=12, callbacks=[saving]).fit(whole, loader())
    trainer(max_steps=12).fit(resumed, loader(), ckpt_path="step=5.ckpt")
    assert distance(whole.state_dict(), resumed.state_dict()) == 0


def test_one_class_per_agent_ends_near_the_central_optimum():
    inputs, labels = (tensor.double() if tensor.ndim == 2 else tensor for tensor in blobs(90).tensors)
    inputs = inputs[:, :3] * torch.tensor([1.0, 0.5, 0.2]) + torch.randn(90, 3, dtype=torch.float64)
    problem = problems.FairClassification(torch.nn.Linear(3, 3), num_groups=3, l1=0.01)
    data = PerAgent(lambda agent: DataLoader(TensorDataset(inputs[labels == agent], labels[labels == agent]), 30))
    trainer(3, topology="path", max_steps=1200).fit(problem, data)

    cp = pytest.importorskip("cvxpy")
    weights, level = cp.Variable((4, 3)), cp.Variable()
    logits = torch.nn.functional.pad(inputs, (0, 1), value=1).numpy() @ weights
    losses = cp.hstack([cp.sum(cp.log_sum_exp(logits[k::3], axis=1) - logits[k::3, k]) / 30 for k in range(3)])
    worst = level + cp.sum_squares(cp.pos(losses - level)) / 0.2
    optimum = cp.Problem(cp.Minimize(worst + 0.01 * cp.sum(cp.abs(weights)))).solve("CLARABEL")
    assert problem.diagnostics()["train/primal_objective"] == pytest.approx(optimum, abs=1e-4)
    assert (problem.model.weight.T - torch.tensor(weights.value[:3])).abs().max() < 1e-3


def test_a_count_in_the_optimizer_s_place_or_none_at_all_is_explained():
    with pytest.raises(TypeError, match="as in `num_groups=4`"):
        problems.GroupDRO(network(), 4)
    with pytest.raises(TypeError, match="num_samples"):
        problems.CVaR(network(), alpha=0.1)
