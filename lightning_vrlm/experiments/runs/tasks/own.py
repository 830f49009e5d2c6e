"""A user's `Task`, as the settings name it."""

import importlib
import inspect
import os
import sys

import lightning as L
from typing_extensions import override

from lightning_vrlm.experiments.runs import builders
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.task import Loaders, Site, Task


class OwnTask(RecipeTask):
    """Imports the class under `task._target_`, and hands the job's calls to an instance of it."""

    def __init__(self, settings: Settings) -> None:
        self.given = _instantiate(settings)

    @override
    def module(self) -> L.LightningModule:
        self.given.algorithm, self.given.num_sites = self.algorithm, self.num_sites
        return self.given.module()

    @override
    def loaders(self, site: Site) -> Loaders:
        return self.given.loaders(site)

    @override
    def callbacks(self) -> list[L.Callback]:
        given = self.given.callbacks()
        if not isinstance(given, list | tuple) or not all(isinstance(each, L.Callback) for each in given):
            raise ValueError(f"A task's `callbacks` must return a list of Lightning callbacks, not {given!r}.")
        return list(given)


def _instantiate(settings: Settings) -> Task:
    options = dict(settings["task"])
    target = options.pop("_target_")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    file, _, name = target.rpartition(".")
    try:
        module = importlib.import_module(file or target)
    except ModuleNotFoundError as error:
        if not f"{file or target}.".startswith(f"{error.name}."):  # The file is there, and its own import has failed.
            raise
        raise ValueError(
            f"Cannot import the task {target}: {error}. Name it as FILE.CLASS, where the file lies in the working "
            "folder or on PYTHONPATH."
        ) from error
    found = dict(inspect.getmembers(module, lambda each: inspect.isclass(each) and issubclass(each, Task)))
    found = {key: each for key, each in found.items() if not inspect.isabstract(each)}
    if (kind := found.get(name)) is None:
        raise ValueError(
            f"{target} must be a subclass of `lightning_vrlm.Task` that defines `module` and `loaders`. "
            f"Its file has these: {', '.join(found) or 'none'}."
        )
    try:
        inspect.signature(kind).bind(**options)
    except TypeError as error:
        names = ", ".join(inspect.signature(kind).parameters) or "none"
        raise ValueError(f"{target}: {error}. Its arguments are: {names}. Pass one as +task.NAME=VALUE.") from error
    L.seed_everything(settings["seed"], verbose=False)
    return kind(**builders.nested(options))
