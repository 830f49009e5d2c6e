"""`GossipStrategy`, the strategy that users pass to the Trainer.

This file has what concerns several processes: their graph, their set-up and Lightning's collectives. The hooks of
training, evaluation and checkpoints are in `agent_strategy.py`.
"""

from contextlib import ExitStack, suppress
from datetime import timedelta
from operator import attrgetter
from typing import Any, Literal, cast

import torch
from lightning.fabric.utilities.seed import reset_seed
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, Precision
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.agents.buffers import named_tensors
from lightning_vrlm.agents.constraints import ConstraintError
from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.agents.private import PersonalValues, unshared
from lightning_vrlm.data.draws import leaves
from lightning_vrlm.gossip.compression import check_links
from lightning_vrlm.gossip.compressors import Compressor, resolve_compressor
from lightning_vrlm.gossip.options import GossipOptions, rare_steps, require_count
from lightning_vrlm.graphs.changing import Graph, resolve_graph, with_link_loss
from lightning_vrlm.graphs.default_graph import default_graph, find_graph
from lightning_vrlm.graphs.named import NAMED
from lightning_vrlm.graphs.topology import Topology
from lightning_vrlm.plugin.agent_module import AgentModule
from lightning_vrlm.plugin.agent_strategy import AgentStrategy
from lightning_vrlm.plugin.compat.launching import LaunchingStrategy
from lightning_vrlm.plugin.metric_states import synced_by
from lightning_vrlm.plugin.privacy import Spending
from lightning_vrlm.plugin.settings import require_same
from lightning_vrlm.plugin.starting import broadcast_module
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.rules import Fact, refusal, refuse
from lightning_vrlm.transport import elastic, process_group
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement, Seating, count_seats
from lightning_vrlm.transport.team import Team

# What a spawned or forked process tells its parent: the names of the personal tensors, the privacy budget's state, and
# the message about a broken constraint.
_Report = tuple[list[str] | None, Spending | None, str | None]

# These decide when the processes meet in a collective, so processes that differed in one would hang.
_TRAINER_SETTINGS = (
    "max_steps",
    "max_epochs",
    "log_every_n_steps",
    "val_check_interval",
    "check_val_every_n_epoch",
    "limit_train_batches",
    "reload_dataloaders_every_n_epochs",
)


