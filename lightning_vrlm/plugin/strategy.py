"""The strategy that users pass to the Trainer."""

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
from lightning_vrlm.agents.private import PrivateValues, unshared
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
from lightning_vrlm.plugin.starting import start_alike
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.rules import Fact, refusal, refuse
from lightning_vrlm.transport import elastic, process_group
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement, Seating, count_seats
from lightning_vrlm.transport.team import Team

_Report = tuple[list[str] | None, Spending | None, str | None]

# They decide when the processes meet in a collective.
_TRAINER_SETTINGS = (
    *("max_steps", "max_epochs", "log_every_n_steps", "val_check_interval", "check_val_every_n_epoch"),
    *("limit_train_batches", "reload_dataloaders_every_n_epochs"),
)


class GossipStrategy(AgentStrategy, LaunchingStrategy):
    """DDP's processes, with gossip over a mixing matrix W in place of its all-reduce. Registered as `"gossip"`.

    It trains a `MinimaxModule` or an ordinary `LightningModule`, with any number of agents per process. In an ordinary
    one, each optimizer step comes with gossip of that optimizer's parameters and gradients.

    Args:
        topology: A graph's name, a `Topology`, a matrix, a networkx graph or a file's path. For a graph that
            changes: `"one_peer"`, `"random_matching"`, a list of graphs to cycle through, or a function of the step.
            By default a resumed checkpoint's, else the ring for up to 8 agents and the exponential graph for more.
        agents: The number of agents. By default the topology's size if it has one, else the number of processes.
        compression: `"bf16"`, `"int8"`, `"int4"`, `"sign"`, a top-k such as `"topk:0.1"`, or a `Compressor`.
        gossip_every_n_steps: The steps from one exchange to the next. In between, each agent steps on its own.
        link_loss: For studies, the chance that a link is down in a step.
        gossip_rounds: Rounds of messages in each product with W, with Chebyshev acceleration if W is symmetric.
        participation: For studies, the share of the `agents` that take part in a round. The graph then has only so many
            nodes, and a seeded choice of agents takes them as seats. The others compute and send nothing.
        track_gradients: Whether an ordinary module's optimizers step along the tracked gradient, as unlike shards need.
            Where the shards are alike, False halves the bytes.
        pool_batch_norm: Whether BatchNorm may normalise by all agents' batches together, where their own would not do.
            That takes two small collectives for each layer in each step.
        secure_sums: Whether each exchange is the mean over all agents, taken under masks, so that no process sees
            another's own part. So is every other sum. The graph is then the complete one.
        privacy: A `Privacy`, to make all that leaves an agent differentially private for each of its rows.
        per_site_checkpoints: Whether each process saves its own agents' state, and sends it nowhere. Otherwise the
            first process collects it all in one file. By default, only if there are parameters that are not shared.
        gossip_timeout: How long to wait for a neighbour during training, as a `timedelta` or in seconds.
        sync_every_n_steps: How often all processes agree on signals, non-finite values and timed events. By default
            every 20 steps, or every fourth exchange if that is rarer.
        batch_agents: Whether to evaluate a process's agents in one call of the objective, if it allows that. By
            default, only where the sizes and the device make it pay.

    The other arguments are those of `DDPStrategy`.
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
        self.gossip_timeout, self._start_up_timeout = gossip_timeout, timeout or process_group.DEFAULT_TIMEOUT
        self.sync_every_n_steps, self.batch_agents = sync_every_n_steps, batch_agents
        self.track_gradients, self.per_site_checkpoints = bool(track_gradients), per_site_checkpoints
        self.pool_batch_norm = bool(pool_batch_norm)
        self.spending = Spending(privacy) if privacy else None
        self._given, self._cleanup = topology, ExitStack()
        self._members, self._agents = agents, agents and seats
        # Only a name needs the number of processes. Anything else is checked now, before any of them starts.
        self._topology = self._graph(default_agents=1)

    def _graph(self, default_agents: int) -> Graph:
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
        if self.world_size == 1:  # It needs no process group, and one would outlive it.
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
        topology, self._masks = self._graph(self.world_size), None
        # Every process must get as far as the comparison, even one whose own graph is too small.
        trainer, processes = self._trainer, self._processes()
        require_same(processes, {"`privacy`": self.privacy and str(self.privacy)})  # It decides how the rest compares.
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
        team, seated = (
            Team(placement, self.root_device, self._start_up_timeout, self._masks),
            self._members != self._agents,
        )
        seating = Seating(self._members or 1, self.world_size, self.global_rank, len(topology)) if seated else None
        self.join(self._trainer, topology, team, seating)

    def masks_for(self, processes: Team) -> Masks:
        """New ones for each call of the Trainer. A collective."""
        return Masks(processes.placement.rank, processes.gather)

    @override
    def setup(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        self.precision_plugin.convert_module(module)
        self.model_to_device()
        later = isinstance(module, AgentModule)  # Its method says what must not be sent.
        if not later:
            start_alike(module, self.team)
        self._cleanup.enter_context(synced_by(module, self._scorers()))
        if trainer.state.fn == TrainerFn.FITTING:
            super().setup(trainer)
        else:  # DDP's set-up would need a process group, which one process lacks.
            trainer.accelerator.setup(trainer)
            self.setup_precision_plugin()
        if later and not self.team.alone:
            start_alike(module, self.team, self._unshared(trainer))

    def _unshared(self, trainer: Trainer) -> set[Tensor]:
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
    def hear_from_child(self, report: _Report) -> None:
        """The agents' own values have ended with their processes, and their mean must not pass for them."""
        unshared_names, self.spending, broken_constraint = report
        if unshared_names is not None and self.lightning_module:
            tensors = named_tensors(self.lightning_module)
            self._loaded_private = PrivateValues({}, {name: tensors[name].detach().clone() for name in unshared_names})
        if broken_constraint:
            raise ConstraintError(broken_constraint)

    @override
    def teardown(self) -> None:
        self._cleanup.close()
        super().teardown()

    @override
    def configure_ddp(self) -> None:
        """The module gets no wrapper, since gradients are not shared."""

    def _processes(self) -> Team:
        """All processes, or this one alone before they have met and after an exception."""
        met = self.world_size > 1 and process_group.size() and not self._interrupted
        placement = Placement(self.world_size, self.world_size, self.global_rank) if met else Placement(1)
        return Team(placement, self.root_device, self._start_up_timeout, self._masks if met else None)

    def _scorers(self) -> Team:
        """Those that `reduce`, `all_gather` and torchmetrics reach. They carry metrics, which privacy keeps here."""
        return self.gate_for(self._processes()).team_for_metrics()

    def _of_agents(self, collective: str, value: Any, team: Team) -> list[Any]:
        """Every agent's value, if the caller is the code of agents that share a process. Otherwise none."""
        if self.current_fit is None or not self.current_fit.in_agents_code:
            return []
        return cast("OrdinaryAgents", self.current_fit.agents).of_every_agent(collective, value, team)

    @property
    @override
    def is_global_zero(self) -> bool:
        """So what prints or saves under this condition does so once, also if it runs for each of a process's agents."""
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
        """As DDP's, but for plain data only, since nothing that a process receives is unpickled."""
        values = self._of_agents("broadcast", obj, self._processes())
        return values[src] if values else self._processes().broadcast(obj, src)

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        team = self._scorers()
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
        team, operation = self._scorers(), str(getattr(reduce_op, "name", reduce_op or "sum")).lower()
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
