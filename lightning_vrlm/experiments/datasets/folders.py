"""Image folders: one subfolder per class, either directly or under `train/` and `test/`.

A class is a folder that holds images, at any depth. Labels follow the order of the names, with `2` before `10`, and
letter case and Unicode form are ignored. Folders that all hold the same subfolders may be sites rather than classes,
and are refused unless they lie in `train/`.

The test set is `test/`, else `val/`, `valid/` or `validation/`. Names such as `training_set` and `seg_test` count too.
If none of them has class folders, a fixed fifth of the images is held out.
"""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lightning_vrlm.experiments.datasets import cache, decoding
from lightning_vrlm.experiments.datasets.listing import JPEG, images, left_out
from lightning_vrlm.experiments.datasets.pixels import Size
from lightning_vrlm.experiments.datasets.raw import DataError, RawData, Samples
from lightning_vrlm.folders import TEST, TRAIN, normalized, subfolder, subfolders

LAYOUT = "Arrange the images as <class>/<image>, or as train/<class>/<image> and test/<class>/<image>."


def read(root: Path, size: Size | None) -> RawData:
    if not root.is_dir():
        state = "is a file, not a folder. If it is an archive, unpack it" if root.exists() else "does not exist"
        raise DataError(f"{root} {state}. Set data.root to the folder that holds one subfolder of images per class.")
    root = _unwrap(root)
    train_folder = subfolder(root, TRAIN)
    # "train" may also be a class, beside "bus" and "car". Then it holds images, not folders of them.
    train = _classes(train_folder) if train_folder else {}
    if train_folder is None or len(train) < 2:
        if train_folder and subfolder(root, TEST):
            raise DataError(f"{train_folder} needs images of at least two classes, and has {len(train)}. {LAYOUT}")
        train_folder, train = root, _classes(root)
    if len(train) < 2:
        raise DataError(f"{root} needs images of at least two classes, and has {len(train)}. {LAYOUT}")
    test_folder, test = (None, {}) if train_folder == root else _test_classes(root)
    label = {name.casefold(): index for index, name in enumerate(train)}
    if unknown := [name for name in test if name.casefold() not in label]:
        raise DataError(
            f"{test_folder} has classes with no images in {train_folder}: {', '.join(unknown)}. "
            "Add training images for them, or remove them."
        )

    groups = [*train.items(), *test.items()]
    files = [file for _, group in groups for file in group]
    labels = np.array([label[name.casefold()] for name, group in groups for _ in group])
    if train_folder == root and root.name.lower() not in TRAIN:
        _refuse_nesting(root)
    if notice := left_out(root, files):
        warnings.warn(notice, stacklevel=2)
    if empty := [child.name for child in subfolders(train_folder) if normalized(child.name).casefold() not in label]:
        warnings.warn(f"The folders {empty} in {train_folder} hold no image, so they are no classes.", stacklevel=2)
    pixels = cache.cached(f"{decoding.VERSION} {root} {size}", files, lambda: decoding.decode(files, size))

    source = f"the image folders in {root}"
    if any(file.lower().endswith(JPEG) for file in files):
        source += " (lossy JPEG files)"
    if test_folder is None:
        return RawData(Samples(pixels, labels), None, list(train), f"{source}, with a fifth held out for testing")
    if test_folder.name.lower() != "test":
        source += f", with {test_folder.name}/ as the test set"
    cut = sum(map(len, train.values()))
    return RawData(Samples(pixels[:cut], labels[:cut]), Samples(pixels[cut:], labels[cut:]), list(train), source)


def _refuse_nesting(root: Path) -> None:
    """Refuse class folders that mostly hold subfolders of the same names: they may be sites, not classes."""
    children = [child for child in subfolders(root) if images(child)]
    inner = Counter(name for child in children for name in {normalized(e.name).casefold() for e in subfolders(child)})
    if len(names := sorted(name for name, count in inner.items() if count > len(children) / 2)) > 1:
        raise DataError(
            f"The folders in {root} hold the same subfolders, {names[:5]}, so the classes may be the outer folders or "
            f"the inner ones. If they are the outer ones, move them into {root / 'train'}. If the outer ones are "
            "sites, put all images of each class into one folder, or give each site its own loader in a `Task`."
        )


def _unwrap(root: Path) -> Path:
    """Step into the lone folder that unpacking an archive tends to leave."""
    children = subfolders(root)
    return children[0] if len(children) == 1 and len(subfolders(children[0])) > 1 else root


def _test_classes(root: Path) -> tuple[Path | None, dict[str, list[str]]]:
    """The first test folder whose images are labelled."""
    for name in TEST:
        if (folder := subfolder(root, [name])) and (classes := _classes(folder)):
            return folder, classes
    return None, {}


def _classes(folder: Path) -> dict[str, list[str]]:
    """Each class's files, by label. Names that differ only in letter case or Unicode form are one class."""
    spellings: dict[str, str] = {}
    classes: dict[str, list[str]] = {}
    for child in subfolders(folder):
        if files := images(child):
            name = normalized(child.name)
            classes.setdefault(spellings.setdefault(name.casefold(), name), []).extend(files)
    return {name: classes[name] for name in sorted(classes, key=_natural)}


def _natural(name: str) -> list[str | int]:
    """Sorts `2` before `10`, so that folders named by number get that number as their label."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))]
