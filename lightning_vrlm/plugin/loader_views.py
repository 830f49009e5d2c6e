"""What hooks get as `trainer.train_dataloader`, `trainer.val_dataloaders` and the like.

Lightning's loops read the strategy's own loaders, but hooks and callbacks expect the user's. So they get a proxy with
the type and the attributes of the user's loader, whose length is the number of steps in an epoch. Reading it, as
`update_bn` does, goes through the user's whole loader, and leaves the order of training alone unless the sampler has a
generator of its own. With `PerAgent` it goes through all of the process's loaders, and an assignment to an attribute of
its `dataset`, or a call of a method of that, reaches each of their data sets.
"""

import copy
import inspect
from collections.abc import Iterator
from itertools import chain
from typing import Any

import wrapt

from lightning_vrlm.data.combined import Combined
from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.rules import Fact, refusal


class LoaderView(wrapt.ObjectProxy):
    """A proxy that has the type and the attributes of the first of these loaders, and iterates over them all.

    `wrapt` keeps attributes whose names start with `_self_` on the proxy. A copy or a pickle is of the first loader.

    Args:
        loaders: The user's loader, or for `PerAgent` the local agents' loaders.
        used: What Lightning reads in their place. It gives the proxy's length.
    """

    def __init__(self, loaders: list[Any], used: Any) -> None:
        super().__init__(loaders[0])
        self._self_loaders, self._self_used = loaders, used

    @property
    def dataset(self) -> Any:
        datasets = [loader.dataset for loader in self._self_loaders]
        distinct = list({id(each): each for each in datasets}.values())
        return _AllDatasets(distinct) if len(distinct) > 1 else distinct[0]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _itself, (self.__wrapped__,)

    def __deepcopy__(self, memo: Any) -> Any:
        return copy.deepcopy(self.__wrapped__, memo)

    def __len__(self) -> int:
        return len(self._self_used)

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self._self_used, TrainingLoader) and self._self_used.data.poisson_feeds:
            raise refusal(Fact.PRIVACY, Fact.LOCAL_BATCHES)
        return chain.from_iterable(self._self_loaders)


class _AllDatasets(wrapt.ObjectProxy):
    """A proxy of the first local agent's data set. An assignment, or a call such as `set_epoch`, reaches them all."""

    def __init__(self, datasets: list[Any]) -> None:
        super().__init__(datasets[0])
        self._self_datasets = datasets

    def __getattr__(self, name: str) -> Any:
        if not inspect.ismethod(first := super().__getattr__(name)):
            return first

        def for_all(*arguments: Any, **options: Any) -> Any:
            results = [getattr(each, name)(*arguments, **options) for each in self._self_datasets]
            return results[0]

        return for_all

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if not name.startswith(("_self_", "__")):
            for each in self._self_datasets[1:]:
                setattr(each, name, value)


def _itself(value: Any) -> Any:
    return value


def view_of(used: Any) -> Any:
    """Return what hooks see in place of `used`, which the strategy has made of a user's loader or left as it was."""
    loaders = getattr(used, "given_loaders", None)
    if not loaders:
        return used
    return LoaderView([each.given if isinstance(each, Combined) else each for each in loaders], used)
