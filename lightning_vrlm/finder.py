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

_PRIMAL_RATIO, _DUAL_RATIO = 2.0, 3.0  # The ratios between the step sizes of neighbouring trials.
_MOST_MOVES = 10  # How many ratios a search may move from its start, or twice as many down while none is stable.


class Trial(NamedTuple):
    """One short run of `find_step_sizes`.

    Attributes:
        lr_primal: The primal step size that was tried.
        lr_dual: The dual step size that was tried.
        score: The monitored metric at the end, or None if the run diverged.
    """

    lr_primal: float
    lr_dual: float
    score: float | None


@dataclass(frozen=True)
class StepSizes:
    """The result of `find_step_sizes`.

    Attributes:
        lr_primal: The suggested primal step size.
        lr_dual: The suggested dual step size.
        trials: The `lr_primal`, `lr_dual` and `score` of each trial, in the order in which they ran.
    """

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

    It needs no starting guess, and leaves the module and the random generators as they were. The module's own step
    sizes are ignored, but its method, its schedulers and the ratios between its groups' step sizes are kept.

    The search varies `lr_primal` by factors of 2 with the dual frozen. It then varies `lr_dual` by factors of 3, from a
    start that the dual's first gradients suggest. A trial does harm if it diverges, or gives up a tenth of what a
    smaller step had gained. Short trials miss late instability, so each suggestion is the best value that lies at least
    a factor `margin` below the last harmless one. For runs many times longer than `steps`, decay `lr_primal` as well.

    The suggested `lr_dual` is ηy itself. For the `dro` and `cvar` recipes, multiply it by the number of training
    examples.

    Args:
        module: The module to find step sizes for. It must define `validation_step`.
        train: The training loader, a `PerAgent`, or a `LightningDataModule`. Every agent's data must be available in
            this process.
        validation: The validation loader.
        monitor: A metric that validation logs, such as `val/worst_class_accuracy` or `train/primal_objective`.
        mode: `"min"` if a lower value of the metric is better, and `"max"` if a higher one is.
        topology: The graph of the real run, as in `GossipStrategy`.
        agents: The number of agents of the real run, as in `GossipStrategy`.
        steps: The length of a trial. It should be enough to tell learning from standing still.
        margin: The safety factor between a suggestion and the largest harmless step size. At least 1.
        gossip_rounds: As in the real run's `GossipStrategy`.
        compression: As in the real run's `GossipStrategy`.
        gossip_every_n_steps: As in the real run's `GossipStrategy`.
        link_loss: As in the real run's `GossipStrategy`.
        **trainer_options: Further arguments for the trials' Trainers, such as `accelerator` or `precision`.

    Returns:
        An object with the suggested `lr_primal` and `lr_dual`, and the `trials` in the order in which they ran. Each
            trial has an `lr_primal`, an `lr_dual` and a `score`, which is None if it diverged.

    Raises:
        DivergenceError: If the module is not finite before any step, or no step size is stable.
    """
    if monitor == "train/objective":
        raise ValueError(
            "A minimax objective's own value says nothing, since one side lowers it and the other raises it. "
            "Monitor a validation metric, or a ready problem's `train/primal_objective`."
        )
    if mode not in ("min", "max") or steps < 1 or margin < 1:
        raise ValueError(f"Give mode 'min' or 'max', steps ≥ 1 and margin ≥ 1, not {mode!r}, {steps} and {margin}.")
    trials: list[Trial] = []
    sign = 1 if mode == "max" else -1
    seed = torch.initial_seed()
    links: Any = {"gossip_rounds": gossip_rounds, "gossip_every_n_steps": gossip_every_n_steps}
    links |= {"compression": compression, "link_loss": link_loss}

    def attempt(lr_primal: float, lr_dual: float, length: int) -> _TrialCallback:
        callback = _TrialCallback(lr_primal, lr_dual, monitor)
        strategy = GossipStrategy(topology, agents, **links, cluster_environment=_SingleProcess())
        options = {**_QUIET, "max_steps": length, "val_check_interval": length, **trainer_options}
        options.setdefault("accelerator", "cuda" if torch.cuda.is_available() else "cpu")
        with _isolated(seed) as caught, tempfile.TemporaryDirectory() as folder:
            # Under SLURM, a Trainer resumes whatever a requeued job has left in its folder.
            options.update(devices=1, num_nodes=1, default_root_dir=folder)
            try:
                L.Trainer(strategy=strategy, callbacks=[callback], **options).fit(_copy(module), train, validation)
            except DivergenceError:
                return callback
        if not callback.validated:
            raise ValueError("The trials need a validation loop. Pass `validation`, and define `validation_step`.")
        if any(warning.category is BlowUpWarning for warning in caught):
            callback.score = None
        return callback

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
    """Try `start` times powers of `ratio`: upwards until they do harm or stop helping, then down while that helps.

    Args:
        merit: Runs a trial with a step size, and returns its score. Higher is better, and -inf means divergence.
        margin: The result lies at least this factor below the last harmless step size before a harmful one.
        untrained: The merit before any training, from which gains are measured.
    """
    merits = {0: merit(start)}

    def harmful(power: int) -> bool:
        """Whether this trial diverged, or lost a tenth of the best smaller step's gain over the untrained module."""
        best = max((value for other, value in merits.items() if other < power), default=-math.inf)
        return merits[power] == -math.inf or merits[power] < best - 0.1 * abs(best - untrained)

    def stalled(power: int) -> bool:
        """Whether the last three steps up, all harmless, have found nothing better."""
        return power - max(merits, key=merits.__getitem__) >= 3

    top = 0
    while not harmful(top) and not stalled(top) and top < _MOST_MOVES:
        top += 1
        merits[top] = merit(start * ratio**top)
    while True:
        bottom = min(merits)
        edge = min(filter(harmful, merits), default=math.inf)  # The smallest power that does harm.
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


