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
    """One agent of a run, as `Task.loaders` is given it.

    Attributes:
        index: The agent's number, from 0. Under `vrlm-site` it is the name's place in alphabetical order, and stays the
            same while other sites are away.
        count: The number of all agents, including those that are away.
        name: The site's name in the plan of `vrlm-site`. Under `vrlm-train` it is the index as text.
        data: The folder given as `--data` or `data.root`, or None.
    """

    index: int
    count: int
    name: str
    data: Path | None = None


class Task(ABC):
    """Your own module and data, for `vrlm-train` and `vrlm-site` to train.

    Define `module` and `loaders` in a subclass, and select it with `+task._target_=mine.Slopes`. Other keys under
    `task` are the constructor's arguments. The constructor and `module` run on every machine, so read an agent's data
    only in `loaders`.

    Attributes:
        algorithm: Makes the recipe's `algorithm` and `schedule`, so that a sweep can vary them. Call it as
            `algorithm(primal, dual, primal_prox=..., dual_prox=...)` and return the result from `configure_optimizers`,
            or pass it to a ready problem as `optimizer`. A module may make its own optimizer instead. Only
            `vrlm_adaptive` sets its own step sizes. The others default to those of the bundled digits, and are marked
            as not tuned until a sweep tunes them. The command sets this attribute after the constructor has run.
        num_sites: The number of all agents. The command also sets it after the constructor has run.
    """

    algorithm: Callable[..., Any] = AdaptiveVRLM
    num_sites = 1

    @abstractmethod
    def module(self) -> LightningModule:
        """Build a new `MinimaxModule`, ready problem or ordinary `LightningModule`.

        It runs on every machine, after the run's `seed` has been set.
        """

    @abstractmethod
    def loaders(self, site: Site) -> Loaders:
        """Build one agent's loaders.

        It runs only in the process that hosts the agent, with the random generators seeded for that agent.

        Args:
            site: The agent whose data to read.

        Returns:
            A loader under the key `"train"` and, if the agent has such data, under `"val"` and `"test"`.
        """

    def callbacks(self) -> list[Callback]:
        """Return Lightning callbacks for the Trainer, beside the command's own. By default there are none."""
        return []
