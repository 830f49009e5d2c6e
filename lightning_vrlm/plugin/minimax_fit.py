"""Fitting a `MinimaxModule`: the method takes the step, for all local agents at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

from lightning.pytorch.core.optimizer import LightningOptimizer
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.absent import OWN
from lightning_vrlm.agents.constraints import find_broken_constraint, linear_entries
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.noisy import NoIndices, NoisyGradients, RowObjective, takes_several_gradients
from lightning_vrlm.agents.results import StepReport, named_scalars
from lightning_vrlm.agents.row_gradients import Row
from lightning_vrlm.checkpoints import layout
from lightning_vrlm.checkpoints.parts import Saved
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.data.draws import Draw, Draws, length
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.optim.method import Method
from lightning_vrlm.plugin import probing, resuming, settings
from lightning_vrlm.plugin.agent_module import AgentModule
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.fit import Fit
from lightning_vrlm.plugin.logs import StepLogs
from lightning_vrlm.plugin.privacy import PrivateRun
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.rules import Fact, Facts, refusal

_MOST_GROUPS = 32  # A dual with no more entries than this may match the number of examples by chance.
_SHORT_PASS = 200  # A pass of up to this many batches is cheap enough to check the constraints, however short the run.
_OPTIMIZER_HOOKS = "optimizer_step", "optimizer_zero_grad", "on_before_zero_grad", "configure_gradient_clipping"


class MinimaxFit(Fit):
    """The fit of a `MinimaxModule`. Lightning sees manual optimization, and one `Batches` object as each batch."""

    agents: MinimaxAgents
    module: AgentModule
    agents_type = MinimaxAgents
    needs_saved_agents = True
    _passes_made = 0  # the number of calls of `local_batches` so far
    _last_batches: Batches | None = None  # kept for the check of the constraints after the last step
    _listeners: Sequence[Callable[..., None]] = ()  # the callbacks' `on_agents_progress` hooks

    def _shared_settings(self) -> settings.Settings:
        own = {f"`{name}`": str(value) for name, value in self.module.shared_settings().items()}
        return {**settings.of_method(self.agents.method), **own, "`gradient_clip_val`": str(self.options.clipping)}

    @override
    def set_up_optimizers(self, set_up: Callable[[], None]) -> None:
        with fitting.automatic_schedulers(self.trainer):
            super().set_up_optimizers(set_up)
        with self.team.together():
            self.agents.method.check(self.gossip)
        probing.rescale(self.trainer, self.rows.step_factors(self.agents.method, lambda: self.data.first.sizes))

    @override
    def check_optimizers(self) -> Any:
        optimizers = self.trainer.optimizers
        if len(optimizers) != 1 or not isinstance(method := optimizers[0], Method):
            raise TypeError(
                "A MinimaxModule's `configure_optimizers` must return one method such as `VRLM(primal, dual, ...)`, "
                f"alone or with schedulers, but it returned {[type(each).__name__ for each in optimizers]}."
            )
        self.agents.take(method)
        self.agents.seating = self.seating
        self.record.method, self.record.columns = method.label, self.agents.names
        self.record.shared_settings = self._shared_settings
        return self.agents.names, len(method.primal.parameters), self.agents.personal_names

    @override
    def facts(self) -> Facts:
        return {
            Fact.MINIMAX: True,
            Fact.OPTIMIZER_HOOK: "` and `".join(hook for hook in _OPTIMIZER_HOOKS if is_overridden(hook, self.module)),
            Fact.SEVERAL_GRADIENTS: takes_several_gradients(self.agents.method),
            **self.agents.method.facts(),
            **self.module.facts_for_rules(),
        }

    @override
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Batches]:
        if self.data.loaders:
            raise refusal(Fact.MINIMAX, Fact.SEVERAL_LOADERS)
        self.module.known_shard_sizes = data.sizes
        self._reloaded = True
        return partial(Batches, data)

    @override
    def start_agents(self) -> None:
        self.check()  # Again, since hooks may have frozen layers by now.
        self.cleanup.callback(self.agents.close)
        self._reloaded = False
        self._logs = StepLogs(self.module, self.agents)
        listening = (getattr(each, "on_agents_progress", None) for each in getattr(self.trainer, "callbacks", []))
        self._listeners = list(filter(None, listening))
        if isinstance(self.rows, PrivateRun):
            self._refuse_row_weights()
        self.module.prepare_objective()
        self._start_method()

    def _refuse_row_weights(self) -> None:
        """Raise if the dual seems to have one entry per example, which differential privacy cannot protect."""
        feeds = self.data.first.poisson_feeds
        sizes = [feed.true_size(agent) for agent, feed in feeds.items()]
        counts = {sum(sizes), *sizes, *(length(feed.loader.dataset) for feed in feeds.values())}
        dual = self.agents.method.dual.parameters
        with self.team.together():
            is_network = any(each.ndim >= 2 for each in dual)  # A network's bias may have such a length by chance.
            if not is_network and any(each.numel() > _MOST_GROUPS and each.numel() in counts for each in dual):
                raise refusal(Fact.PRIVACY, Fact.ROW_WEIGHTS)

    @override
    def load_changed(self, saved: Saved, changes: resuming.Changes) -> None:
        """Keep only the saved iterates. The gradient estimates and trackers belong to the earlier problem."""
        sizes = [size or 0 for size in saved["shard_sizes"][0]]
        if changes.data and (names := self.agents.by_sample({sum(sizes), *sizes} - {0, 1})):
            raise refusal(
                Fact.ROW_WEIGHTS,
                Fact.OTHER_DATA,
                changes="; ".join(changes.data),
                name=names[0],
                afresh=layout.START_AFRESH,
            )
        self.agents.regroup(self.agents.own_states(saved))

    @override
    def bytes_of_a_seat(self) -> int:
        return sum(rows[0].nbytes for name, rows in self.agents.state.tensors().items() if not name.startswith(OWN))

    @override
    def before_average(self) -> None:
        if self.agents.started:
            self.module.finish_objective()
            self.broken_constraint = self._check_constraints()

    def _check_constraints(self) -> str | None:
        """Return the message about a constraint that the final model breaks, or None."""
        if self.module.checks_own_constraints:
            return None if getattr(self.trainer, "fast_dev_run", False) else self.module.broken_constraint
        steps = self.trainer.global_step - self.record.first_step
        length = self.data.first.length
        last, self._last_batches = self._last_batches, None
        if last is None or steps < probing.FEWEST_STEPS or self.seating or not self.gate.allows(Release.CONSTRAINTS):
            return None
        whole_pass = length is not None and length <= max(steps, _SHORT_PASS)
        message = find_broken_constraint(self.agents, last, self.seed, whole_pass)
        self.module.set_batch(self.team.placement.local[0])
        return message

    @override
    def before_step(self) -> None:
        super().before_step()
        if self.trainer.lr_scheduler_configs:  # The user's schedule replaces the method's own decay.
            return
        first, end = self.record.first_step, fitting.last_step(self.trainer)
        if first < end < math.inf:
            self.agents.method.anneal(min((self.trainer.global_step - first) / (end - first), 1))

    def _start_method(self) -> None:
        compiler = fitting.compiler(self.module)
        self._own_objective = compiler(self.module.objective) if compiler else self.module.objective
        self.agents.compiled = compiler is not None or fitting.has_compiled_layers(self.module)
        self.agents.method.primal.clip_ = self.options.clip_
        self.agents.start(self._objective, self.options.batch_agents)

    def _follow_changes(self) -> None:
        """Catch up with data that was reloaded, and parameters that hooks froze or unfroze, since the last step."""
        if self._reloaded:
            self._reloaded = False
            self.module.refresh_objective()
        if self.agents.outgrown():
            self.agents.release()
            self.agree(self.check())
            self._start_method()

    @override
    def present_agent(self) -> int:
        return self.module.agent

    @override
    def transfer(self, batch: Any) -> Any:
        return batch.prepared(self._prepare) if isinstance(batch, Batches) else None

    @override
    def training_step(self, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # Lightning's would put autocast around the mixing and the updates too.
        return self.module.training_step(*args, **kwargs)

    def step(self, batches: Batches) -> dict[str, Tensor]:
        """Take one step of the method for all local agents, and log it. This is the module's `training_step`."""
        optimizer = cast("LightningOptimizer", self.module.optimizers())  # The wrapper counts the step.
        report = StepReport()
        try:
            if fitting.only_forward(self.trainer):
                self._last_batches = None  # The module's weights are no longer the agents'.
                self.agents.update_statistics(self._objective, batches.own[0])
            else:
                self._follow_changes()
                self._last_batches = batches
                if self.gate.allows(Release.GRADIENTS):
                    probing.probe(self.trainer, self.agents, self.data.loaders[0], self._prepare, self.seed)
                    self._examine_weights(batches)
                done, noisy = fitting.batches_done(self.trainer), self._noisy_gradients()
                report = self.agents.step(batches, self.seed, done, optimizer.step, noisy)
        finally:
            self.module.set_batch(self.team.placement.local[0])
        self._logs.log(report)
        return {"loss": report.values.get("train/objective", self.agents.state.x.new_zeros(1)).mean()}

    def _examine_weights(self, batches: Batches) -> None:
        """Before its first step, let `AdaptiveVRLM` find out in which dual entries the objective is linear."""
        if isinstance(method := self.agents.method, AdaptiveVRLM) and not self.agents.state.step:
            method.duals.examine_weights(partial(linear_entries, self.agents, batches, self.seed))

    def _noisy_gradients(self) -> NoisyGradients | None:
        """Return the source of this step's clipped and noisy gradients, or None without differential privacy."""
        if not isinstance(self.rows, PrivateRun):
            return None

        def row(agent: int, batch: Any) -> Row:
            return Row.plain(self._objective(agent, Draw(batch, 1, cast("Tensor", NoIndices())))["train/objective"])

        method = self.agents.method
        objective = self.module.row_objective() or RowObjective(
            row, [*method.primal.parameters, *method.dual.parameters]
        )
        return self.rows.gradients(objective, self.data.first, self._through_hooks)

    @property
    @override
    def logs_by_epoch(self) -> bool:
        return self.agents.started and self._logs.by_epoch

    @override
    def describe_gradients(self) -> str:
        plain = self.agents.started and self.gate.allows(Release.GRADIENTS) and not self.agents.batch_norms.pooled
        return self.agents.gradients.describe() if plain else super().describe_gradients()

    def local_batches(self) -> Iterator[Any]:
        """Yield one pass over the local agents' training data, prepared as for a step.

        Under differential privacy, whatever is computed from these batches must go through an account before it is
        used.
        """
        attempt, self._passes_made = self._passes_made, self._passes_made + 1
        for agent in self.data.first.local:
            with randomness.preserved(self.module.device):
                for number, draw in enumerate(self.data.first.survey(agent, attempt)):
                    (draw,) = self._prepare_whole(number, Draws(range(agent, agent + 1), [draw])).each
                    self.module.set_batch(agent, draw.indices)
                    yield draw.batch
                    self._report_progress("pass", draw.size)

    def _objective(self, agent: Any, draw: Draw) -> dict[str, Any]:
        """Evaluate the module's objective. `agent` is a number, or stands for several agents in a batched call."""
        if isinstance(agent, int):
            self._report_progress("gradient", draw.size)
        with self.trainer.precision_plugin.forward_context():
            returned, logged = self.module.evaluate_objective(self._own_objective, agent, draw)
        return named_scalars(returned, self._logs.values(logged), agent)

    def _report_progress(self, work: str, samples: int) -> None:
        """Report a mini-batch to the callbacks with an `on_agents_progress`, since a step or pass can take minutes."""
        for listener in self._listeners:
            listener(self.trainer, work, samples)

    def _prepare(self, number: int, draws: Draws) -> Draws:
        """Make one mini-batch of each agent ready for the objective. `number` counts a step's mini-batches."""
        if not isinstance(self.rows, PrivateRun):
            return self._prepare_whole(number, draws)
        ready = []
        for agent, draw in zip(draws.agents, draws.each, strict=True):
            self.module.agent = agent
            ready.append(draw._replace(batch=self.rows.prepared(draw.batch, self._through_hooks, self.batch_hooks)))
        return draws.holding(ready)

    def _through_hooks(self, batch: Any) -> Any:
        batch = fitting.before_transfer(self.module, self.trainer.precision_plugin.convert_input(batch))
        return self.trainer.strategy.batch_to_device(batch, self.module.device)

    def _prepare_whole(self, number: int, draws: Draws) -> Draws:
        """Convert the batches, pass them through the transfer hooks and move them, as Lightning's fit loop would."""
        device, convert = self.module.device, self.trainer.precision_plugin.convert_input
        if device.type != "cpu":  # Indexing a device tensor with indices on the host would make the host wait.
            draws = draws.with_indices(partial(move_data_to_device, device=device))
        if not self.batch_hooks:
            return draws.map(lambda batch: move_data_to_device(convert(batch), device), device.type != "cpu")
        ready = []
        step = fitting.batches_done(self.trainer)
        seed = self.rows.seed_for_hooks(self.seed)
        with randomness.preserved(device):
            for agent, draw in zip(draws.owners, draws.each, strict=True):
                self.module.agent = agent
                randomness.reseed(randomness.derive(seed, "transfer", self.module.agent, step, number), device)
                ready.append(draw._replace(batch=self._through_hooks(draw.batch)))
        return draws.holding(ready)
