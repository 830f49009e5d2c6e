"""`PerAgent`, with which each agent brings its own data, and building the local agents' loaders from it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from lightning_vrlm import randomness
from lightning_vrlm.data.combined import Combined, is_combined
from lightning_vrlm.transport.team import Team


class PerAgent:
    """Gives each agent a loader of its own. Pass it wherever Lightning takes a loader.

    It serves for training, validation, test and prediction, and needs a `GossipStrategy`. In evaluation, a
    `MinimaxModule`'s `self.agent` says whose batch it is. In training, an agent's batches depend on its loader:

    | The agent's loader | Its batches |
    | --- | --- |
    | A `DataLoader` with the default sampler | Full batches from its whole data set |
    | One with a custom sampler or an `IterableDataset`, or a list of batches | As they come, again and again |
    | A `CombinedLoader` | Its combined batches, which count by the samples of all their parts |

    An epoch is one pass over the longest loader, and shorter ones start again.

    Args:
        make_loader: Takes an agent's number and returns its `DataLoader`, or any other iterable of batches. It is
            called only in the process that hosts that agent, under a seed of that agent's own. For a list of loaders,
            pass `loaders.__getitem__`.

    Raises:
        TypeError: If `make_loader` is not callable.
    """

    def __init__(self, make_loader: Callable[[int], Iterable[Any]]) -> None:
        if not callable(make_loader):
            raise TypeError(
                f"PerAgent takes a function from an agent's number to its loader, not a {type(make_loader).__name__}. "
                "For a list of loaders, pass `loaders.__getitem__`."
            )
        self.make_loader = make_loader

    def __iter__(self) -> Iterator[Any]:
        # A generator, because Lightning calls `iter` on a loader before the strategy gets to see it.
        yield from ()
        raise RuntimeError("PerAgent needs `Trainer(strategy=GossipStrategy(...))`, which knows the agents.")


def local_loaders(source: PerAgent, team: Team, seed: int) -> dict[int, Iterable[Any]]:
    """The loaders of this process's agents."""
    loaders: dict[int, Iterable[Any]] = {}
    with team.together(), randomness.preserved():
        for agent in team.placement.local:
            randomness.reseed(randomness.derive(seed, "loader", agent))
            loader = loaders[agent] = source.make_loader(agent)
            map_style_dataset = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
            if not isinstance(loader, Iterable) or map_style_dataset:
                raise TypeError(
                    f"PerAgent's function returned a {type(loader).__name__} for agent {agent}. "
                    "Return a `DataLoader`, or another iterable of batches."
                )
            if isinstance(loader, Mapping) or (
                isinstance(loader, Sequence) and isinstance(next(iter(loader), None), DataLoader)
            ):
                raise TypeError(
                    f"PerAgent's function returned a {type(loader).__name__} of loaders for agent {agent}. To draw "
                    "from them together, return `CombinedLoader(loaders, 'max_size_cycle')`. To evaluate them one "
                    "after another, give the Trainer a list of `PerAgent`s."
                )
            if is_combined(loader):
                loaders[agent] = Combined(loader)
    return loaders
