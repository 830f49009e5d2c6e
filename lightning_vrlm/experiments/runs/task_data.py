"""A task's loaders, as a data module that reads each agent's data only in the process that hosts it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import Dataset, IterableDataset
from typing_extensions import override

from lightning_vrlm import GossipStrategy, PerAgent, randomness
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.problems.problem import Problem
from lightning_vrlm.task import Loaders, Site, Task

_STEPS = {"val": "validation_step", "test": "test_step"}


def load(task: Task, site: Site, seed: int) -> Loaders:
    """One agent's loaders. Its own seed makes random data and splits the same on any layout."""
    with randomness.preserved():
        randomness.reseed(randomness.derive(seed, "task", site.index))
        given = task.loaders(site)
    if not isinstance(given, Mapping) or given.get("train") is None or given.keys() - {"train", *_STEPS}:
        found = f"the keys {list(given)}" if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise ValueError(
            f'A task\'s `loaders` must return {{"train": loader}}, with "val" and "test" if there are any, but it gave '
            f"{found} for site {site.name!r}."
        )
    for name, loader in given.items():
        if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
            raise ValueError(f'The task\'s "{name}" loader is a {type(loader).__name__}. Wrap it in a `DataLoader`.')
    return {name: loader for name, loader in given.items() if loader is not None}


class TaskData(LightningDataModule):
    """Gives the Trainer a task's loaders, for the agents that this process hosts.

    An agent without validation or test data takes no batch there. A ready problem scores the test data along with each
    validation. Any other module is tested at the end.
    """

    def __init__(self, task: RecipeTask, sites: Sequence[Site], seed: int) -> None:
        super().__init__()
        self._task, self._sites, self._seed = task, sites, seed
        self._own: dict[int, Loaders] = {}
        self._evaluation: dict[str, Any] = {}
        self._validated: list[str] = []

    @override
    def setup(self, stage: str) -> None:
        if self._own:
            return
        assert self.trainer is not None
        team = cast("GossipStrategy", self.trainer.strategy).members
        module = self.trainer.lightning_module
        with team.together():
            self._own = {agent: load(self._task, self._sites[agent], self._seed) for agent in team.placement.local}
        given = set().union(*team.gather({name for loaders in self._own.values() for name in loaders}))
        self._evaluation = {name: self._per_agent(name) for name in _STEPS if name in given}
        self._evaluation |= self._task.pool_evaluation()
        for name in self._evaluation:
            if not is_overridden(_STEPS[name], module, LightningModule):
                raise ValueError(f'The task has "{name}" loaders, so its module needs a `{_STEPS[name]}`.')
        kind = type(module)
        ready = all(getattr(kind, step) is getattr(Problem, step) for step in _STEPS.values())
        self._validated = [name for name in self._evaluation if name == "val" or ready]
        if isinstance(module, Problem):
            module.splits = self._validated

    @property
    def tested_last(self) -> bool:
        """Whether there is test data that validation leaves out."""
        return "test" in self._evaluation and "test" not in self._validated

    @override
    def train_dataloader(self) -> PerAgent:
        return self._per_agent("train")

    @override
    def val_dataloader(self) -> list[Any]:
        return [self._evaluation[name] for name in self._validated]

    @override
    def test_dataloader(self) -> Any:
        return self._evaluation["test"]

    def _per_agent(self, name: str) -> PerAgent:
        def loader(agent: int) -> Iterable[Any]:
            found = self._own[agent].get(name)
            return [] if found is None else found

        return PerAgent(loader)
