"""The kinds of changing graph, and turning what a user passes as `topology` into one.

A changing graph is a `Schedule` around a `Rule`, which gives the mixing matrix of each round. With m agents:

- `one_peer`: in round t, agent i sends to i + 2^(t mod ⌈log₂ m⌉), and each agent takes the mean of two values. If m is
  a power of two, log₂ m rounds average exactly.
- `random_matching`: random pairs take their mean. If m is odd, one agent sits out.
- A list of graphs is used in turn.
- A function gets the number of finished steps, and must depend on that number alone.

A matrix or a networkx graph in a list or from a function need not connect the agents, but the schedule as a whole must.
`with_link_loss` takes random links out of any symmetric graph, fixed or changing.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
from scipy.sparse import csr_array, diags_array, triu

from lightning_vrlm import randomness
from lightning_vrlm.graphs import assumption
from lightning_vrlm.graphs.named import agent_order
from lightning_vrlm.graphs.schedules import Moment, Schedule
from lightning_vrlm.graphs.topology import Topology, doubly_stochastic, resolve
from lightning_vrlm.graphs.weights import piecewise_weights
from lightning_vrlm.rules import Fact, refusal

Graph: TypeAlias = Topology | Schedule
Rule: TypeAlias = Callable[[Moment], csr_array]


def _mean_of_two(heard: np.ndarray) -> csr_array:
    """Return the matrix in which agent i takes the mean of its own value and that of agent `heard[i]`."""
    own = np.arange(len(heard))
    return csr_array((np.full(2 * len(own), 0.5), (np.r_[own, own], np.r_[own, heard])))


def _in_turn(matrices: list[csr_array], moment: Moment) -> csr_array:
    return matrices[moment.turn % len(matrices)]


def _one_peer(agents: int) -> Rule:
    hops = range(max(1, (agents - 1).bit_length()))
    return partial(_in_turn, [_mean_of_two((np.arange(agents) - 2**hop) % agents) for hop in hops])


def _matching(agents: int, moment: Moment) -> csr_array:
    order = randomness.permutation(agents, randomness.derive(moment.seed, "matching", moment.turn)).numpy()
    pairs = order[: agents // 2 * 2].reshape(-1, 2)
    heard = np.arange(agents)
    heard[pairs] = pairs[:, ::-1]
    return _mean_of_two(heard)


CHANGING: dict[str, Callable[[int], Rule]] = {
    "one_peer": _one_peer,
    "random_matching": lambda agents: partial(_matching, agents),
}


def _with_lost_links(rule: Rule, chance: float, moment: Moment) -> csr_array:
    """Drop random links from the rule's matrix. A lost link is down both ways, and both ends keep its weight."""
    matrix = rule(moment)
    if abs(matrix - matrix.T).max() > 1e-12:
        raise refusal(Fact.LINK_LOSS, Fact.DIRECTED_GRAPH, name=f"the graph of step {moment.step}")
    links = triu(matrix, 1, format="csr")
    links.data *= np.random.RandomState(_link_loss_seed(moment)).random_sample(links.nnz) >= chance
    links += links.T
    return _canonical_csr(links + diags_array(1 - links.sum(1)))


def _link_loss_seed(moment: Moment) -> list[int]:
    """Return the step's seed as two 32-bit words, which is the form that `RandomState` takes."""
    return list(divmod(randomness.derive(moment.seed, "link_loss", moment.step), 2**32))


def _canonical_csr(matrix: Any) -> csr_array:
    """Return a sparse matrix with sorted indices and no stored zeros, so that equal matrices have equal digests."""
    sparse = csr_array(matrix)
    sparse.eliminate_zeros()
    sparse.sort_indices()
    return sparse


class _GraphReader:
    """Turns the graphs of a list or a function into sparse mixing matrices of one size.

    A networkx graph may leave out agents that have no edge, so the agents are inferred from the `first` graphs
    together.
    """

    def __init__(self, first: list[Any], agents: int | None, default_agents: int) -> None:
        nodes = agent_order(dict.fromkeys(node for each in first if isinstance(each, nx.Graph) for node in each))
        sizes = (len(each) for each in first if not isinstance(each, nx.Graph | str | os.PathLike))
        files = (len(resolve(each, None, 1)) for each in first if isinstance(each, str | os.PathLike))
        self.agents = agents or next(sizes, 0) or len(nodes) or next((n for n in files if n > 1), default_agents)
        assumption.check_size(self.agents)
        numbered = set(nodes) <= set(range(self.agents))
        self._nodes: Sequence[Hashable] = range(self.agents) if numbered else nodes
        if len(self._nodes) != self.agents:
            raise ValueError(
                f"The graphs have {len(nodes)} nodes in all, but there are {self.agents} agents. "
                "Give every graph all the agents as nodes, also those without an edge."
            )
        self.labels = tuple(map(str, self._nodes))

    def read(self, graph: Any, which: str) -> csr_array:
        """Return a graph's mixing matrix. `which` names the graph in errors, as in "of step 3"."""
        try:
            if isinstance(graph, nx.Graph):
                if unknown := set(graph) - set(self._nodes):
                    raise ValueError(f"Its nodes {sorted(map(str, unknown))[:5]} are not among the agents.")
                whole = graph.to_directed()
                whole.add_nodes_from(self._nodes)
                return _canonical_csr(piecewise_weights(nx.to_numpy_array(whole, self._nodes, weight=None).T != 0))
            if isinstance(graph, str | os.PathLike | Topology):
                return _canonical_csr(resolve(graph, self.agents, self.agents).matrix.numpy())
            weights, _ = doubly_stochastic(graph)
            if len(weights) != self.agents:
                raise ValueError(f"It has {len(weights)} agents, but the others have {self.agents}.")
            return _canonical_csr(weights)
        except ValueError as error:
            raise ValueError(f"The graph {which}: {error}") from error


