"""The kinds of changing graph, and turning what a user passes as `topology` into one."""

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


def _halves(heard: np.ndarray) -> csr_array:
    """Each agent takes the mean of its own value and that of the one whom it hears."""
    own = np.arange(len(heard))
    return csr_array((np.full(2 * len(own), 0.5), (np.r_[own, own], np.r_[own, heard])))


def _in_turn(matrices: list[csr_array], moment: Moment) -> csr_array:
    return matrices[moment.turn % len(matrices)]


def _one_peer(agents: int) -> Rule:
    hops = range(max(1, (agents - 1).bit_length()))
    return partial(_in_turn, [_halves((np.arange(agents) - 2**hop) % agents) for hop in hops])


def _matching(agents: int, moment: Moment) -> csr_array:
    order = randomness.permutation(agents, randomness.derive(moment.seed, "matching", moment.turn)).numpy()
    pairs, heard = order[: agents // 2 * 2].reshape(-1, 2), np.arange(agents)
    heard[pairs] = pairs[:, ::-1]
    return _halves(heard)


CHANGING: dict[str, Callable[[int], Rule]] = {
    "one_peer": _one_peer,
    "random_matching": lambda agents: partial(_matching, agents),
}


def _losing(rule: Rule, chance: float, moment: Moment) -> csr_array:
    """A link that is down carries nothing in either direction, and both ends keep its weight."""
    matrix = rule(moment)
    if abs(matrix - matrix.T).max() > 1e-12:
        raise refusal(Fact.LINK_LOSS, Fact.DIRECTED_GRAPH, name=f"the graph of step {moment.step}")
    links = triu(matrix, 1, format="csr")
    links.data *= np.random.RandomState(_words(moment)).random_sample(links.nnz) >= chance
    links += links.T
    return _tidy(links + diags_array(1 - links.sum(1)))


def _words(moment: Moment) -> list[int]:
    return list(divmod(randomness.derive(moment.seed, "link_loss", moment.step), 2**32))


def _tidy(matrix: Any) -> csr_array:
    sparse = csr_array(matrix)
    sparse.eliminate_zeros()
    sparse.sort_indices()
    return sparse


class _Reader:
    """Reads the graphs of a list or a function. Those from networkx may leave out agents that have no edge."""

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
        try:
            if isinstance(graph, nx.Graph):
                if strangers := set(graph) - set(self._nodes):
                    raise ValueError(f"Its nodes {sorted(map(str, strangers))[:5]} are not among the agents.")
                whole = graph.to_directed()
                whole.add_nodes_from(self._nodes)
                return _tidy(piecewise_weights(nx.to_numpy_array(whole, self._nodes, weight=None).T != 0))
            if isinstance(graph, str | os.PathLike | Topology):
                return _tidy(resolve(graph, self.agents, self.agents).matrix.numpy())
            weights, _ = doubly_stochastic(graph)
            if len(weights) != self.agents:
                raise ValueError(f"It has {len(weights)} agents, but the others have {self.agents}.")
            return _tidy(weights)
        except ValueError as error:
            raise ValueError(f"The graph {which}: {error}") from error


class _OfTheStep:
    """A user's function. The global generators are seeded by the step, so that every process gets the same graph."""

    def __init__(self, function: Callable[[int], Any], agents: int | None, default_agents: int, every: int) -> None:
        self._function, self._last = function, (Moment(-1, 0), csr_array((1, 1)))
        first = [self._call(Moment(every - 1, 0))]
        with suppress(IndexError):
            for turn in range(1, 64) if isinstance(first[0], nx.Graph) else ():
                first.append(self._call(Moment((turn + 1) * every - 1, turn)))
        self.reader = _Reader(first, agents, default_agents)

    def _call(self, moment: Moment) -> Any:
        with randomness.preserved():
            randomness.reseed(randomness.derive(moment.seed, "topology", moment.step))
            return self._function(moment.step)

    def __call__(self, moment: Moment) -> csr_array:
        if (moment := moment._replace(turn=0)) != self._last[0]:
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
    """As `resolve`, for changing graphs too. `every` is the steps between two exchanges."""
    if isinstance(given, Schedule):
        if agents not in (None, len(given)):
            raise ValueError(f"agents={agents!r}, but the topology {given.name!r} has {len(given)}. Leave it out.")
        return given
    if isinstance(given, str) and given in CHANGING:
        assumption.check_size(agents := agents or default_agents)
        return Schedule(CHANGING[given](int(agents)), given, tuple(map(str, range(agents))), every)
    if _is_list_of_graphs(given):
        reader = _Reader(list(given), agents, default_agents)
        matrices = [reader.read(graph, f"at place {place} in the list") for place, graph in enumerate(given)]
        return Schedule(partial(_in_turn, matrices), f"a list of {len(matrices)}", reader.labels, every, len(matrices))
    if not callable(given):
        return resolve(given, agents, default_agents)
    rule, name = _OfTheStep(given, agents, default_agents, every), getattr(given, "__name__", "a function")
    schedule, again = (Schedule(rule, name, rule.reader.labels, every) for _ in range(2))
    if schedule.fingerprint != again.fingerprint:
        raise ValueError(
            "The function given as `topology` returns different graphs for the same step, so the processes would "
            "disagree, and a run could not be resumed. Seed its generator by the step, as `default_rng(step)` does."
        )
    return schedule


def with_link_loss(graph: Graph, chance: float, every: int = 1) -> Graph:
    """The graph with each link down in a step by that chance."""
    if isinstance(chance, bool) or not isinstance(chance, Real) or not 0 <= chance < 1:
        raise ValueError(f"`link_loss` is a chance of at least 0 and below 1, such as 0.1, not {chance!r}.")
    if not chance:
        return graph
    if not graph.symmetric:
        raise refusal(Fact.LINK_LOSS, Fact.DIRECTED_GRAPH, name=repr(graph.name))
    rule = graph.at if isinstance(graph, Schedule) else partial(_in_turn, [_tidy(graph.matrix.numpy())])
    return Schedule(partial(_losing, rule, float(chance)), graph.name, graph.labels, every, getattr(graph, "period", 0))