class GossipStrategy(AgentStrategy, LaunchingStrategy):
    """Decentralized training: each agent keeps its own model, and averages it with its neighbours in a graph.

    The processes start as under `DDPStrategy`, but gossip over a mixing matrix W takes the place of the all-reduce. A
    process hosts any number of agents, so `devices=1` with `agents=64` studies 64 agents on one machine. After
    `import lightning_vrlm`, `strategy="gossip"` is short for `GossipStrategy()`.

    It trains a `MinimaxModule`, or an ordinary `LightningModule` with any optimizers. In an ordinary module, `.grad` is
    replaced by a tracker of the agents' mean gradient before each optimizer step, and that optimizer's parameters are
    gossiped after it. Validation, test and prediction see the agents' average, and after `fit` the module holds it.

    A step sends one message to each neighbouring process, or two for an ordinary module with tracking. Collectives over
    all processes come at set-up, on logged steps, around validation and checkpoints, after an epoch of 20 steps or
    more, and every `sync_every_n_steps`. These add one to every step: pooled BatchNorm, Lightning's `max_time`, a
    callback or scheduler that monitors a `train/` key, streams that are counted in epochs, and for an ordinary module
    `train_time_interval` or `sync_dist=True`.

    Args:
        topology: The graph: a name such as `"ring"`, a `Topology`, a matrix, a networkx graph or a file's path. For a
            graph that changes, pass `"one_peer"`, `"random_matching"`, a list of graphs to cycle through, or a function
            of the step. By default it is the graph of a resumed checkpoint, or else the ring for up to 8 agents and the
            exponential graph for more.
        agents: The number of agents. By default it is the topology's size if that has one, or else the number of
            processes. It need not divide evenly among the processes.
        compression: How to shrink the messages: `"bf16"`, `"int8"`, `"int4"`, `"sign"`, a top-k such as `"topk:0.1"`,
            or a `Compressor`.
        gossip_every_n_steps: The steps from one exchange to the next. In between, each agent takes local steps.
        link_loss: For studies, the probability that a link is down in a step.
        participation: For studies, the share of the `agents` that take part in a round. The graph then has only so many
            nodes, and a seeded choice of agents takes them. The others compute and send nothing.
        track_gradients: Whether an ordinary module's optimizers step along the tracked gradient, as non-IID shards
            need. On IID shards, False halves the bytes.
        pool_batch_norm: Whether BatchNorm may normalise by all agents' batches together. It does so on `PerAgent` data,
            and for a `MinimaxModule` also on batches of under 32 examples. Of the methods, only `AdaptiveVRLM` pools.
            Pooling takes two small collectives for each layer in each step, and is off with compression, local steps or
            lost links, on over 32 agents, and for a compiled module. Without it, the running statistics are merged and
            frozen once they show that the agents' data is heterogeneous.
        secure_sums: Whether each exchange is the mean over all agents, taken under masks, so that no process sees
            another's own part. Every other sum is masked too. The graph is then the complete one.
        privacy: A `Privacy(epsilon, delta)`, to make all that leaves an agent differentially private for each of its
            examples.
        gossip_rounds: The rounds of messages in each product with W, with Chebyshev acceleration if W is symmetric.
        gossip_timeout: How long to wait for a neighbour during training, as a `timedelta` or in seconds.
        sync_every_n_steps: How often all processes agree on signals, non-finite values and timed events. By default
            every 20 steps, or every fourth exchange if that is rarer.
        batch_agents: Whether to evaluate all of a process's agents in one call of a `MinimaxModule`'s objective, if the
            objective allows that. By default they are batched only where the sizes and the device make it pay.
        per_site_checkpoints: Whether each process saves its own agents' state, and sends it nowhere. Otherwise the
            first process collects it all in one file. By default checkpoints are per-site only if several processes
            train personal parameters, which are those of a group with `"shared": False`.
        start_method: How to start the processes of one machine: `"popen"`, `"spawn"` or `"fork"`. A notebook needs
            `"fork"`.
        timeout: How long to wait for the other processes during start-up and evaluation.
        process_group_backend: As in `DDPStrategy`.
        accelerator: As in `DDPStrategy`.
        parallel_devices: As in `DDPStrategy`.
        cluster_environment: As in `DDPStrategy`.
        checkpoint_io: As in `DDPStrategy`.
        precision_plugin: As in `DDPStrategy`.

    Attributes:
        team (Team): Collectives for your hooks, which every process must call. `team.total(rows)` sums all processes'
            tensors over their first axis, in float64. `team.gather(value)` lists every process's value, which must be
            plain data such as numbers, text, tensors and containers. An error in a `with team.together()` block is
            raised on all processes.
    """

    strategy_name = "gossip"
    # Read-only, so that an assignment fails instead of being ignored.
    compression = property(attrgetter("gossip_options.compressor"))
    gossip_every_n_steps = property(attrgetter("gossip_options.every"))
    gossip_rounds = property(attrgetter("gossip_options.rounds"))
    secure_sums = property(attrgetter("gossip_options.secure_sums"))
    participation = property(attrgetter("gossip_options.participation"))
    link_loss = property(attrgetter("gossip_options.link_loss"))

    def __init__(
        self,
        topology: Any = None,
        agents: int | None = None,
        *,
        compression: str | Compressor | None = None,
        gossip_every_n_steps: int = 1,
        link_loss: float = 0,
        participation: float = 1,
        track_gradients: bool = True,
        pool_batch_norm: bool = True,
        secure_sums: bool = False,
        privacy: Privacy | None = None,
        gossip_rounds: int = 1,
        gossip_timeout: timedelta | float = timedelta(minutes=10),
        sync_every_n_steps: int | None = None,
        batch_agents: bool | None = None,
        per_site_checkpoints: bool | None = None,
        start_method: Literal["popen", "spawn", "fork"] = "popen",
        timeout: timedelta | None = timedelta(minutes=30),
        process_group_backend: str | None = None,
        accelerator: Accelerator | None = None,
        parallel_devices: list[torch.device] | None = None,
        cluster_environment: ClusterEnvironment | None = None,
        checkpoint_io: CheckpointIO | None = None,
        precision_plugin: Precision | None = None,
    ) -> None:
        if start_method not in ("popen", "spawn", "fork"):
            raise ValueError(
                f"`start_method` must be 'popen', 'spawn' or 'fork', not {start_method!r}. "
                "(Under 'forkserver' the processes would share one copy of the parameters.)"
            )
        if not isinstance(batch_agents, bool | None):
            raise ValueError(f"`batch_agents` must be True, False or None, not {batch_agents!r}.")
        if not isinstance(privacy, Privacy | None):
            raise TypeError(f"`privacy` must be like `Privacy(epsilon=1, delta=1e-5)`, not {privacy!r}.")
        if not isinstance(gossip_timeout, timedelta):
            gossip_timeout = timedelta(seconds=gossip_timeout)
        if gossip_timeout <= timedelta(0):
            raise ValueError(f"`gossip_timeout` must be positive, not {gossip_timeout.total_seconds()} s.")
        super().__init__(
            accelerator=accelerator,
            parallel_devices=parallel_devices,
            cluster_environment=cluster_environment,
            checkpoint_io=checkpoint_io,
            precision_plugin=precision_plugin,
            process_group_backend=process_group_backend,
            timeout=timeout,
            start_method=start_method,
        )
        require_count("`agents`", 1 if agents is None else agents)
        seats = count_seats(agents or 1, participation)
        if participation != 1 and agents is None:
            raise ValueError("`participation` is a share of the agents, so give their number as `agents`.")
        compressor = resolve_compressor(compression)
        shared_noise = bool(privacy and privacy.colluders)
        secure_sums = bool(secure_sums or shared_noise)
        refuse(
            {
                Fact.SECURE_SUMS: secure_sums,
                Fact.SHARED_NOISE: shared_noise,
                Fact.PARTICIPATION: participation != 1,
                Fact.PRIVACY: privacy is not None,
                Fact.COMPRESSION: compressor is not None,
                Fact.LINK_LOSS: bool(link_loss),
                Fact.LOCAL_STEPS: gossip_every_n_steps != 1,
            }
        )
        self.gossip_options = GossipOptions(
            gossip_rounds, gossip_every_n_steps, compressor, link_loss, secure_sums, participation
        )
        self._masks: Masks | None = None
        sync_every_n_steps = rare_steps(gossip_every_n_steps) if sync_every_n_steps is None else sync_every_n_steps
        require_count("`sync_every_n_steps`", sync_every_n_steps)
        self.gossip_timeout = gossip_timeout
        self._start_up_timeout = timeout or process_group.DEFAULT_TIMEOUT
        self.sync_every_n_steps = sync_every_n_steps
        self.batch_agents = batch_agents
        self.track_gradients = bool(track_gradients)
        self.per_site_checkpoints = per_site_checkpoints
        self.pool_batch_norm = bool(pool_batch_norm)
        self.spending = Spending(privacy) if privacy else None
        self._given = topology
        self._cleanup = ExitStack()
        # The number of all agents, and that of the graph's nodes, which is lower under partial participation.
        # Both are None if the user has given no number.
        self._members, self._agents = agents, agents and seats
        # Only a name needs the number of processes. Anything else is checked now, before any of them starts.
        self._topology = self._graph(default_agents=1)

    def _graph(self, default_agents: int) -> Graph:
        """Build the graph. `default_agents` is its size if neither `agents` nor the topology gives one."""
        if self._given is None and self.secure_sums:
            return Topology.named("complete", int(self._agents or default_agents))
        if self._given is None:
            return self._over_the_links(default_graph(int(self._agents or default_agents), self.link_loss))
        try:
            graph = resolve_graph(self._given, self._agents, default_agents, self.gossip_every_n_steps)
        except ValueError as error:
            if self._agents == self._members:
                raise
            raise ValueError(
                f"The graph is that of the {self._agents} agents that take part in a round. {error}"
            ) from error
        if isinstance(graph, Topology) and not (isinstance(self._given, str) and self._given in NAMED):
            self._given = graph  # A file is read once.
        return self._over_the_links(graph)

    def _over_the_links(self, graph: Graph) -> Graph:
        """Apply `link_loss` to a graph, and raise if compression or secure sums cannot use the result."""
        graph = with_link_loss(graph, self.link_loss, self.gossip_every_n_steps)
        if self.compression:
            check_links(graph)
        if self.secure_sums and not (isinstance(graph, Topology) and graph.rho < 1e-9):
            raise refusal(Fact.SECURE_SUMS, Fact.OTHER_GRAPH)
        return graph

    @override
    def follow_graph(self, saved: dict[str, Any]) -> None:
        digest = saved["settings"].get("the graph")
        if self._given is not None or self.secure_sums or digest == self.topology.fingerprint:
            return
        graph = find_graph(digest, saved["graph"], len(self.topology), self.link_loss, self.gossip_every_n_steps)
        if graph is None:
            raise ValueError(
                "The checkpoint was trained on a graph that it does not hold, such as a list or a function, or with "
                "another `link_loss`. Name the graph to go on with, as in `GossipStrategy(topology=...)`."
            )
        self._topology = self._over_the_links(graph)
        self._require_fit().gossip.take_graph(self.topology)

    @override
    def setup_distributed(self) -> None:
        if self.world_size == 1:  # One process needs no process group, and a group would outlive the Trainer.
            reset_seed()
            self.set_world_ranks()
        else:
            if elastic.shares_torchrun_store() and not process_group.size():
                place = self.global_rank, self.world_size, self._start_up_timeout
                process_group.start(elastic.fresh_store(*place), *place, self.root_device, self.process_group_backend)
            super().setup_distributed()
            if process_group.size() != self.world_size:
                raise RuntimeError(
                    f"This Trainer wants {self.world_size} processes, but an earlier one left a group of "
                    f"{process_group.size()}. Use the same `devices` throughout, or `start_method='spawn'`."
                )
        topology = self._graph(self.world_size)
        self._masks = None
        # Every process must get as far as the comparison, even one whose own graph is too small.
        trainer, processes = self._trainer, self._processes()
        # Privacy comes first, since it decides through which gate the other settings are compared.
        require_same(processes, {"`privacy`": self.privacy and str(self.privacy)})
        require_same(
            processes,
            {
                "the number of agents": self._members or len(topology),
                "the mixing matrix W (by its digest)": topology.fingerprint,
                **self.gossip_options.settings(),
                "`secure_sums`": self.secure_sums,
                "`sync_every_n_steps`": self.sync_every_n_steps,
                "privacy's `clip`": self.privacy and float(self.privacy.clip),
                "`pool_batch_norm`": self.pool_batch_norm,
                "`per_site_checkpoints`": self.per_site_checkpoints,
                "`accumulate_grad_batches`": self._options and self._options.accumulation,
                **{f"`{name}`": getattr(trainer, name, None) for name in _TRAINER_SETTINGS},
            },
            self.gate_for(processes),
        )
        placement = Placement(len(topology), self.world_size, self.global_rank)
        self._masks = self.masks_for(processes) if self.secure_sums and not processes.alone else None
        team = Team(placement, self.root_device, self._start_up_timeout, self._masks)
        seated = self._members != self._agents
        seating = Seating(self._members or 1, self.world_size, self.global_rank, len(topology)) if seated else None
        self.join(self._trainer, topology, team, seating)

    def masks_for(self, processes: Team) -> Masks:
        """Return new masks for the secure sums of one call of the Trainer. A collective."""
        return Masks(processes.placement.rank, processes.gather)

    @override
    def setup(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        self.precision_plugin.convert_module(module)
        self.model_to_device()
        # A MinimaxModule is broadcast after its method exists, since that names the parameters which must not be sent.
        minimax = isinstance(module, AgentModule)
        if not minimax:
            broadcast_module(module, self.team)
        self._cleanup.enter_context(synced_by(module, self._metrics_team()))
        if trainer.state.fn == TrainerFn.FITTING:
            super().setup(trainer)
        else:  # DDP's set-up would need a process group, which one process lacks.
            trainer.accelerator.setup(trainer)
            self.setup_precision_plugin()
        if minimax and not self.team.alone:
            broadcast_module(module, self.team, self._unshared(trainer))

    def _unshared(self, trainer: Trainer) -> set[Tensor]:
        """Return the module's personal parameters, from its optimizers or from a loaded checkpoint."""
        if trainer.state.fn == TrainerFn.FITTING or self.current_fit:
            return unshared(trainer.optimizers)
        if self._loaded_private.belong_to(module := trainer.lightning_module):
            return {parameter for name, parameter in module.named_parameters() if name in self._loaded_private.mean}
        with suppress(Exception):  # A module that is only evaluated need not be able to make its method.
            made = module.configure_optimizers()
            return unshared(part for part in leaves(made) if isinstance(part, Optimizer))
        return set()

    @override
    def report_to_parent(self) -> _Report:
        fit = self.current_fit
        return fit.agents.unshared_names if fit else None, self.spending, fit.broken_constraint if fit else None

    @override
    def receive_child_report(self, report: _Report) -> None:
        """Take over the results of a fit in spawned or forked processes.

        The agents' personal values have ended with those processes. The module holds only their mean, which is recorded
        as such so that evaluation does not mistake it for an agent's own.
        """
        unshared_names, self.spending, broken_constraint = report
        if unshared_names is not None and self.lightning_module:
            tensors = named_tensors(self.lightning_module)
            self._loaded_private = PersonalValues({}, {name: tensors[name].detach().clone() for name in unshared_names})
        if broken_constraint:
            raise ConstraintError(broken_constraint)

    @override
    def teardown(self) -> None:
        self._cleanup.close()
        super().teardown()

    @override
    def configure_ddp(self) -> None:
        """Leave the module without DDP's wrapper, since there is no all-reduce of gradients."""

    def _processes(self) -> Team:
        """Return a team of all processes, or of this one alone before they are connected and after an exception."""
        met = self.world_size > 1 and process_group.size() and not self._interrupted
        placement = Placement(self.world_size, self.world_size, self.global_rank) if met else Placement(1)
        return Team(placement, self.root_device, self._start_up_timeout, self._masks if met else None)

    def _metrics_team(self) -> Team:
        """Return the team that `reduce`, `all_gather` and torchmetrics reach.

        They carry metrics, which under differential privacy must not leave the process.
        """
        return self.gate_for(self._processes()).team_for_metrics()

    def _of_agents(self, collective: str, value: Any, team: Team) -> list[Any]:
        """Return every agent's value if the caller runs for agents that share a process, and else an empty list."""
        if self.current_fit is None or not self.current_fit.in_agents_code:
            return []
        return cast("OrdinaryAgents", self.current_fit.agents).of_every_agent(collective, value, team)

    @property
    @override
    def is_global_zero(self) -> bool:
        """Whether this is the first process and, in code that runs for each of its agents, the first agent.

        So code that prints or saves under this condition does so once.
        """
        fit = self.current_fit
        return super().is_global_zero and not (fit is not None and fit.in_agents_code and fit.present_agent() > 0)

    @override
    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        decisions = self._of_agents("decision", bool(decision), self._processes())
        decisions = decisions or self._processes().gather(bool(decision))
        return min(decisions) if all else max(decisions)

    @override
    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._of_agents("barrier", None, self._processes()):
            self._processes().barrier()

    @override
    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Broadcast as DDP does, but only plain data, since nothing that a process receives is unpickled."""
        values = self._of_agents("broadcast", obj, self._processes())
        return values[src] if values else self._processes().broadcast(obj, src)

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        team = self._metrics_team()
        if sync_grads and self.current_fit:
            self.current_fit.agents.require_no_turn()
        elif values := self._of_agents("all_gather", tensor.detach(), team):
            return torch.stack([value.to(tensor.device) for value in values])
        if (group is not None or sync_grads) and not self.privacy:  # Both are features of torch.distributed itself.
            return super().all_gather(tensor, group, sync_grads)
        return tensor if team.alone else torch.stack(team.transport.all_gather(tensor.detach().contiguous()))

    @override
    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if not isinstance(tensor, Tensor):
            return tensor
        team = self._metrics_team()
        operation = str(getattr(reduce_op, "name", reduce_op or "sum")).lower()
        if values := self._of_agents("reduce", tensor.detach(), team):
            return _reduced(torch.stack([value.to(tensor.device) for value in values]), operation)
        if team.alone:
            return tensor
        if group is not None:
            return super().reduce(tensor, group, reduce_op)
        averages = operation in ("mean", "avg")
        if averages and not tensor.is_floating_point():
            tensor = tensor.double()  # `self.log` averages its sample counts, which must not be rounded down.
        if team.masks and (averages or operation == "sum"):
            tensor.detach().copy_(team.total(tensor[None]))
        else:
            team.transport.all_reduce_(tensor, "sum" if averages else operation)
        return tensor.div_(self.world_size) if averages else tensor

    @override
    def on_exception(self, exception: BaseException) -> None:
        if not isinstance(exception, SIGTERMException):
            self.end_children_at_exit()


def _reduced(values: Tensor, operation: str) -> Tensor:
    if operation in ("mean", "avg"):
        return values.sum(0) / len(values)
    return {"sum": torch.sum, "max": torch.amax, "min": torch.amin, "product": torch.prod}[operation](values, 0)  # type: ignore[operator]
