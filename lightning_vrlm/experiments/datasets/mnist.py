"""Finding and reading MNIST and Fashion-MNIST.

Each is four IDX files, plain or `.gz`: `train-images-idx3-ubyte`, `train-labels-idx1-ubyte`, `t10k-images-idx3-ubyte`
and `t10k-labels-idx1-ubyte`. The spelling `train-images.idx3-ubyte` works too.

Both data sets use these names, so one must not be taken for the other. The official content of each is recognised
however it is compressed, and refused when the other is asked for. Any other content is accepted and reported as not
official, unless its folder is named after another data set.
"""

import hashlib
import re
import zlib
from pathlib import Path

import numpy as np

from lightning_vrlm.experiments.datasets import idx, search
from lightning_vrlm.experiments.datasets.catalog import CATALOG, Published
from lightning_vrlm.experiments.datasets.download import Downloader
from lightning_vrlm.experiments.datasets.raw import DataError, RawData, Samples

FILES = tuple(CATALOG["mnist"].checksums)
SPELLING = re.compile(r"(train|t10k)-(images[-.]idx3|labels[-.]idx1)-ubyte(\.gz)?")


def read(name: str, root: Path, downloader: Downloader) -> RawData:
    data = CATALOG[name]
    found = {folder: _files(folder) for folder in search.candidates(root, data.aliases)}
    folder = max(found, key=lambda candidate: len(found[candidate]), default=root)
    if not found.get(folder):
        folder = search.destination(root, name, data.aliases)
    files = found.get(folder, {})
    arrays = {file: _array(file, path) for file, path in files.items()}
    official = all(_is_from(data, file, files[file], arrays[file]) for file in files)
    if not official:
        _refuse_other_data(name, folder, files, arrays)

    if missing := {file: md5 for file, md5 in data.checksums.items() if file not in files}:
        if not official:
            raise DataError(
                f"{folder} lacks {', '.join(missing)}. Its other files are not the official {data.title} ones, "
                "so a download cannot complete them. Add what is missing, or set data.root to another folder."
            )
        downloader.fetch(data.title, data.url, missing, folder)
        files |= {file: folder / file for file in missing}
        arrays |= {file: _array(file, folder / file) for file in missing}

    _check_agreement(files, arrays, data)
    train, test = (Samples(arrays[images][:, None], arrays[labels]) for images, labels in (FILES[:2], FILES[2:]))
    source = f"{data.title}, from the IDX files in {folder}" + ("" if official else " (not the official content)")
    return RawData(train, test, list(data.classes), source, data.statistics)


def _files(folder: Path) -> dict[str, Path]:
    """Map official file names to the files in `folder`. A plain file sorts before its gzipped twin, and wins."""
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if match := SPELLING.fullmatch(path.name.lower()):
            # Some archive tools unpack each file into a folder of the same name.
            inside = sorted(path.glob("*ubyte")) if path.is_dir() else [path]
            if inside:
                files.setdefault(f"{match[1]}-{match[2].replace('.', '-')}-ubyte.gz", inside[0])
    return files


def _array(file: str, path: Path) -> np.ndarray:
    return idx.read(path, dimensions=3 if "images" in file else 1)


def _is_from(data: Published, file: str, path: Path, array: np.ndarray) -> bool:
    """Whether a file is the data set's official one, by its array's fingerprint or its own MD5."""
    if zlib.crc32(array.data) == data.fingerprints[FILES.index(file)]:
        return True
    return hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest() == data.checksums[file]


def _refuse_other_data(name: str, folder: Path, files: dict[str, Path], arrays: dict[str, np.ndarray]) -> None:
    """Raise if the files' content, or else their folder's name, says that they are another data set."""
    data = CATALOG[name]
    other = CATALOG["fashion_mnist" if name == "mnist" else "mnist"]
    fix = f"Set data.root to a folder that holds {data.title}, or to a new folder to download it."
    for file, path in files.items():
        if _is_from(other, file, path, arrays[file]):
            raise DataError(f"{path} belongs to {other.title}, not {data.title}. {fix}")
    label = search.own_name(folder)
    if label not in data.aliases and (label in other.aliases or label in ("kmnist", "emnist", "qmnist")):
        title = other.title if label in other.aliases else label.upper()
        raise DataError(f"By its name, {folder} holds {title}, not {data.title}. {fix}")


def _check_agreement(files: dict[str, Path], arrays: dict[str, np.ndarray], data: Published) -> None:
    for images, labels in (FILES[:2], FILES[2:]):
        if len(arrays[images]) != len(arrays[labels]):
            raise DataError(
                f"{files[images]} has {len(arrays[images]):,} images, but {files[labels]} has "
                f"{len(arrays[labels]):,} labels. Replace the one that is wrong."
            )
        if (highest := arrays[labels].max()) >= len(data.classes):
            raise DataError(f"{files[labels]} has the label {highest}, but {data.title} has 0 to 9. {idx.FIX}")
    train, test = FILES[0], FILES[2]
    if arrays[train].shape[1:] != arrays[test].shape[1:]:
        raise DataError(
            f"{files[train]} has images of size {arrays[train].shape[1:]}, but {files[test]} has "
            f"{arrays[test].shape[1:]}. Replace the one that is wrong."
        )
