"""The batches under differential privacy: secret Poisson samples, in which each example is a batch of its own."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader
from typing_extensions import override

from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.data.fetching import Fetcher
from lightning_vrlm.data.samplers import altered
from lightning_vrlm.data.shard_feed import ShardFeed
from lightning_vrlm.privacy import secret
from lightning_vrlm.privacy.account import Account

SingleRows = Draws
"""A batch of size one for each example. The `agents` of these `Draws` number the examples."""

_PROBED = 24  # the most examples that `probe` gives


class PoissonFeed(ShardFeed):
    """Draws a Poisson sample of each agent's shard in each step.

    A draw's `batch` is `SingleRows`. Its `size` and the agents' `sizes` are the numbers that others may know, which
    need not be the true ones. Each example is collated alone, so that not even padding lets one change another.
    """

    def __init__(
        self, loader: DataLoader, cut: Callable[[int], dict[int, Tensor]], accounts: Mapping[int, Account]
    ) -> None:
        super().__init__(loader, cut, secret.seed())
        self._accounts = accounts
        self._apart = self._fetcher
        if self.random:
            self._apart = Fetcher(altered(loader, collate_fn=partial(_each_alone, loader.collate_fn), pin_memory=False))
        sizes = {agent: accounts[agent].size(len(rows), self._batch_size) for agent, rows in self._shards.items()}
        self.sizes = dict(sizes)
        self.lengths = {agent: max(1, -(-size // self._batch_size)) for agent, size in sizes.items()}
        self._samples: Iterator[tuple[Any, Tensor]] | None = None

    @override
    def draw(self, position: int) -> Draws:
        if self._samples is None:
            self._samples = self._apart.fetch(self._sample(agent) for _ in count() for agent in self._shards)
        sizes = (max(round(self._accounts[agent].expected), 1) for agent in self._shards)
        each = [Draw(self._rows(*next(self._samples)), size) for size in sizes]
        return Draws(range(min(self._shards), max(self._shards) + 1), each)

    def _sample(self, agent: int) -> tuple[Tensor, int]:
        shard = self._shards[agent]
        return shard[secret.poisson_sample(len(shard), self._accounts[agent].rate)], secret.seed()

    def _rows(self, fetched: Any, indices: Tensor) -> SingleRows:
        if self.random or not len(indices):
            return Draws(range(len(indices)), [Draw(batch, 1) for batch in fetched] if len(indices) else [])
        return Draws(range(len(indices)), Draw([tensor[:, None] for tensor in fetched], 1))

    def probe(self, agent: int) -> tuple[SingleRows, Any]:
        """A few examples collated alone, and the same as one batch, for checks that stay in this process."""
        shard = self._shards[agent]
        request = [(shard[:: -(-len(shard) // _PROBED)], 0)]
        (apart,), ((batch, _),) = self._apart.fetch(request), self._fetcher.fetch(request)
        return self._rows(*apart), batch

    def true_size(self, agent: int) -> int:
        return len(self._shards[agent])

    def require_finite(self, agent: int) -> None:
        """Raise if the agent's data is tensors in memory and holds a NaN or an infinity.

        In training, such an example must count as 0 and raise no error.
        """
        if self.random:
            return
        for rows in self._shards[agent].split(1024):
            if not all(tensor.isfinite().all() for tensor in next(self._fetcher.fetch([(rows, 0)]))[0]):
                raise ValueError(f"The data of agent {agent} holds a NaN or an infinity. Fill in or drop those cells.")

    @override
    def sweep(self, agent: int, position: int) -> Iterator[Draw]:
        return super().sweep(agent, position) if len(self._shards[agent]) else iter(())

    @override
    def resized(self) -> bool:
        return False  # The other agents must not learn of a change of size, and the sampling rate stays.

    @override
    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        return self._batch_size, {}

    @override
    def close(self) -> None:
        self._samples = None


def _each_alone(collate: Callable[[list[Any]], Any], samples: list[Any]) -> list[Any]:
    return [collate([sample]) for sample in samples]
