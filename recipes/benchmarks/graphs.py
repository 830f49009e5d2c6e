"""Steps to a fixed accuracy with 1,024 agents on the digits, which leaves each one or two samples."""

from collections.abc import Iterator
from functools import partial

import lightning as L
from torch.utils.data import DataLoader

from benchmarks import harness
from lightning_vrlm import STORM, VRLM, DivergenceError, GossipStrategy, Topology, problems
from lightning_vrlm.experiments import datasets, models

AGENTS, TARGET, MOST_STEPS, EVERY = 1024, 0.9, 200, 5
STEP_SIZES = (1.0, 0.3, 0.1)


class _UntilAccurate(L.Callback):
    reached: int | None = None
    accuracy = 0.0

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.accuracy = float(trainer.callback_metrics["val/accuracy"])
        if self.accuracy >= TARGET:
            self.reached, trainer.should_stop = trainer.global_step, True


def table() -> Iterator[list[str]]:
    """For each graph, the step size that gets the agents' average to the target soonest."""
    yield ["Graph", "ρ", "lr_primal", f"Steps to {TARGET:.0%}", "consensus/primal then"]
    for name in ("ring", "torus", "exponential"):
        topology, limit, row = Topology.named(name, AGENTS), MOST_STEPS, ["", f"over {MOST_STEPS}", ""]
        for lr in STEP_SIZES:
            steps, spread = _steps_to_target(topology, lr, limit)
            if steps:
                limit, row = steps - 1, [str(lr), str(steps), f"{spread:.2g}"]
        yield [name, f"{topology.rho:.5f}", *row]


def _steps_to_target(topology: Topology, lr: float, limit: int) -> tuple[int | None, float]:
    L.seed_everything(0, verbose=False)
    splits, until = datasets.load("digits"), _UntilAccurate()
    method = partial(VRLM, lr_primal=lr, lr_dual=1e-4, estimator=STORM(1.0), mix_dual=True)
    problem = problems.FairClassification(models.mlp([64], 10, hidden=32), method, num_groups=10)
    problem.diagnose = False
    strategy = GossipStrategy(topology)
    trainer = harness.trainer(strategy, 1, limit, until, val_check_interval=EVERY, check_val_every_n_epoch=None)
    try:
        trainer.fit(problem, DataLoader(splits.train, 2), DataLoader(splits.test, 400))
    except DivergenceError:
        return None, 0
    return until.reached, problem.consensus()["consensus/primal"]
