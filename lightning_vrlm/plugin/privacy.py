"""How a fit reads its training examples: exactly, or under differential privacy (DP).

A fit has an `ExactRun` or a `PrivateRun`. The second opens an `Account` for each local agent, fixes the noise, and
supplies the clipped and noisy gradients.
"""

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

KEY = "privacy"  # of the budget's entry in a checkpoint
_NOISE_AT_ONE = 4  # about the noise multiplier of a single release at ε = 1


class Spending:
    """What a strategy knows of its privacy budget, from one call of the Trainer to the next.

    Attributes:
        folder: The folder with a ledger for each agent, or None until one has been made.
        root: Where that folder is made. By default it is `privacy` in the Trainer's `default_root_dir`.
        file: The name of an agent's ledger, with `{}` for the agent's number.
        others: The largest `epsilon` and `noise_multiplier` of any agent, as last computed or read from a checkpoint.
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
    """A fit without a privacy budget. It also defines the methods that `PrivateRun` overrides."""

    def facts(self) -> Facts:
        return {}

    def shared_settings(self) -> settings.Settings:
        """Return what all processes must have in common, beyond the method's settings."""
        return {}

    def open_for(self, source: Any, index: int) -> dict[int, Account] | None:
        """Return the local agents' accounts for the training loader with this index, or None. A collective."""
        return None

    def step_factors(self, method: Method, sizes: Callable[[], list[int | None]]) -> dict[int, float]:
        """Return a factor for the step size of each parameter group, by its index. `sizes` gives the shards' sizes."""
        return {}

    def seed_for_hooks(self, seed: int) -> int:
        """Return the seed of the batch hooks' random draws, given the run's seed."""
        return seed

    def start(self) -> None:
        """Act before the first step. A collective."""

    def finish(self) -> None:
        """Act after the last step."""

    def describe_gradients(self) -> str | None:
        return None

    def require_as_saved(self, saved: dict[str, Any]) -> None:
        """Raise unless this run and its checkpoint both have a privacy budget, or both have none."""
        if KEY in saved:
            budget = saved[KEY]["budget"]
            raise refusal(Fact.NO_PRIVACY, Fact.PRIVATE_CHECKPOINT, budget=budget, afresh=layout.START_AFRESH)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """There is nothing to load."""