class _FunctionRule:
    """The rule for a user's function of the step, which remembers the last step's matrix.

    The global generators are seeded by the step during each call, so that every process gets the same graph.
    """

    def __init__(self, function: Callable[[int], Any], agents: int | None, default_agents: int, every: int) -> None:
        self._function = function
        self._last = Moment(-1, 0), csr_array((1, 1))
        first = [self._call(Moment(every - 1, 0))]
        if isinstance(first[0], nx.Graph):  # One graph may not name all the agents.
            with suppress(IndexError):  # The function may look its graphs up in a short list.
                for turn in range(1, 64):
                    first.append(self._call(Moment((turn + 1) * every - 1, turn)))
        self.reader = _GraphReader(first, agents, default_agents)

    def _call(self, moment: Moment) -> Any:
        with randomness.preserved():
            randomness.reseed(randomness.derive(moment.seed, "topology", moment.step))
            return self._function(moment.step)

    def __call__(self, moment: Moment) -> csr_array:
        moment = moment._replace(turn=0)  # All rounds of a step use the same graph.
        if moment != self._last[0]:
            self._last = moment, self.reader.read(self._call(moment), f"of step {moment.step}")
        return self._last[1]


def _is_list_of_graphs(value: Any) -> bool:
    if getattr(value, "ndim", None) == 3:
        return True
    if not isinstance(value, Sequence) or isinstance(value, str) or not len(value):
        return False
    first = value[0]
    nested = isinstance(first, Sequence) and len(first) > 0 and np.ndim(first[0]) == 1
    return isinstance(first, str | os.PathLike | Topology | nx.Graph) or getattr(first, "ndim", 0) == 2 or nested


def resolve_graph(given: Any, agents: int | None, default_agents: int, every: int = 1) -> Graph:
    """Like `topology.resolve`, but also accept changing graphs. `every` is the number of steps between exchanges."""
    if isinstance(given, Schedule):
        if agents not in (None, len(given)):
            raise ValueError(f"agents={agents!r}, but the topology {given.name!r} has {len(given)}. Leave it out.")
        return given
    if isinstance(given, str) and given in CHANGING:
        agents = agents or default_agents
        assumption.check_size(agents)
        return Schedule(CHANGING[given](int(agents)), given, tuple(map(str, range(agents))), every)
    if _is_list_of_graphs(given):
        reader = _GraphReader(list(given), agents, default_agents)
        matrices = [reader.read(graph, f"at place {place} in the list") for place, graph in enumerate(given)]
        return Schedule(partial(_in_turn, matrices), f"a list of {len(matrices)}", reader.labels, every, len(matrices))
    if not callable(given):
        return resolve(given, agents, default_agents)
    rule = _FunctionRule(given, agents, default_agents, every)
    name = getattr(given, "__name__", "a function")
    schedule = Schedule(rule, name, rule.reader.labels, every)
    again = Schedule(rule, name, rule.reader.labels, every)
    if schedule.fingerprint != again.fingerprint:
        raise ValueError(
            "The function given as `topology` returns different graphs for the same step, so the processes would "
            "disagree, and a run could not be resumed. Seed its generator by the step, as `default_rng(step)` does."
        )
    return schedule


def with_link_loss(graph: Graph, chance: float, every: int = 1) -> Graph:
    """Return a graph in which each link is down in each step with probability `chance`. W must be symmetric."""
    if isinstance(chance, bool) or not isinstance(chance, Real) or not 0 <= chance < 1:
        raise ValueError(f"`link_loss` is a chance of at least 0 and below 1, such as 0.1, not {chance!r}.")
    if not chance:
        return graph
    if not graph.symmetric:
        raise refusal(Fact.LINK_LOSS, Fact.DIRECTED_GRAPH, name=repr(graph.name))
    rule = graph.at if isinstance(graph, Schedule) else partial(_in_turn, [_canonical_csr(graph.matrix.numpy())])
    return Schedule(
        partial(_with_lost_links, rule, float(chance)), graph.name, graph.labels, every, getattr(graph, "period", 0)
    )
