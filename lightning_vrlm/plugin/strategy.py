"""The strategy that users pass to the Trainer."""

from datetime import timedelta
from numbers import Integral
from typing import Any, Literal

import torch
import torch.distributed as dist
from lightning.fabric.utilities.seed import reset_seed
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, Precision
from lightning.pytorch.strategies import StrategyRegistry
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.network.changing import Graph, resolve_graph, with_link_loss
from lightning_vrlm.network.compression import Compressor, resolve_compressor
from lightning_vrlm.network.copies import check_links
from lightning_vrlm.network.default_graph import default_graph, find_graph
from lightning_vrlm.network.graphs import NAMED
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.team import Team
from lightning_vrlm.network.topology import Topology
from lightning_vrlm.plugin import elastic
from lightning_vrlm.plugin.compat.launching import LaunchingStrategy
from lightning_vrlm.plugin.fit import start_alike
from lightning_vrlm.plugin.hosting import HostingStrategy
from lightning_vrlm.plugin.settings import require_same

_STRATEGY_SETTINGS = (
    "gossip_rounds",
    "gossip_every_n_steps",
    "compression",
    "sync_every_n_steps",
    "per_site_checkpoints",
)
# They decide when the processes meet in a collective.
_TRAINER_SETTINGS = (
    *("max_steps", "max_epochs", "log_every_n_steps", "val_check_interval", "check_val_every_n_epoch"),
    *("limit_train_batches", "reload_dataloaders_every_n_epochs"),
)


