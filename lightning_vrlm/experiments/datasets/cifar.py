"""Finding CIFAR-10, in the most faithful form that the user has.

The first of these that is present is read:

1. The binary batches, `data_batch_1.bin` to `data_batch_5.bin` and `test_batch.bin`.
2. The pickled batches of `cifar-10-batches-py`, through `unpickle`.
3. `cifar-10-binary.tar.gz` or `cifar-10-python.tar.gz`, without unpacking. The root may be the archive itself.
4. Image folders, `train/<class>/` and `test/<class>/`, with CIFAR-10's class names. JPEG copies are reported as
   lossy, since their accuracies are not comparable with published ones.

With none of them, the binary archive is downloaded.
"""

import dataclasses
import re
from pathlib import Path

from lightning_vrlm.experiments.datasets import cifar_batches, folders, search
from lightning_vrlm.experiments.datasets.catalog import CATALOG
from lightning_vrlm.experiments.datasets.cifar_batches import BINARY, PICKLED, SHAPE
from lightning_vrlm.experiments.datasets.download import Downloader
from lightning_vrlm.experiments.datasets.raw import DataError, RawData, Samples
from lightning_vrlm.folders import TRAIN, subfolder

DATA = CATALOG["cifar10"]
ARCHIVE = re.compile(r"cifar-?10[-_](binary|python)\.(tar|tgz|tar\.gz|tar\.xz|tar\.bz2)", re.IGNORECASE)


def read(root: Path, downloader: Downloader) -> RawData:
    if root.is_file():
        return _from_archive(root)
    places = search.candidates(root, DATA.aliases)
    missing = {
        (folder, names): [name for name in names if not (folder / name).is_file()]
        for names in (BINARY, PICKLED)
        for folder in places
    }
    for (folder, names), absent in missing.items():
        if not absent:
            return _from_batches(cifar_batches.read_folder(folder, names), f"the batch files in {folder}")
    for folder in places:
        for path in sorted(folder.iterdir()):
            if ARCHIVE.fullmatch(path.name) and path.is_file():
                return _from_archive(path)
    for folder in places:
        if _has_cifar_classes(folder):
            return _from_images(folder)
    for (folder, names), absent in missing.items():
        if len(absent) < len(names):
            raise DataError(f"{folder} lacks {', '.join(absent)}. Unpack the CIFAR-10 archive there again.")

    folder = search.destination(root, "cifar10", DATA.aliases)
    downloader.fetch(DATA.title, DATA.url, DATA.checksums, folder)
    (archive,) = DATA.checksums
    return _from_archive(folder / archive)


def _from_batches(splits: tuple[Samples, Samples], origin: str) -> RawData:
    return RawData(*splits, list(DATA.classes), f"CIFAR-10, from {origin}", DATA.statistics)


def _from_archive(path: Path) -> RawData:
    return _from_batches(cifar_batches.read_archive(path), str(path))


def _has_cifar_classes(folder: Path) -> bool:
    train = subfolder(folder, TRAIN)
    return train is not None and {child.name.casefold() for child in train.iterdir()} >= set(DATA.classes)


def _from_images(folder: Path) -> RawData:
    raw = folders.read(folder, size=None)
    classes = list(DATA.classes)
    if raw.test is None or raw.train.images.shape[1:] != SHAPE or [name.casefold() for name in raw.classes] != classes:
        raise DataError(
            f"{folder} is not CIFAR-10, which has 32x32 colour images of exactly ten classes under train/ and test/. "
            "Use data=image_folder for other images."
        )
    return dataclasses.replace(raw, classes=classes, source=f"CIFAR-10, from {raw.source}", statistics=DATA.statistics)
