"""Finding step sizes for a MinimaxModule by short trials."""

import copy
import logging
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import lightning as L
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from lightning_vrlm import randomness
from lightning_vrlm.agents.health import BlowUpWarning, DivergenceError
from lightning_vrlm.optim import Gossip, Oracle, State
from lightning_vrlm.plugin.compat.fitting import parts_of
from lightning_vrlm.plugin.module import MinimaxModule
from lightning_vrlm.plugin.strategy import GossipStrategy

_PRIMAL_RATIO, _DUAL_RATIO = 2.0, 3.0  # between neighbouring trials
_MOST_MOVES = 10


class Trial(NamedTuple):
    """One short run. Its score is the monitored metric at the end, or None if it diverged."""

    lr_primal: float
    lr_dual: float
    score: float | None


@dataclass(frozen=True)
class StepSizes:
    """The suggested step sizes, and the trials behind them in the order in which they ran."""

    lr_primal: float
    lr_dual: float
    trials: tuple[Trial, ...]


def find_step_sizes(
    module: MinimaxModule,
    train: Any = None,
    validation: Any = None,
    *,
    monitor: str,
    mode: Literal["min", "max"],
    topology: Any = "ring",
    agents: int | None = None,
    steps: int = 300,
    margin: float = 2.0,
    gossip_rounds: int = 1,
    compression: Any = None,
    gossip_every_n_steps: int = 1,
    link_loss: float = 0,
    **trainer_options: Any,
) -> StepSizes:
    """Suggest `lr_primal` and `lr_dual`, from 10 to 20 short runs of copies of `module`, all in this process.

    The module's own step sizes are ignored, but its method, its schedulers and the ratios between its groups are kept.
    The search walks `lr_primal` with the dual frozen, then `lr_dual`, from a start that the dual's first gradients
    suggest. Each suggestion is the best-scoring value that lies a factor `margin` below every value that diverged or
    began to do harm, since a short trial misses late instability.

    Args:
        train: The training loader, a `PerAgent`, or a `LightningDataModule`.
        validation: The validation loader.
        monitor: A metric that validation logs, such as `val/worst_class_accuracy` or `train/primal_objective`.
        mode: Whether a lower or a higher value is better.
        steps: The length of a trial. It should be enough to tell learning from standing still.
        trainer_options: Further arguments for the trials' Trainers, such as `accelerator` or `precision`.

    `topology`, `agents`, `gossip_rounds`, `compression`, `gossip_every_n_steps` and `link_loss` are those of the
    `GossipStrategy` that the real run will use.
    """
    if monitor == "train/objective":
        raise ValueError(
            "A minimax objective's own value says nothing, since one side lowers it and the other raises it. "
            "Monitor a validation metric, or a ready problem's `train/primal_objective`."
        )
    if mode not in ("min", "max") or steps < 1 or margin < 1:
        raise ValueError(f"Give mode 'min' or 'max', steps ≥ 1 and margin ≥ 1, not {mode!r}, {steps} and {margin}.")
    trials: list[Trial] = []
    sign, seed = 1 if mode == "max" else -1, torch.initial_seed()
    links: Any = {"gossip_rounds": gossip_rounds, "gossip_every_n_steps": gossip_every_n_steps}
    links |= {"compression": compression, "link_loss": link_loss}

    def attempt(lr_primal: float, lr_dual: float, length: int) -> _Probe:
        probe = _Probe(lr_primal, lr_dual, monitor)
        strategy = GossipStrategy(topology, agents, **links, cluster_environment=_Alone())
        options = {**_QUIET, "max_steps": length, "val_check_interval": length, **trainer_options}
        options.setdefault("accelerator", "cuda" if torch.cuda.is_available() else "cpu")
        with _isolated(seed) as caught, tempfile.TemporaryDirectory() as folder:
            # Under SLURM, a Trainer resumes whatever a requeued job has left in its folder.
            options.update(devices=1, num_nodes=1, default_root_dir=folder)
            try:
                L.Trainer(strategy=strategy, callbacks=[probe], **options).fit(_copy(module), train, validation)
            except DivergenceError:
                return probe
        if not probe.validated:
            raise ValueError("The trials need a validation loop. Pass `validation`, and define `validation_step`.")
        if any(warning.category is BlowUpWarning for warning in caught):
            probe.score = None
        return probe

    def merit(lr_primal: float, lr_dual: float) -> float:
        score = attempt(lr_primal, lr_dual, steps).score
        trials.append(Trial(lr_primal, lr_dual, score))
        return -math.inf if score is None else sign * score

    first = attempt(0.0, 0.0, 1)
    if first.score is None:
        raise DivergenceError("The module's objective or metric is not finite before any step. Check its data.")
    untrained = sign * first.score
    lr_primal = search_step_size(lambda lr: merit(lr, 0.0), 0.05, _PRIMAL_RATIO, margin, untrained)
    lr_dual = search_step_size(
        lambda lr: merit(lr_primal, lr), first.dual_scale / steps, _DUAL_RATIO, margin, untrained
    )
    return StepSizes(lr_primal, lr_dual, tuple(trials))