class GossipStrategy(HostingStrategy, LaunchingStrategy):
    """DDP's processes, with gossip over a mixing matrix W in place of its all-reduce. Registered as `"gossip"`.

    It trains a `MinimaxModule` with any number of agents per process. It also trains an ordinary `LightningModule`
    as one agent per process, where each optimizer step comes with gossip of that optimizer's parameters and gradients.

    Args:
        topology: A graph's name, a `Topology`, a matrix, a networkx graph or a file's path. For a graph that
            changes: `"one_peer"`, `"random_matching"`, a list of graphs to cycle through, or a function of the step.
            By default a resumed checkpoint's, else the ring for up to 8 agents and the exponential graph for more.
        agents: The number of agents. By default the topology's size if it has one, else the number of processes.
        compression: `"bf16"`, `"int8"`, `"int4"`, `"sign"`, a top-k such as `"topk:0.1"`, or a `Compressor`.
        gossip_every_n_steps: The steps from one exchange to the next. In between, each agent steps on its own.
        link_loss: For studies, the chance that a link is down in a step.
        gossip_rounds: Rounds of messages in each product with W, with Chebyshev acceleration if W is symmetric.
        track_gradients: Whether an ordinary module's optimizers step along the tracked gradient, as unlike shards need.
            Where the shards are alike, False halves the bytes.
        per_site_checkpoints: Whether each process saves its own agents' state, and sends it nowhere. By default the
            first process collects it all in one file.
        gossip_timeout: How long to wait for a neighbour during training, as a `timedelta` or in seconds.
        sync_every_n_steps: How often all processes agree on signals, non-finite values and timed events.
        batch_agents: Whether to evaluate a process's agents in one call of the objective, if it allows that. By
            default, only where the sizes and the device make it pay.

    The other arguments are those of `DDPStrategy`.
    """

    strategy_name = "gossip"

    def __init__(
        self,
        topology: Any = None,
        agents: int | None = None,
        *,
        compression: str | Compressor | None = None,
        gossip_every_n_steps: int = 1,
        link_loss: float = 0,
        track_gradients: bool = True,
        gossip_rounds: int = 1,
        gossip_timeout: timedelta | float = timedelta(minutes=10),
        sync_every_n_steps: int = 20,
        batch_agents: bool | None = None,
        per_site_checkpoints: bool = False,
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
        self.gossip_rounds, self.gossip_timeout = gossip_rounds, gossip_timeout
        self.sync_every_n_steps, self.batch_agents = sync_every_n_steps, batch_agents
        self._start_up_timeout = timeout or timedelta(minutes=30)
        self.compression, self.link_loss = resolve_compressor(compression), link_loss
        self.gossip_every_n_steps, self._agents = gossip_every_n_steps, agents
        self.track_gradients = bool(track_gradients)
        self._given, self.per_site_checkpoints = topology, bool(per_site_checkpoints)
        # Only a name needs the number of processes. Anything else is checked now, before any of them starts.
        self.topology = self._resolved = self._graph(default_agents=1)

    def _graph(self, default_agents: int) -> Graph:
        counts = {name: getattr(self, name) for name in ("gossip_rounds", "gossip_every_n_steps", "sync_every_n_steps")}
        for name, count in {**counts, "agents": 1 if self._agents is None else self._agents}.items():
            if not isinstance(count, Integral) or count < 1:
                raise ValueError(f"`{name}` must be a whole number of 1 or more, not {count!r}.")
        every = self.gossip_every_n_steps
        if self._given is None:
            return self._over_the_links(default_graph(int(self._agents or default_agents), self.link_loss))
        graph = resolve_graph(self._given, self._agents, default_agents, every)
        if isinstance(graph, Topology) and not (isinstance(self._given, str) and self._given in NAMED):
            self._given = graph  # A file is read once.
        return self._over_the_links(graph)

    def _over_the_links(self, graph: Graph) -> Graph:
        graph = with_link_loss(graph, self.link_loss, self.gossip_every_n_steps)
        if self.compression:
            check_links(graph)
        return graph

    @override
    def follow_graph(self, saved: dict[str, Any]) -> None:
        digest = saved.get("settings", {}).get("the graph")
        if self._given is not None or digest == self.topology.fingerprint:
            return
        graph = find_graph(
            digest, saved.get("graph", {}), len(self.topology), self.link_loss, self.gossip_every_n_steps
        )
        if graph is None:
            raise ValueError(
                "The checkpoint was trained on a graph that it does not hold, such as a list or a function, or with "
                "another `link_loss`. Name the graph to go on with, as in `GossipStrategy(topology=...)`."
            )
        vars(self)["topology"] = self._resolved = self._over_the_links(graph)
        self._require_fit().gossip.take_graph(self.topology)

    @override
    def setup_distributed(self) -> None:
        if self.world_size == 1:  # It needs no process group, and one would outlive it.
            reset_seed()
            self.set_world_ranks()
        else:
            if elastic.shares_torchrun_store() and not dist.is_initialized():
                self._meet_under_torchrun()
            super().setup_distributed()
            if dist.get_world_size() != self.world_size:
                raise RuntimeError(
                    f"This Trainer wants {self.world_size} processes, but an earlier one left a group of "
                    f"{dist.get_world_size()}. Use the same `devices` throughout, or `start_method='spawn'`."
                )
        if self.topology is not self._resolved:  # It was assigned since.
            self._given, self._agents = self.topology, self._agents if isinstance(self.topology, str) else None
        self.compression = resolve_compressor(self.compression)
        topology = self._resolved = self._graph(self.world_size)
        # Every process must get as far as the comparison, even one whose own graph is too small.
        trainer = self._trainer
        require_same(
            self._processes(),
            {
                "the number of agents": len(topology),
                "the mixing matrix W (by its digest)": topology.fingerprint,
                **{f"`{name}`": str(getattr(self, name)) for name in _STRATEGY_SETTINGS},
                "`accumulate_grad_batches`": self._options and self._options.accumulation,
                **{f"`{name}`": getattr(trainer, name, None) for name in _TRAINER_SETTINGS},
            },
        )
        placement = Placement(len(topology), self.world_size, self.global_rank)
        self.join(self._trainer, topology, Team(placement, self.root_device))

    def _meet_under_torchrun(self) -> None:
        device, timeout = self.root_device, self._start_up_timeout
        dist.init_process_group(
            self.process_group_backend or dist.get_default_backend_for_device(device),
            store=elastic.fresh_store(self.global_rank, self.world_size, timeout),
            rank=self.global_rank,
            world_size=self.world_size,
            timeout=timeout,
            device_id=None if device.type == "cpu" else device,
        )

    @override
    def setup(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        self.precision_plugin.convert_module(module)
        self.model_to_device()
        start_alike(module, self.team)
        if trainer.state.fn == TrainerFn.FITTING:
            super().setup(trainer)
        else:  # DDP's set-up would need a process group, which one process lacks.
            trainer.accelerator.setup(trainer)
            self.setup_precision_plugin()

    @override
    def configure_ddp(self) -> None:
        """The module gets no wrapper, since gradients are not shared."""

    @property
    def _on_its_own(self) -> bool:
        return self.world_size == 1 or self._interrupted

    @override
    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._on_its_own:
            super().barrier(*args, **kwargs)

    @override
    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """As DDP's, but for plain data only, since nothing that a process receives is unpickled."""
        return obj if self._on_its_own or not dist.is_initialized() else self._processes().broadcast(obj, src)

    def _processes(self) -> Team:
        return Team(Placement(self.world_size, self.world_size, self.global_rank), self.root_device)

    @override
    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if self._on_its_own or not isinstance(tensor, Tensor):
            return tensor
        if reduce_op in ("mean", "avg") and not tensor.is_floating_point():
            tensor = tensor.double()  # `self.log` averages its sample counts, which must not be rounded down.
        return super().reduce(tensor, group, reduce_op)

    @override
    def on_exception(self, exception: BaseException) -> None:
        if not isinstance(exception, SIGTERMException):
            self.end_children_at_exit()

    @classmethod
    @override
    def register_strategies(cls, strategy_registry: Any) -> None:
        strategy_registry.register("gossip", cls, description="Gossip with one agent in each process", override=True)


GossipStrategy.register_strategies(StrategyRegistry)
