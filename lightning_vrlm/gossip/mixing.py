"""Multiplication by the mixing matrix, across processes."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from types import SimpleNamespace

import torch
from scipy.sparse import csr_array
from torch import Tensor

from lightning_vrlm import randomness
from lightning_vrlm.buckets import column_buckets
from lightning_vrlm.gossip import summing
from lightning_vrlm.gossip.compression import Compression
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.gossip.routes import Leg, Mixed, Move, Route
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.graphs.schedules import Moment, Schedule
from lightning_vrlm.graphs.topology import Topology
from lightning_vrlm.pool import Pool
from lightning_vrlm.rules import Fact, Facts
from lightning_vrlm.transport.links import Links
from lightning_vrlm.transport.placement import Placement

_MOST_ROUTES = 32  # the size of the cache of routes, for a changing graph
Taker = Callable[[Mapping[str, Move]], None]
"""A callback of `Gossip.post`. It gets the move W Z − Z of each posted tensor Z, by the tensor's name."""


@dataclass(frozen=True)
class Transposed:
    """Marks a tensor in `Gossip.exchange` that is to be multiplied by Wᵀ, and so travels against the edges.

    Args:
        rows: The tensor, with one row per local agent.
    """

    rows: Tensor


class Gossip:
    """Multiplies tensors of shape `[local agents, size]` by the mixing matrix W, talking to graph neighbours only.

    With `gossip_rounds=K`, W stands for a polynomial in the topology's matrix A. If A is symmetric, fixed and applied
    without compression, that is (P + ρ_K I) / (1 + ρ_K). Here P = T_K(A/ρ) / T_K(1/ρ) is Chebyshev's polynomial, and
    ρ_K its contraction. The shift removes the negative eigenvalues of P, which come near −1 on large graphs and would
    force a far smaller step size. For any other A, the K rounds just follow each other.

    Examples:
        >>> Gossip(Topology.named("complete", 2)).exchange(x=torch.tensor([[0.0], [4.0]])).x
        tensor([[2.],
                [2.]])

    Args:
        topology: The graph, fixed or changing.
        links: The connections to the other processes. By default this process hosts all agents.
        options: The strategy's options for the gossip, such as compression and local steps.

    Attributes:
        messages: The number of messages sent so far along the graph's edges, by all agents on all processes.
        bytes: The total size of those messages.
        seed: Seeds whatever is random in the graph and the compressor.
        compression: The compressor's public copies, or None if there is no compressor.
    """

    def __init__(self, topology: Graph, links: Links | None = None, options: GossipOptions | None = None) -> None:
        self.links = links or Links(Placement(len(topology)))
        self.options = options or GossipOptions()
        self.pool = Pool()
        self.messages = self.bytes = self.seed = 0
        self._posted: tuple[Sequence[Taker], Callable[[], dict[str, Move]]] | None = None
        self.take_graph(topology)
        self.begin(0)

    def take_graph(self, topology: Graph) -> None:
        """Before the first exchange, change to another graph of as many agents."""
        self.topology = topology
        compressor = self.options.compressor
        by_link = isinstance(topology, Schedule)
        local = self.links.placement.local
        self.compression = Compression(compressor, by_link, self.pool, local) if compressor else None
        self._routes: dict[int, Route] = {}
        self._fixed = csr_array(topology.matrix.numpy()) if isinstance(topology, Topology) else None

    @property
    def agents(self) -> int:
        """The number of agents on all processes together."""
        return len(self.topology)

    @property
    def steady(self) -> bool:
        """Whether W is the same in every step."""
        return self.agents == 1 or (self._fixed is not None and self.options.every == 1)

    @property
    def in_rounds(self) -> bool:
        """Whether there are local steps between the exchanges."""
        return self.agents > 1 and self.options.every > 1

    @property
    def averages(self) -> bool:
        """Whether every step gives each agent the exact mean."""
        return self.steady and not self.compression and self.topology.rho < 1e-9

    def facts(self) -> Facts:
        """What the table of refused combinations needs to know of the graph."""
        return {Fact.SEVERAL_AGENTS: self.agents > 1, Fact.CHANGING_W: not self.steady}

    def start_compression(self, origins: Callable[[], dict[str, Tensor]]) -> None:
        """If there is a compressor, begin its public copies at these vectors, which all agents must share."""
        if self.compression:
            self.compression.start(origins())

    def begin(self, step: int) -> None:
        """Start the step that follows `step` finished ones. The next exchanges belong to it."""
        self.step = step
        self._uses: Counter[str] = Counter()

    @property
    def idle(self) -> bool:
        """Whether this is a local step, in which W is the identity. That is every step of a round but its last."""
        return (self.step + 1) % self.options.every != 0

    @property
    def opens_round(self) -> bool:
        """Whether this step is the first of a round, which is every step unless there are local ones."""
        return self.step % self.options.every == 0

    @property
    def matrix(self) -> Tensor:
        """The matrix that the next exchange applies, apart from compression."""
        if self._fixed is not None and not self.idle:
            return self.fixed_matrix
        product = torch.eye(self.agents, dtype=torch.float64, device="cpu")
        if self.idle:
            return product
        for number in range(self.options.rounds):
            product = torch.from_numpy(self._route(number, self.options.rounds).matrix @ product.numpy())
        return product

    @cached_property
    def fixed_matrix(self) -> Tensor:
        """The matrix of a step that exchanges messages, with all its rounds. Only a fixed graph has one."""
        assert isinstance(self.topology, Topology)
        one_round = self.topology.matrix
        if self.options.rounds == 1:
            return one_round
        identity = torch.eye(self.agents, dtype=one_round.dtype)
        return self._polynomial([identity], lambda rows: [one_round @ rows[0]], self.options.rounds)[0]

    def exchange(self, repeats: int = 1, /, **named: Tensor | Transposed) -> SimpleNamespace:
        """Return W times each argument, under the same names. All of them share one message per neighbour and round.

        The results belong to the caller. Integers travel as they are, and come back as float32.

        Name a tensor `x` or `*_x` if it is laid out like x, likewise for y, and otherwise `public_*`. That tells which
        columns belong to personal groups and must be held back. Compression keeps a copy for each name, so use the same
        names in every step. It takes names that begin with `tracker` or `multiplier` to start at 0.

        Args:
            repeats: A factor on the number of rounds, for a method that prescribes several.
            **named: Tensors with one row per local agent. Wrap one in `Transposed` to multiply it by Wᵀ.
        """
        given, against = self._open(named)
        rounds = self.options.rounds * repeats
        numbers = count()

        def mix(tensors: list[Tensor]) -> list[Tensor]:
            products = (each.product() for each in self._round(next(numbers), rounds, against, tensors)())
            pairs = zip(products, tensors, strict=True)
            return [out.to(rows.dtype) if rows.is_floating_point() else out for out, rows in pairs]

        tensors = [rows if rows.ndim == 2 else rows.reshape(len(rows), -1) for rows in given]
        if rounds > 1 or self.idle:  # Integers can travel as they are only in a single round.
            tensors = [rows if rows.is_floating_point() else _widened(rows) for rows in tensors]
        if self.idle:
            mixed = [self.pool.like(rows).copy_(rows) for rows in tensors]
        else:
            mixed = mix(tensors) if rounds == 1 else self._polynomial(tensors, mix, rounds)
        return SimpleNamespace(**{n: out.view(rows.shape) for n, out, rows in zip(named, mixed, given, strict=True)})

    def buckets(self, width: int) -> Iterator[slice]:
        """Ranges of columns to `exchange` one after another, so that no message or result is as large as the model.

        Together they count as one message. A compressor needs whole rows, so there it is one range.
        """
        most_local = len(self.links.placement.hosted_by(0))
        first, *rest = [slice(0, width)] if self.compression else column_buckets(width, most_local)
        yield first
        messages = self.messages
        yield from rest
        self.messages = messages

    def post(self, takers: Sequence[Taker], /, **named: Tensor) -> None:
        """Start sending float tensors, and return at once. The caller may overwrite them while they travel.

        At the next `settle` or exchange, each of the `takers` is called with the move W Z − Z of every tensor Z.
        """
        if self.options.rounds > 1:  # The later rounds need the first one's result, so the caller waits after all.
            products = vars(self.exchange(**named))
            moves: dict[str, Move] = {name: partial(_add, products[name].sub_(rows)) for name, rows in named.items()}
            self._posted = takers, lambda: moves
            return
        given, against = self._open(named)
        finish = self._round(0, 1, against, given if self.compression else [rows.clone() for rows in given])
        self._posted = takers, lambda: {name: mixed.add_move for name, mixed in zip(named, finish(), strict=True)}

    def settle(self) -> None:
        """Wait for the messages of the last `post`, if there are any, and call its takers."""
        posted, self._posted = self._posted, None
        if posted:
            takers, wait = posted
            moves = wait()
            for taker in takers:
                taker(moves)

    def _open(self, named: Mapping[str, Tensor | Transposed]) -> tuple[list[Tensor], dict[str, bool]]:
        """Begin an exchange. Returns the tensors, and for each one's slot whether it goes against the edges."""
        self.settle()
        given = [value.rows if isinstance(value, Transposed) else value for value in named.values()]
        local = len(self.links.placement.local)
        for name, rows in zip(named, given, strict=True):
            if not isinstance(rows, Tensor) or rows.shape[:1] != (local,):
                found = tuple(rows.shape) if isinstance(rows, Tensor) else f"a {type(rows).__name__}"
                raise ValueError(f"`{name}` must be a tensor with one row per local agent, {local} here, not {found}.")
        self._uses.update(named.keys())
        return given, {f"{name}/{self._uses[name]}": isinstance(value, Transposed) for name, value in named.items()}

    def _route(self, number: int, rounds: int) -> Route:
        """The route of round `number` out of this exchange's `rounds`. The least recently used one leaves the cache."""
        matrix = self._fixed
        if isinstance(self.topology, Schedule):
            matrix = self.topology.at(Moment(self.step, self.step // self.options.every * rounds + number, self.seed))
        # A route keeps its matrix alive, so no other can have the same id.
        route = self._routes.pop(id(matrix), None) or Route(matrix, self.links.placement, self.topology.symmetric)
        self._routes[id(matrix)] = route
        if len(self._routes) > _MOST_ROUTES:
            del self._routes[next(iter(self._routes))]
        return route

    def _round(
        self, number: int, rounds: int, against: dict[str, bool], tensors: list[Tensor]
    ) -> Callable[[], list[Mixed]]:
        """Send one round of messages, and count it. The result waits for the neighbours' messages."""
        if self.options.secure_sums:  # A sum goes up a tree of the agents, and down again.
            self.messages += 2 * (self.agents - 1)
            self.bytes += 2 * (self.agents - 1) * summing.bytes_of(tensors)
            means = summing.means(self.links, tensors)
            return lambda: means
        forward = self._route(number, rounds)
        entries = sum(rows.shape[1] for rows in tensors)
        routes = [forward.backward if turned else forward for turned in against.values()]
        outgoing: dict[int, list[Tensor]] = defaultdict(list)
        expected: dict[int, list[Tensor]] = defaultdict(list)
        legs = []
        for slot, rows, route in zip(against, tensors, routes, strict=True):
            # A transposed tensor is a multiplier, on which the agents never agree. So it differs from round to round,
            # and compression needs a public copy for each.
            leg = self._leg(f"{slot}/{number}" if against[slot] else slot, rows, route, entries, number)
            legs.append(leg)
            for parts, more in ((outgoing, leg.outgoing), (expected, leg.expected)):
                for rank in more:
                    parts[rank] += more[rank]
            self.bytes += route.edges * leg.size
        self.messages += forward.edges if len(set(routes)) == 1 else forward.edges_either_way
        wait = self.links.post(outgoing, expected)

        def finish() -> list[Mixed]:
            arrived = {rank: iter(parts) for rank, parts in wait().items()}
            return [leg.finish(arrived) for leg in legs]

        return finish

    def _leg(self, slot: str, rows: Tensor, route: Route, entries: int, number: int) -> Leg:
        """One tensor's part in round `number`, compressed if it can be. `entries` counts the whole message's."""
        if self.compression and rows.is_floating_point() and rows.shape[1]:
            wide = _widened(rows)
            seed = randomness.derive(self.seed, "compression", self.step, number)
            code = self.compression.code_for(slot.partition("/")[0], wide[0], entries)
            return self.compression.leg(slot, wide, route, code, seed)

        def finish(arrived: dict[int, Iterator[Tensor]]) -> Mixed:
            heard = [(weights, next(arrived[rank])) for rank, weights in route.receives.items()]

            def product() -> Tensor:
                wide = _widened(rows)
                out = self.pool.like(wide)
                route.local.multiply(wide, out)
                for weights, theirs in heard:
                    weights.accumulate(_widened(theirs), out)
                return out

            return Mixed(product, lambda onto, factor: _add(product().sub_(rows), onto, factor))

        outgoing = {rank: [rows[row] for row in needed] for rank, needed in route.sends.items()}
        expected = {rank: [rows[0].expand(weights.columns, -1)] for rank, weights in route.receives.items()}
        return Leg(outgoing, expected, rows[0].nbytes, finish)

    def _polynomial(
        self, start: list[Tensor], mix: Callable[[list[Tensor]], list[Tensor]], rounds: int
    ) -> list[Tensor]:
        """Apply the polynomial in the class's docstring by Chebyshev's recurrence. `mix` takes one round."""
        # With ρ = 0 the recurrence below has every weight at 1 and no shift, which is the plain power.
        rho = self.topology.rho if self.topology.symmetric and self._fixed is not None and not self.compression else 0.0
        previous, current = start, mix(start)
        weight = 2.0
        for _ in range(rounds - 1):
            weight = 1 / (1 - rho**2 * weight / 4)
            following = [old.lerp(new, weight) for old, new in zip(previous, mix(current), strict=True)]
            previous, current = current, following
        decay = (rho / (1 + math.sqrt(1 - rho**2))) ** rounds
        contraction = 2 * decay / (1 + decay**2)  # 1 / T_K(1/ρ), in a form that cannot overflow
        return [rows.lerp_(first, contraction / (1 + contraction)) for rows, first in zip(current, start, strict=True)]


def _add(move: Tensor, onto: Tensor, factor: float) -> None:
    onto.add_(move, alpha=factor)


def _widened(rows: Tensor) -> Tensor:
    """Convert to at least float32. In a narrower type, W's entries would be rounded and no longer sum to 1."""
    return rows.to(torch.promote_types(rows.dtype, torch.float32))
