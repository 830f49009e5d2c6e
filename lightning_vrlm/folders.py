"""Listing a user's folders without the files that operating systems leave in them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

TRAIN = ("train", "training")
TEST = ("test", "testing", "val", "valid", "validation")

# What operating systems and network drives leave beside a user's files.
_LITTER = {"__macosx", "@eadir", "#recycle", "$recycle.bin", "system volume information", "thumbs.db", "desktop.ini"}
_FILLER = r"(?:[\W_\d]|sets?|data|dataset|images?|imgs?|seg|split|dir|folder)*"


def normalized(name: str) -> str:
    """One spelling for a name that macOS stores with its accents apart."""
    return unicodedata.normalize("NFC", name)


def subfolder(folder: Path, names: Sequence[str]) -> Path | None:
    """The subfolder with the first of `names`, in any letter case and with fillers, as in `Training_Set`."""
    children = sorted(subfolders(folder), key=lambda child: len(child.name))
    matches = (c for name in names for c in children if re.fullmatch(_FILLER + name + _FILLER, c.name, re.IGNORECASE))
    return next(matches, None)


def subfolders(folder: Path) -> list[Path]:
    return sorted(
        (Path(entry.path) for entry in entries(str(folder)) if entry.is_dir()), key=lambda p: normalized(p.name)
    )


def entries(folder: str) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as found:
        return [entry for entry in found if not entry.name.startswith(".") and entry.name.lower() not in _LITTER]
