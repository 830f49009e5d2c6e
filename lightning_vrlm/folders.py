"""Listing a user's folders without the files that operating systems leave in them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

TRAIN = ("train", "training")
TEST = ("test", "testing", "val", "valid", "validation")

# What operating systems and network drives leave beside a user's files.
_SYSTEM_FILES = {
    "__macosx",
    "@eadir",
    "#recycle",
    "$recycle.bin",
    "system volume information",
    "thumbs.db",
    "desktop.ini",
}
# What may surround `train` or `test` in a folder's name, as in `seg_test` or `Training Images`.
_FILLER = r"(?:[\W_\d]|sets?|data|dataset|images?|imgs?|seg|split|dir|folder)*"


def normalized(name: str) -> str:
    """The name in composed Unicode form. macOS stores a letter and its accent as two characters."""
    return unicodedata.normalize("NFC", name)


def subfolder(folder: Path, names: Sequence[str]) -> Path | None:
    """The subfolder with the first of `names`, in any letter case and with fillers, as in `Training_Set`."""
    children = sorted(subfolders(folder), key=lambda child: len(child.name))
    matches = (c for name in names for c in children if re.fullmatch(_FILLER + name + _FILLER, c.name, re.IGNORECASE))
    return next(matches, None)


def subfolders(folder: Path) -> list[Path]:
    """The folder's visible subfolders, sorted by name."""
    return sorted(
        (Path(entry.path) for entry in entries(str(folder)) if entry.is_dir()), key=lambda p: normalized(p.name)
    )


def entries(folder: str) -> list[os.DirEntry[str]]:
    """The folder's entries, without hidden files and system files."""
    with os.scandir(folder) as found:
        return [entry for entry in found if not entry.name.startswith(".") and entry.name.lower() not in _SYSTEM_FILES]
