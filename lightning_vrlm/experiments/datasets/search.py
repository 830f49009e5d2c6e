"""Where under the user's root a data set may be, and where a download should go.

The files may lie in the root itself, or up to three folders below it if each folder on the way is called `data`,
`datasets`, `raw` or after the data set. So the `root` that a user gives torchvision works as it is.

A download goes into `<root>/<data set>/`, or into the root if that is already named after the data set.
"""

import re
from collections.abc import Collection
from pathlib import Path

from lightning_vrlm.experiments.datasets.raw import DataError

NEUTRAL = ("raw", "data", "datasets")
"""Folder names that say nothing of which data set is inside."""


def simplified(name: str) -> str:
    """One spelling for `Fashion-MNIST`, `fashion_mnist` and `FashionMNIST`."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def candidates(root: Path, aliases: Collection[str], depth: int = 3) -> list[Path]:
    """`root` and the folders below it that have one of the data set's names or a neutral one, likeliest first."""
    if root.is_file():
        raise DataError(f"{root} is a file. Set data.root to the folder that holds the data set.")
    if not root.is_dir():
        return []
    children = sorted(root.iterdir()) if depth else []

    def below(names: Collection[str]) -> list[Path]:
        matches = (child for child in children if simplified(child.name) in names and child.is_dir())
        return [folder for child in matches for folder in candidates(child, aliases, depth - 1)]

    return [*below(aliases), root, *below(NEUTRAL)]


def own_name(folder: Path) -> str:
    """The simplified name of the data set that a path speaks of: `mnist` for `MNIST/raw`."""
    return simplified(folder.parent.name if folder.name.lower() == "raw" else folder.name)


def destination(root: Path, name: str, aliases: Collection[str]) -> Path:
    """Downloads get a folder of their own, since MNIST and Fashion-MNIST use the same file names."""
    return root if own_name(root) in aliases else root / name
