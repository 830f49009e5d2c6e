"""What the built-in tasks share: a ready problem around a configured model, on tensors that are all in memory."""

import inspect
import math
import zlib
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, Protocol, TypeVar

from hydra.utils import get_object
from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset
from typing_extensions import override

from lightning_vrlm.experiments.runs import builders
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.task import Loaders, Site


class InMemory(Protocol):
    """A data set's splits, of images or of a table's rows. The first two tensors of each are inputs and targets."""

    @property
    def train(self) -> TensorDataset: ...
    @property
    def val(self) -> TensorDataset | None: ...
    @property
    def test(self) -> TensorDataset | None: ...
    @property
    def classes(self) -> list[str]: ...
    @property
    def outputs(self) -> int: ...
    @property
    def source(self) -> str: ...
    def describe(self) -> list[str]: ...


Data = TypeVar("Data", bound=InMemory)


class ProblemTask(RecipeTask, Generic[Data]):
    """The settings' `problem` and `model`, on the shards that `partition` cuts from `splits`.

    Args:
        samples: All agents' training samples, if `splits` holds only this site's. They are then not cut.
    """

    algorithm: builders.Algorithm
    evaluation_batch = 100  # at least

    def __init__(self, settings: Settings, splits: Data, samples: int | None = None) -> None:
        self.settings, self.algorithm = settings, builders.Algorithm(settings)
        self.splits: Data = splits
        self._own_rows, self._samples = samples is not None, samples or len(splits.train)
        self._shards: list[Tensor] = []
        self.options: Settings = {}  # the problem's, once it is made

    @abstractmethod
    def complete(self, options: Settings) -> int:
        """Add what the data decides to the problem's options, and return the number of groups."""

    def shards(self, agents: int) -> list[Tensor]:
        """Each agent's indices in the training set."""
        return builders.call(self.settings["partition"], self.splits.train.tensors[1], agents, self.settings["seed"])

    @override
    def module(self) -> Reweighting:
        model = builders.call(self.settings["model"], self.splits.train.tensors[0].shape[1:], self.splits.outputs)
        options = dict(self.settings["problem"])
        groups = self.complete(options)
        key, size = ("num_samples", self._samples) if has_a_weight_per_sample(self.settings) else ("num_groups", groups)
        if options.get("l2", 0) is None:
            # Two classes share one weight between two outputs, which halves its square.
            options["l2"] = (2 if len(self.splits.classes) == 2 else 1) / self._samples
            if "privacy" in self.settings:  # The number of rows is then a secret.
                options["l2"] = 0.0
        if options.pop("relative_lr_dual", False):
            self.algorithm.dual_divisor = size
        self.options = options
        return builders.call(options, model, self.algorithm, **{key: size})

    @override
    def loaders(self, site: Site) -> Loaders:
        return {"train": self.training_loader(site.index, site.count), **(self._evaluation() if self._own_rows else {})}

    def training_loader(self, agent: int, agents: int) -> DataLoader:
        if not self._own_rows and len(self._shards) != agents:
            self._shards = self.shards(agents)
        rows = self.splits.train if self._own_rows else Subset(self.splits.train, self._shards[agent].tolist())
        return DataLoader(rows, self.batch_size(len(rows)), shuffle=len(rows) > 0)

    def batch_size(self, rows: int) -> int:
        """The batch size of an agent that has this many rows."""
        return self.settings["data"]["batch_size"]

    @override
    def pool_evaluation(self) -> Loaders:
        return {} if self._own_rows else self._evaluation()

    def _evaluation(self) -> Loaders:
        sets = {"val": self.splits.val, "test": self.splits.test}
        batch_size = max(self.settings["data"]["batch_size"], self.evaluation_batch)
        return {name: DataLoader(each, batch_size) for name, each in sets.items() if each}

    @override
    def list_classes(self) -> list[str]:
        return self.splits.classes

    @override
    def describe_data(self) -> list[str]:
        shards = f"{len(self.splits.train):,} training samples in {self.settings['partition']['name']} shards"
        return [f"{self.splits.source}; {shards}", *self.splits.describe()]

    @override
    def fingerprint_data(self) -> dict[str, Any] | None:
        """Enough to tell another data set, but loose enough for another machine's JPEG decoder."""
        if self._own_rows:  # A site's checkpoint gets shared, so the site keeps a record of its own.
            return None
        inputs, labels = (tensor.numpy() for tensor in self.splits.train.tensors[:2])
        found = {"classes": self.splits.classes, "labels": zlib.crc32(labels.tobytes())}
        sample = inputs[:: math.ceil(len(inputs) / 32)]
        sample = sample.reshape(len(sample), -1)
        first_half = sample[:, : sample.shape[1] // 2 or 1]
        return found | {"means": first_half.mean(1).tolist()}

    @override
    def find_blow_up(self, summary: Mapping[str, Any]) -> str | None:
        loss = summary.get("train/loss", summary.get("test/loss", 0))
        untrained = math.log(len(self.splits.classes)) if self.splits.classes else 1  # Regression targets are scaled.
        advice = "Lower `algorithm.lr_primal` or `algorithm.lr_dual`."
        return None if loss <= 10 * untrained else f"The loss blew up to {loss:.3g}. {advice}"


def has_a_weight_per_sample(settings: Settings) -> bool:
    return "num_samples" in inspect.signature(get_object(settings["problem"]["_target_"])).parameters


def data_options(settings: Settings) -> dict[str, Any]:
    """The keys under `data` that say what to read, in a form that can be a cache's key."""
    given = {key: value for key, value in settings["data"].items() if key not in ("name", "batch_size")}
    given["private"] = "privacy" in settings
    return {key: tuple(value) if isinstance(value, list) else value for key, value in given.items()}
