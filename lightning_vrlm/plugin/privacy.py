"""How a `fit` reads its rows: exactly, or behind the private gate, which supplies its batches and its gradients."""

import math
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents import row_checks
from lightning_vrlm.agents.noisy import NoisyGradients, RowObjective
from lightning_vrlm.agents.private import unshared
from lightning_vrlm.agents.row_gradients import RowGradients
from lightning_vrlm.checkpoints import layout
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.per_agent import PerAgent
from lightning_vrlm.data.poisson_feed import PoissonFeed, SingleRows
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.optim.method import Method
from lightning_vrlm.plugin import settings
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.privacy import accounting, secret
from lightning_vrlm.privacy.account import Account
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.ledger import Ledger
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.rules import Fact, Facts, refusal, refuse
from lightning_vrlm.transport.team import Team

KEY = "privacy"
_NOISE_AT_ONE = 4  # about the noise multiplier of a single release at ε = 1


class Spending:
    """What a strategy knows of its run's budget, from one call of the Trainer to the next.

    Attributes:
        folder: Holds a ledger for each agent. A new one is made in `root`, or else under the Trainer's.
        file: The name of an agent's ledger, with `{}` for its number.
        others: The most that an agent has spent, as of a checkpoint, and the largest noise multiplier.
    """

    def __init__(self, privacy: Privacy) -> None:
        self.privacy = privacy
        self.folder = None if privacy.ledger is None else Path(privacy.ledger).expanduser().absolute()
        self.root: Path | None = None
        self.file = "agent-{}.jsonl"
        self.others = {"epsilon": 0.0, "noise_multiplier": 0.0}

    def path(self, agent: int) -> Path:
        assert self.folder is not None
        return self.folder / self.file.format(agent)


class ExactRun:
    """A `fit` without a budget, whose rows need no accounts."""

    def facts(self) -> Facts:
        return {}

    def shared_settings(self) -> settings.Settings:
        """What all processes must have in common, beyond the method's settings."""
        return {}

    def open_for(self, source: Any, index: int) -> dict[int, Account] | None:
        """The accounts, for the training loader with that place. A collective."""
        return None

    def step_factors(self, method: Method, sizes: Callable[[], list[int | None]]) -> dict[int, float]:
        """What each group's step size is multiplied by, before the first step. `sizes` gives the agents'."""
        return {}

    def seed_for_hooks(self, seed: int) -> int:
        """That of the batch hooks' random draws, given the run's."""
        return seed

    def start(self) -> None:
        """Before the first step. A collective."""

    def finish(self) -> None:
        """After the last."""

    def describe_gradients(self) -> str | None:
        return None

    def require_as_saved(self, saved: dict[str, Any]) -> None:
        if KEY in saved:
            budget = saved[KEY]["budget"]
            raise refusal(Fact.NO_PRIVACY, Fact.PRIVATE_CHECKPOINT, budget=budget, afresh=layout.START_AFRESH)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """There is nothing to load."""


