"""A user's own module and data, for the commands."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule

from lightning_vrlm.optim import AdaptiveVRLM

Loaders = Mapping[str, Iterable[Any] | None]


@dataclass(frozen=True)
class Site:
    """One agent of a run.

    Attributes:
        index: Its number, from 0, and `count` the number of all agents. Neither changes while other sites are away.
        name: Its name in the plan of `vrlm-site`. Under `vrlm-train` it is the index as text.
        data: The folder given as `--data` or `data.root`, if any.
    """

    index: int
    count: int
    name: str
    data: Path | None = None


class Task(ABC):
    """What `vrlm-train` and `vrlm-site` train. Select a subclass with `+task._target_=mine.Slopes`.

    Other keys under `task` are its constructor's arguments. The constructor and `module` run on every machine, so
    read an agent's data only in `loaders`.

    Attributes:
        algorithm: Makes the recipe's `algorithm`, with its schedule, from `(primal, dual, primal_prox=, dual_prox=)`.
            Return its result from `configure_optimizers`, or pass it to a ready problem as `optimizer`. The command
            sets it after the constructor has run.
        num_sites: The number of all agents, which is set likewise.
    """

    algorithm: Callable[..., Any] = AdaptiveVRLM
    num_sites = 1

    @abstractmethod
    def module(self) -> LightningModule:
        """A new `MinimaxModule`, ready problem or ordinary module."""

    @abstractmethod
    def loaders(self, site: Site) -> Loaders:
        """One agent's loaders under the keys `"train"` and, if it has them, `"val"` and `"test"`."""

    def callbacks(self) -> list[Callback]:
        """Lightning callbacks for the Trainer, beside those that the command adds itself."""
        return []