def search_step_size(
    merit: Callable[[float], float], start: float, ratio: float, margin: float, untrained: float
) -> float:
    """Try `start` times powers of `ratio`: up until they do harm or stop helping, and down while that helps."""
    merits = {0: merit(start)}

    def harmful(power: int) -> bool:
        """Whether it gives up a tenth of what the best smaller step has gained over the untrained module."""
        best = max((value for other, value in merits.items() if other < power), default=-math.inf)
        return merits[power] == -math.inf or merits[power] < best - 0.1 * abs(best - untrained)

    def stalled(power: int) -> bool:
        """Whether the last three steps up, all harmless, have found nothing better."""
        return power - max(merits, key=merits.__getitem__) >= 3

    while not harmful(top := max(merits)) and not stalled(top) and top < _MOST_MOVES:
        merits[top + 1] = merit(start * ratio ** (top + 1))
    while True:
        bottom, edge = min(merits), min(filter(harmful, merits), default=math.inf)
        safe = [power for power in sorted(merits) if power < edge and ratio ** (edge - 1 - power) >= margin]
        best = max(safe, key=merits.__getitem__, default=None)
        if best is not None and (best > bottom or bottom <= -_MOST_MOVES):
            return float(f"{start * ratio**best:.3g}")
        if bottom <= -2 * _MOST_MOVES:
            raise DivergenceError(
                f"No step size down to {start * ratio**bottom:.2g} was stable. Check that the objective is bounded "
                "below in the primal and strongly concave in the dual."
            )
        merits[bottom - 1] = merit(start * ratio ** (bottom - 1))


class _Probe(L.Callback):
    """Sets a trial's step sizes, and reads its result.

    Attributes:
        dual_scale: The dual step size at which one mini-batch gradient would move y by about its own length.
    """

    def __init__(self, lr_primal: float, lr_dual: float, monitor: str) -> None:
        self._rates, self._key = {"primal": lr_primal, "dual": lr_dual}, monitor
        self.score: float | None = None
        self.validated = False
        self.dual_scale = 1.0

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        method: Any = trainer.optimizers[0]
        method.update, groups = partial(self._measure, method.update), method.param_groups
        bases = [group.get("initial_lr", group["lr"]) for group in groups]
        steps = [base * (group.get("lr_dual") or 1) for group, base in zip(groups, bases, strict=True)]
        for index, (group, base) in enumerate(zip(groups, bases, strict=True)):
            largest = max(other for each, other in zip(groups, steps, strict=True) if each["role"] == group["role"])
            wanted = self._rates[group["role"]] * (steps[index] / largest if largest else 1)
            if "lr_dual" in group:  # The suggestion is to be passed as `lr_dual`, so `lr` must be the whole step.
                group["lr_dual"] = 1.0
            # A scheduler may have scaled the step size already, and keeps its own copies of the base.
            for key in {"lr", "initial_lr", "max_lr", "min_lr"} & group.keys():
                group[key] = wanted * (group[key] / base if base else 1)
            for config in trainer.lr_scheduler_configs:
                for scheduler in parts_of(config.scheduler):
                    if hasattr(scheduler, "base_lrs"):
                        scheduler.base_lrs[index] = wanted

    def _measure(self, update: Callable[..., None], state: State, oracle: Oracle, gossip: Gossip) -> None:
        update(state, oracle, gossip)
        if state.step == 0:
            gradient = float(oracle.gradient(state.point).y.norm())
            self.dual_scale = (float(state.y.norm()) or math.sqrt(len(state.y))) / (gradient or 1)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._key not in trainer.callback_metrics:
            raise ValueError(f"Nothing logs {self._key!r}. Monitor one of {sorted(trainer.callback_metrics)}.")
        score = float(trainer.callback_metrics[self._key])
        self.validated, self.score = True, score if math.isfinite(score) else None


class _Alone(LightningEnvironment):
    """A trial is one process, even if the script that asks for it is one of many."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """The launcher's variables are the real run's, and stay."""


def _copy(module: MinimaxModule) -> MinimaxModule:
    twin = copy.deepcopy(module)
    twin.configure_callbacks = list  # type: ignore[method-assign]  # A trial must not save or stop early.
    return twin


_QUIET: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "check_val_every_n_epoch": None,
}


@contextmanager
def _isolated(seed: int) -> Iterator[list[warnings.WarningMessage]]:
    """Every trial sees the same shards and batches, prints nothing, and leaves the global generators alone."""
    logger = logging.getLogger("lightning.pytorch")
    level, rank = logger.level, vars(rank_zero_only)["rank"]
    logger.setLevel(logging.WARNING)
    try:
        with randomness.preserved(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            randomness.reseed(seed)
            yield caught
    finally:
        logger.setLevel(level)
        vars(rank_zero_only)["rank"] = rank