class _TrialCallback(L.Callback):
    """Sets a trial's step sizes, and reads its result.

    Attributes:
        dual_scale: The dual step size at which one mini-batch gradient would move y by about its own length.
    """

    def __init__(self, lr_primal: float, lr_dual: float, monitor: str) -> None:
        self._rates = {"primal": lr_primal, "dual": lr_dual}
        self._key = monitor
        self.score: float | None = None
        self.validated = False
        self.dual_scale = 1.0

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """Give each role's fastest group the trial's step size, and scale its other groups in proportion."""
        method: Any = trainer.optimizers[0]
        method.update = partial(self._measure, method.update)
        groups = method.param_groups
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
        """Run the method's own `update`, and measure `dual_scale` in the first step."""
        update(state, oracle, gossip)
        if state.step == 0:
            gradient = float(oracle.gradient(state.point).y.norm())
            self.dual_scale = (float(state.y.norm()) or math.sqrt(len(state.y))) / (gradient or 1)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._key not in trainer.callback_metrics:
            raise ValueError(f"Nothing logs {self._key!r}. Monitor one of {sorted(trainer.callback_metrics)}.")
        score = float(trainer.callback_metrics[self._key])
        self.validated = True
        self.score = score if math.isfinite(score) else None


class _SingleProcess(LightningEnvironment):
    """Makes a trial run as one process, even if the script that asks for it is one of many."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """Leave the launcher's environment variables in place, since the real run needs them."""


def _copy(module: MinimaxModule) -> MinimaxModule:
    duplicate = copy.deepcopy(module)
    duplicate.configure_callbacks = list  # type: ignore[method-assign]  # A trial must not save or stop early.
    return duplicate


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
    level = logger.level
    rank = vars(rank_zero_only)["rank"]  # A trial's Trainer sets this global to 0.
    logger.setLevel(logging.WARNING)
    try:
        with randomness.preserved(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            randomness.reseed(seed)
            yield caught
    finally:
        logger.setLevel(level)
        vars(rank_zero_only)["rank"] = rank
