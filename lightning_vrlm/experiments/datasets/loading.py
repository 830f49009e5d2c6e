"""From a data set's name to tensors that are ready for training.

All arithmetic here and below is NumPy's. Torch's would start a thread pool, which hangs a process forked later.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch.utils.data import TensorDataset

from lightning_vrlm.experiments.datasets import cache, cifar, digits, folders, mnist, pixels, splitting
from lightning_vrlm.experiments.datasets.download import Downloader
from lightning_vrlm.experiments.datasets.raw import DataError, RawData, Samples, Statistics

NAMES = ("digits", "mnist", "fashion_mnist", "cifar10", "image_folder")


@dataclass(frozen=True)
class Splits:
    """A data set that is ready for training.

    Each split holds normalised float32 images `[n, channels, height, width]` and int64 labels.

    Attributes:
        val: The images held out by `val_size`, or None.
        classes: The name of each label.
        source: Tells a person what was read.
        statistics: The mean and deviation that normalised the pixels.
    """

    train: TensorDataset
    val: TensorDataset | None
    test: TensorDataset
    classes: list[str]
    source: str
    statistics: Statistics = field(default=Statistics((), ()), kw_only=True)

    @property
    def outputs(self) -> int:
        """The number of outputs that a model needs."""
        return len(self.classes)

    def describe(self) -> list[str]:
        """Lines for the console that list the classes and their numbers of training images."""
        counts = self.train.tensors[1].bincount(minlength=len(self.classes)).tolist()
        listed = [f"{name!r} {count:,}" for name, count in zip(self.classes, counts, strict=True)]
        rest = ""
        if len(listed) > 30:
            rest = f", and {len(listed) - 30:,} more with {min(counts[30:]):,} to {max(counts[30:]):,}"
        return [f"{len(listed):,} classes: {', '.join(listed[:30])}{rest}"]


def load(
    name: str,
    root: str | os.PathLike[str] | None = None,
    *,
    download: bool = True,
    val_size: float = 0,
    image_size: int | Sequence[int] | None = None,
    mirror: str | None = None,
    private: bool = False,
) -> Splits:
    """Read a data set. The same files always give the same splits in the same order, whatever the run's seed.

    Args:
        name: `digits`, `mnist`, `fashion_mnist`, `cifar10` or `image_folder`.
        root: The folder that holds the data set, or a usual parent of it. By default, the user's cache folder.
        download: Whether to fetch missing files into `root`.
        val_size: How many training images to hold out for validation, as a count or a fraction.
        image_size: A side, or a height and a width, to scale and centre-crop every image to.
        mirror: A base URL that serves the official files, to use in place of the official one.
        private: Whether the run is under DP. No image may then affect another's size, split or normalisation.

    Raises:
        DataError: If an argument is invalid, or the data is missing, damaged or of another data set.
    """
    size = pixels.parse_size(image_size)
    try:
        raw = _read(name, root, Downloader(download, mirror), size)
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error}. Check that path and its permissions.") from error

    if private and name == "image_folder" and (size is None or val_size or not raw.test):
        raise DataError(
            "Under privacy, the images cannot decide their size or their split. Set data.image_size, put the test "
            "images in test/ beside train/, and leave out data.val_size."
        )
    if raw.test:
        train, test = raw.train, splitting.shuffled(raw.test)
    else:
        train, test = splitting.train_and_test(raw.train)
    train, val = splitting.train_and_val(train, val_size)
    train = splitting.unsorted(train)
    halves = (0.5,) * train.images.shape[1]
    statistics = raw.statistics or (Statistics(halves, halves) if private else pixels.measure(train.images))

    def tensors(samples: Samples) -> TensorDataset:
        images = pixels.normalise(pixels.resize(samples.images, size), statistics)
        return TensorDataset(torch.from_numpy(images), torch.from_numpy(samples.labels.astype("int64")))

    return Splits(
        tensors(train),
        tensors(val) if val else None,
        tensors(test),
        list(raw.classes),
        raw.source,
        statistics=statistics,
    )


def _read(name: str, root: str | os.PathLike[str] | None, downloader: Downloader, size: pixels.Size | None) -> RawData:
    if name not in NAMES:
        raise DataError(f"Unknown data set {name!r}. Choose one of {', '.join(NAMES)}.")
    if name == "digits":
        return digits.read()
    if name == "image_folder" and root is None:
        raise DataError("image_folder needs data.root: the folder that holds one subfolder of images per class.")
    path = cache.folder() / "data" if root is None else Path(os.path.abspath(os.path.expanduser(root)))
    if name == "image_folder":
        return folders.read(path, size)
    if name == "cifar10":
        return cifar.read(path, downloader)
    return mnist.read(name, path, downloader)
