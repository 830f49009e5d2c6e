"""What cannot work is refused on every process, before any update, with the way out."""

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader, Subset

from lightning_vrlm import STORM, VRLM, GossipStrategy, PerAgent
from tests.support.processes import on_processes, rank
from tests.support.training import Fair, Ordinary, blobs, loader, trainer


class Faulty(Fair):
    """The fault is on the second process alone."""

    def __init__(self, fault):
        super().__init__(lr={"negative": -1, "step": 0.01}.get(fault, 0.05) if rank() else 0.05)
        self.fault, self.updates = fault if rank() else None, 0
        self.extra = nn.Parameter(torch.zeros(3 if self.fault == "shape" else 2), self.fault == "neither")

    def objective(self, batch):
        result = super().objective(batch)["objective"]
        return {"vector": result.expand(2), "detached": result.detach(), "key": {"loss": result}}.get(
            self.fault, result
        )

    def configure_optimizers(self):
        if self.fault == "both":
            return VRLM(self.parameters(), self.y, lr_primal=0.1, lr_dual=0.1, estimator=STORM(0.1))
        self.method = "dposg" if self.fault == "method" else self.method
        method = super().configure_optimizers()
        method.param_groups[0]["prox"].weight *= 1 + (self.fault == "prox")
        return method

    def shared_settings(self):
        return {"mu": 1 + (self.fault == "mu")}

    def on_train_batch_end(self, *args):
        self.updates += 1


def shard(agent):
    return DataLoader(Subset(blobs(), range(0 if agent == 3 else 8)), 4)


def failing(agent):
    if agent == 3:
        raise FileNotFoundError("site3.csv")
    return loader()


FAULTS = {
    "matrix": "disagree on the mixing matrix",
    "agents": "disagree on the number of agents",
    "shape": "disagree on the shape of `extra`",
    "method": "disagree on the method",
    "step": "disagree on `lr` of parameter group 0 (`lr_primal`): process 0 has 0.05, and process 1 has 0.01",
    "mu": "disagree on `mu`",
    "prox": "disagree on the prox of parameter group 0",
    "epochs": "disagree on `max_epochs`",
    "empty": "shard of agent 3 is empty",
    "missing": "site3.csv",
    "few": "fewer agents (1) than processes (2)",
    "both": "in both `primal` and `dual`",
    "neither": "['extra'] are in neither",
    "vector": "for agent 2 'objective' is a tensor of shape (2,)",
    "detached": "any trainable parameter",
    "key": "a dict with the keys ['loss']",
    "negative": "`lr_primal` must be a finite number of 0 or more",
    "checkpoint": "absent.ckpt",
    "ddp": "GossipStrategy",
}


def try_every_fault():
    outcomes = {}
    for fault in FAULTS:
        options = {
            "matrix": {"topology": "star" if rank() else "ring"},
            "agents": {"agents": 4 - 3 * rank()},
            "epochs": {"max_epochs": 5 + rank()},
            "few": {"agents": 1},
            "ddp": {"strategy": "ddp"},
        }.get(fault, {})
        module, data = Faulty(fault), {"empty": PerAgent(shard), "missing": PerAgent(failing)}.get(fault, loader())
        with pytest.raises((ValueError, TypeError, FileNotFoundError)) as caught:
            path = "absent.ckpt" if fault == "checkpoint" else None
            trainer(devices=2, max_steps=2, **options).fit(module, data, ckpt_path=path)
        outcomes[fault] = str(caught.value), module.updates
    return outcomes


@pytest.fixture(scope="module")
def outcomes():
    return on_processes(2, try_every_fault)


@pytest.mark.parametrize("fault", FAULTS)
def test_every_process_names_the_cause(outcomes, fault):
    for outcome in outcomes:
        message, updates = outcome[fault]
        assert FAULTS[fault] in message and updates == 0


def test_a_hook_that_would_never_be_called():
    class Warming(Fair):
        def optimizer_step(self, *args, **options):
            super().optimizer_step(*args, **options)

    with pytest.raises(ValueError, match="`optimizer_step` would never be called"):
        trainer(max_steps=1).fit(Warming(), loader())


def test_a_gradient_scaler():
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer(max_steps=1, precision=None, plugins=[plugin]).fit(Fair(), loader())


def test_the_wrong_kind_of_optimizer():
    minimax, ordinary = Fair(), Ordinary()
    minimax.configure_optimizers, ordinary.configure_optimizers = (
        ordinary.configure_optimizers,
        Fair().configure_optimizers,
    )
    with pytest.raises(TypeError, match="must return one method"):
        trainer(max_steps=1).fit(minimax, loader())
    with pytest.raises(TypeError, match="Subclass `MinimaxModule`"):
        trainer(1, max_steps=1).fit(ordinary, loader())


def test_the_printed_method_needs_its_multiplier_step_with_several_agents():
    module = Fair()
    module.configure_optimizers = lambda: VRLM(
        module.net.parameters(), module.y, lr_primal=0, lr_dual=0, estimator=STORM(1)
    )
    trainer(1, max_steps=1).fit(module, loader())
    with pytest.raises(ValueError, match="`mix_dual=True`, which picks it"):
        trainer(2, max_steps=1).fit(module, loader())


@pytest.mark.parametrize(
    "options",
    [
        {"start_method": "forkserver"},
        {"agents": 0},
        {"gossip_rounds": 1.5},
        {"gossip_timeout": 0},
        {"topology": "rign"},
    ],
)
def test_bad_strategy_arguments(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}|rign"):
        GossipStrategy(**options)


def unequal_steps():
    at_once, later = Ordinary(), Ordinary()
    at_once.configure_optimizers = lambda: torch.optim.SGD(at_once.parameters(), 0.1 + rank())
    later.on_train_batch_end = lambda *_: later.trainer.optimizers[0].param_groups[0].update(lr=0.01 * rank())
    for module in (at_once, later):
        with pytest.raises(ValueError, match="disagree on `lr`"):
            trainer(2, 2, max_steps=30).fit(module, loader())
    return at_once.trainer.global_step, later.trainer.global_step


def test_an_ordinary_module_s_unequal_step_sizes_are_refused():
    assert on_processes(2, unequal_steps) == [(0, 20)] * 2
