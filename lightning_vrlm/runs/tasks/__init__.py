"""The built-in tasks, and choosing the task that the settings name."""

import importlib
import inspect
import os
import sys

import lightning as L

from lightning_vrlm.runs import builders
from lightning_vrlm.runs.config import Settings
from lightning_vrlm.runs.task import Task
from lightning_vrlm.runs.tasks.images import ImageTask
from lightning_vrlm.runs.tasks.tables import TableTask


def build(settings: Settings) -> Task:
    if "task" in settings:
        return _own(settings)
    return TableTask.load(settings) if settings["data"]["name"] == "tables" else ImageTask.load(settings)


def _own(settings: Settings) -> Task:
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
