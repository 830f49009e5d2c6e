"""What a checkpoint says of the run as a whole."""

from collections.abc import Callable

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.checkpoints import layout
from lightning_vrlm.checkpoints.parts import Saved
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.graphs.default_graph import describe_graph
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.plugin.settings import Settings


class RunRecord:
    """The part of a checkpoint that says what is trained, by which method, on which graph and from which seed.

    Attributes:
        method: The method's label, which a resumed run must share with its checkpoint.
        columns: The names of the trained parameters, in the order of the columns of the agents' state.
        first_columns: The same names as they were at set-up, before any hook could freeze or unfreeze a parameter.
        shared_settings: Returns what all processes must have in common, and what a resumed run should keep.
        first_step: The Trainer's step at which the agents started.
    """

    def __init__(self, gossip: Gossip, options: StepOptions) -> None:
        self._gossip, self._options = gossip, options
        self.method, self.first_step = "", 0
        self.columns: list[str] | None = None
        self.first_columns: list[str] | None = None
        self.shared_settings: Callable[[], Settings] = dict

    def settings(self) -> Settings:
        """Return all settings that a resumed run compares with its checkpoint."""
        return {
            "the graph": self._gossip.topology.fingerprint,
            **self._gossip.options.settings(),
            "`accumulate_grad_batches`": str(self._options.accumulation),
            **self.shared_settings(),
        }

    def require_method(self, saved: Saved) -> None:
        if saved["method"] != self.method:
            raise layout.other_method(saved["method"], self.method)

    def require_columns(self, saved: Saved) -> None:
        if saved["columns"] != self.columns:
            raise ValueError(
                f"The checkpoint trained the parameters {saved['columns']}, but this run trains {self.columns}. "
                f"Resume with the same ones, in the same order. {layout.START_AFRESH}"
            )

    def state_dict(self) -> Saved:
        return {
            "method": self.method,
            "columns": self.columns,
            "columns_changed": self.columns != self.first_columns,
            "settings": self.settings(),
            "num_agents": self._gossip.agents,
            "seed": self._gossip.seed,
            "first_step": self.first_step,
            "graph": describe_graph(self._gossip.topology),
        }

    def load_state_dict(self, saved: Saved) -> None:
        self._gossip.seed, self.first_step = saved["seed"], saved["first_step"]


class Counters:
    """The part of a checkpoint with the numbers of examples, messages and bytes so far.

    Args:
        samples: Returns the number of examples that the local agents have trained on.
    """

    def __init__(self, agents: Agents, samples: Callable[[], int]) -> None:
        self._agents, self._samples = agents, samples

    def state_dict(self) -> Saved:
        return {"counters": self._agents.counters(sum(self._agents.team.poll(self._samples())))}

    def load_state_dict(self, saved: Saved) -> None:
        agents, counters = self._agents, saved["counters"]
        # The processes' counts are summed, so one of them takes the whole saved total.
        agents.samples = counters["samples"] if agents.team.leader else 0
        agents.gossip.messages, agents.gossip.bytes = counters["messages"], counters["bytes"]