class PrivateRun(ExactRun):
    """A `fit` under a budget.

    Attributes:
        accounts: The local agents', once the data has been loaded.
    """

    def __init__(self, trainer: Trainer, team: Team, gate: Gate, spending: Spending, cleanup: ExitStack) -> None:
        self._trainer, self._team, self._spending, self._cleanup = trainer, team, spending, cleanup
        self.privacy, self._gate = spending.privacy, gate
        self._sharers = self.privacy.sharers(team.placement.agents)
        self.accounts: dict[int, Account] = {}
        self._saved_steps: dict[int, int] = {}
        self._plans: list[tuple[float, accounting.History, dict[str, Any], int]] = []
        self._gradients: NoisyGradients | None = None

    @override
    def facts(self) -> Facts:
        shared = {Fact.SHARED_NOISE: True, Fact.UNSHARED_PARAMETER: bool(unshared(self._trainer.optimizers))}
        return {Fact.PRIVACY: True, Fact.SHORT_SCHEDULE: self._short_schedule()} | (
            shared if self.privacy.colluders else {}
        )

    def _short_schedule(self) -> str | None:
        """A scheduler that raises an error at its end, if the run may go beyond that."""
        trainer = self._trainer
        last = math.inf if trainer.max_steps == -1 else trainer.max_steps
        if self.accounts:  # The epochs' length is known, as after `estimated_stepping_batches`.
            last = fitting.last_step(trainer)
        elif self.privacy.public_sizes and math.isinf(last):
            return None
        by_step = (each.scheduler for each in trainer.lr_scheduler_configs if each.interval == "step")
        return next((type(each).__name__ for each in by_step if getattr(each, "total_steps", last) < last), None)

    @override
    def shared_settings(self) -> settings.Settings:
        return settings.of_schedules(fitting.schedulers(self._trainer))

    @override
    def step_factors(self, method: Method, sizes: Callable[[], list[int | None]]) -> dict[int, float]:
        steps = self._trainer.estimated_stepping_batches
        fitting.load_training_data(self._trainer)
        noise = (
            _NOISE_AT_ONE
            / self.privacy.epsilon
            * self.privacy.clip
            * math.sqrt(self._team.placement.agents / self._sharers)
        )
        return method.suit_privacy(steps, sum(filter(None, sizes())) / noise)

    @override
    def seed_for_hooks(self, seed: int) -> int:
        return secret.seed()

    @override
    def finish(self) -> None:
        self.spent()  # The strategy keeps it.

    @override
    def require_as_saved(self, saved: dict[str, Any]) -> None:
        if KEY not in saved:
            raise refusal(Fact.PRIVACY, Fact.OPEN_CHECKPOINT, afresh=layout.START_AFRESH)

    @override
    def open_for(self, source: Any, index: int) -> dict[int, Account]:
        with self._team.together():
            refuse(
                {
                    Fact.PRIVACY: True,
                    Fact.SEVERAL_LOADERS: index > 0,
                    Fact.SEVERAL_MACHINES: self._trainer.num_nodes > 1,
                    Fact.PLAIN_LOADER: not isinstance(source, PerAgent),
                }
            )
            spending = self._spending
            if spending.folder is None and self._team.leader:
                (root := spending.root or Path(self._trainer.default_root_dir, "privacy")).mkdir(
                    parents=True, exist_ok=True
                )
                spending.folder = Path(tempfile.mkdtemp(dir=root, prefix="run-")).absolute()
        if self.privacy.ledger is None:
            spending.folder = Path(self._team.broadcast(str(spending.folder)))
        with self._team.together():
            self._open()
        return self.accounts

    def _open(self) -> None:
        for agent in self._team.placement.local if not self.accounts else ():
            path = self._spending.path(agent)
            if agent in self._saved_steps and Ledger(path).steps < self._saved_steps[agent]:
                raise ValueError(
                    f"The privacy ledger {path} is missing, or older than the checkpoint, so it is unknown what the "
                    "run has spent. Bring it back, or name its folder as Privacy's `ledger`."
                )
            self.accounts[agent] = Account(self.privacy, path)
            self._cleanup.callback(self.accounts[agent].close)

    @override
    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._spending.others = {key: saved[KEY][key] for key in self._spending.others}
        self._saved_steps = {agent: state["paid"] for agent, state in saved["agents"].items() if "paid" in state}
        if self.privacy.ledger is None and Path(saved[KEY]["ledger"]) != self._spending.folder:
            for account in self.accounts.values():  # A `setup` hook has asked for the data already.
                account.close()
            self._spending.folder, self.accounts = Path(saved[KEY]["ledger"]), {}

    @override
    def state_dict(self) -> dict[str, Any]:
        return {
            KEY: {"budget": str(self.privacy), "ledger": str(self._spending.folder), **self.spent()},
            "agents": {agent: {"paid": account.ledger.steps} for agent, account in self.accounts.items()},
        }

    @override
    def start(self) -> None:
        """Fix the noise, and end the run where an agent's budget does. A collective."""
        trainer, step = self._trainer, self._trainer.global_step
        wanted = fitting.last_step(trainer) - step
        with self._team.together():
            left = min(account.make_plan(wanted) for account in self.accounts.values())
        ledgers = [(account.ledger, account.plan) for account in self.accounts.values()]
        own = [(each.size["epsilon"], each.before_steps, plan, each.steps - step) for each, plan in ledgers]
        reports = list(filter(None, self._gate.tell(Release.NOISY_SIZES, (left, own), support=0)))
        self._plans = [plan for _, plans in reports for plan in plans]
        if (left := min(left for left, _ in reports)) < wanted:
            self._cleanup.enter_context(fitting.ending_at(trainer, step + left))
            if self._team.leader and math.isfinite(wanted):
                warnings.warn(
                    f"The privacy budget lasts until step {step + left:,}, so the run ends there and not at "
                    f"{step + wanted:,.0f}. Its noise was fixed for its first length, and a "
                    "step that a fault has undone stays paid for.",
                    stacklevel=1,
                )

    def spent(self) -> dict[str, float]:
        """The most that any agent has spent, and the largest noise multiplier. It needs no message."""
        found, step = self._spending.others, self._trainer.global_step
        for count, before, plan, ahead in self._plans:
            history = (*map(tuple, before), (plan["noise_multiplier"], plan["sample_rate"], ahead + step))
            found["epsilon"] = max(found["epsilon"], count + accounting.epsilon(history, self.privacy.delta))
            found["noise_multiplier"] = max(found["noise_multiplier"], plan["noise_multiplier"])
        return dict(found)

    def gradients(self, objective: RowObjective, data: TrainingData, prepare: Callable[[Any], Any]) -> NoisyGradients:
        """For this step. The objective is examined when its parameters are new, and that is a collective.

        Args:
            prepare: Makes a batch ready for the module.
        """
        module, rows = self._trainer.lightning_module, self._gradients and self._gradients.rows
        if not rows or list(map(id, rows.parameters)) != list(map(id, objective.parameters)):
            rows = RowGradients(module, objective.parameters)
            with self._team.together(), torch.compiler.set_stance("force_eager"):
                for agent, feed in data.private_feeds.items():
                    feed.require_finite(agent)
                for agent, feed in sorted(data.private_feeds.items(), key=lambda e: e[1].true_size(e[0]))[-1:]:
                    probe = partial(_probe, feed, agent, prepare)
                    if feed.true_size(agent):
                        row_checks.examine(rows, partial(objective.row, agent), probe)
        self._gradients = NoisyGradients(objective, rows, self.accounts, self._team)
        return self._gradients

    @override
    def describe_gradients(self) -> str | None:
        return self._gradients.rows.describe() if self._gradients else None

    def prepared(self, rows: SingleRows, prepare: Callable[[Any], Any], hooked: object) -> SingleRows:
        """The user's batch hooks see one row at a time, under a secret seed."""
        if not hooked:
            return rows.map(prepare, together=True) if rows.agents else rows
        with randomness.preserved(device := self._trainer.lightning_module.device):
            randomness.reseed(secret.seed(), device)
            return _each(rows, prepare)


def _probe(feed: PoissonFeed, agent: int, prepare: Callable[[Any], Any]) -> tuple[SingleRows, Any]:
    apart, batch = feed.probe(agent)
    return _each(apart, prepare), prepare(batch)


def _each(rows: SingleRows, prepare: Callable[[Any], Any]) -> SingleRows:
    return Draws(rows.agents, [draw._replace(batch=prepare(draw.batch)) for draw in rows.each])
