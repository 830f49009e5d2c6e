"""What hooks get as `trainer.train_dataloader` and its kin: the user's own loader, as far as that holds."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import wrapt

from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.rules import Fact, refusal


class LoaderView(wrapt.ObjectProxy):
    """It has the type and the attributes of the first of these loaders, and goes through them all.

    Reading it leaves the agents' own place in their data as it is.

    Args:
        loaders: The user's one, or for `PerAgent` those of the local agents.
        used: What Lightning reads in their place. Its length stands, so that it counts an epoch's steps.
    """

    def __init__(self, loaders: list[Any], used: Any) -> None:
        super().__init__(loaders[0])
        self._self_loaders, self._self_used = loaders, used

    def __len__(self) -> int:
        return len(self._self_used)

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self._self_used, TrainingLoader) and self._self_used.data.private_feeds:
            raise refusal(Fact.PRIVACY, Fact.LOCAL_BATCHES)
        return chain.from_iterable(self._self_loaders)


def view_of(used: Any) -> Any:
    """`used` is what the strategy has made of a user's loader. That may be the loader itself."""
    loaders = getattr(used, "given_loaders", None)
    return LoaderView(loaders, used) if loaders else used