class PrivateRun(ExactRun):
    """A fit under differential privacy.

    Attributes:
        accounts: Each local agent's account, once the data has been loaded.
    """

    def __init__(self, trainer: Trainer, team: Team, gate: Gate, spending: Spending, cleanup: ExitStack) -> None:
        self._trainer, self._team, self._spending, self._cleanup = trainer, team, spending, cleanup
        self.privacy, self._gate = spending.privacy, gate
        self._sharers = self.privacy.sharers(team.placement.agents)
        self.accounts: dict[int, Account] = {}
        self._saved_steps: dict[int, int] = {}  # the steps that each agent had paid for at the resumed checkpoint
        # For every agent: the ε of counting its examples, its earlier releases, the noise and sampling rate of its
        # steps, and the number of paid steps by which its ledger is ahead of the Trainer.
        self._plans: list[tuple[float, accounting.History, dict[str, Any], int]] = []
        self._gradients: NoisyGradients | None = None

    @override
    def facts(self) -> Facts:
        shared = {Fact.SHARED_NOISE: True, Fact.UNSHARED_PARAMETER: bool(unshared(self._trainer.optimizers))}
        always = {Fact.PRIVACY: True, Fact.SHORT_SCHEDULE: self._short_schedule()}
        return {**always, **shared} if self.privacy.colluders else always

    def _short_schedule(self) -> str | None:
        """Return the name of a scheduler that raises an error at its end, if the run may go beyond that end."""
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
        self.spent()  # This leaves the final figures in the strategy's `Spending`.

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
                root = spending.root or Path(self._trainer.default_root_dir, "privacy")
                root.mkdir(parents=True, exist_ok=True)
                spending.folder = Path(tempfile.mkdtemp(dir=root, prefix="run-")).absolute()
        if self.privacy.ledger is None:
            spending.folder = Path(self._team.broadcast(str(spending.folder)))
        with self._team.together():
            self._open()
        return self.accounts

    def _open(self) -> None:
        if self.accounts:  # The data has been loaded before.
            return
        for agent in self._team.placement.local:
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
        """Fix the noise, and make the run end when the first agent's budget runs out. A collective."""
        trainer, step = self._trainer, self._trainer.global_step
        wanted = fitting.last_step(trainer) - step
        with self._team.together():
            left = min(account.make_plan(wanted) for account in self.accounts.values())
        ledgers = [(account.ledger, account.plan) for account in self.accounts.values()]
        own = [(each.size["epsilon"], each.before_steps, plan, each.steps - step) for each, plan in ledgers]
        reports = list(filter(None, self._gate.tell(Release.NOISY_SIZES, (left, own), support=0)))
        self._plans = [plan for _, plans in reports for plan in plans]
        left = min(steps for steps, _ in reports)
        if left < wanted:
            self._cleanup.enter_context(fitting.ending_at(trainer, step + left))
            if self._team.leader and math.isfinite(wanted):
                warnings.warn(
                    f"The privacy budget lasts until step {step + left:,}, so the run ends there and not at "
                    f"{step + wanted:,.0f}. Its noise was fixed for its first length, and a "
                    "step that a fault has undone stays paid for.",
                    stacklevel=1,
                )

    def spent(self) -> dict[str, float]:
        """Return the largest `epsilon` and `noise_multiplier` of any agent. It sends no message."""
        found, step = self._spending.others, self._trainer.global_step
        for count, before, plan, ahead in self._plans:
            history = (*map(tuple, before), (plan["noise_multiplier"], plan["sample_rate"], ahead + step))
            found["epsilon"] = max(found["epsilon"], count + accounting.epsilon(history, self.privacy.delta))
            found["noise_multiplier"] = max(found["noise_multiplier"], plan["noise_multiplier"])
        return dict(found)

    def gradients(self, objective: RowObjective, data: TrainingData, prepare: Callable[[Any], Any]) -> NoisyGradients:
        """Return the source of this step's noisy gradients.

        When the objective's parameters are new, it is first checked to treat each example by itself. That is a
        collective.

        Args:
            prepare: Makes a batch ready for the module.
        """
        module, rows = self._trainer.lightning_module, self._gradients and self._gradients.rows
        if not rows or list(map(id, rows.parameters)) != list(map(id, objective.parameters)):
            rows = RowGradients(module, objective.parameters)
            with self._team.together(), torch.compiler.set_stance("force_eager"):
                for agent, feed in data.poisson_feeds.items():
                    feed.require_finite(agent)
                # Only the local agent with the most examples is examined.
                for agent, feed in sorted(data.poisson_feeds.items(), key=lambda e: e[1].true_size(e[0]))[-1:]:
                    probe = partial(_probe, feed, agent, prepare)
                    if feed.true_size(agent):
                        row_checks.examine(rows, partial(objective.row, agent), probe)
        self._gradients = NoisyGradients(objective, rows, self.accounts, self._team)
        return self._gradients

    @override
    def describe_gradients(self) -> str | None:
        return self._gradients.rows.describe() if self._gradients else None

    def prepared(self, rows: SingleRows, prepare: Callable[[Any], Any], hooked: object) -> SingleRows:
        """Make a batch's examples ready for the module.

        If the user has batch hooks (`hooked`), they see one example at a time, under a secret seed.
        """
        if not hooked:
            return rows.map(prepare, together=True) if rows.agents else rows
        device = self._trainer.lightning_module.device
        with randomness.preserved(device):
            randomness.reseed(secret.seed(), device)
            return _each(rows, prepare)


def _probe(feed: PoissonFeed, agent: int, prepare: Callable[[Any], Any]) -> tuple[SingleRows, Any]:
    """Return some of an agent's examples, prepared one by one and as one batch, for `row_checks` to compare."""
    apart, batch = feed.probe(agent)
    return _each(apart, prepare), prepare(batch)


def _each(rows: SingleRows, prepare: Callable[[Any], Any]) -> SingleRows:
    return Draws(rows.agents, [draw._replace(batch=prepare(draw.batch)) for draw in rows.each])
