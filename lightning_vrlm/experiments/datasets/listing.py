"""Finding the images in a folder, and keeping account of what is left out."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

JPEG = (".jpg", ".jpeg", ".jfif")
SUFFIXES = (*JPEG, ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm")

# What operating systems and network drives leave beside a user's files.
_LITTER = {"__macosx", "@eadir", "#recycle", "$recycle.bin", "system volume information", "thumbs.db", "desktop.ini"}
_FILLER = r"(?:[\W_\d]|sets?|data|dataset|images?|imgs?|seg|split|dir|folder)*"


def plain(name: str) -> str:
    """One spelling for a name that macOS stores with its accents apart."""
    return unicodedata.normalize("NFC", name)


def subfolder(folder: Path, names: Sequence[str]) -> Path | None:
    """The subfolder with the first of `names`, in any letter case and with fillers, as in `Training_Set`."""
    children = sorted(subfolders(folder), key=lambda child: len(child.name))
    matches = (c for name in names for c in children if re.fullmatch(_FILLER + name + _FILLER, c.name, re.IGNORECASE))
    return next(matches, None)


def subfolders(folder: Path) -> list[Path]:
    return sorted((Path(entry.path) for entry in entries(str(folder)) if entry.is_dir()), key=lambda p: plain(p.name))


def images(folder: Path) -> list[str]:
    return sorted((file for file in _files(str(folder)) if file.lower().endswith(SUFFIXES)), key=plain)


def left_out(root: Path, used: Iterable[str]) -> str | None:
    """A sentence on the files under `root` that are not used, by folder and type, or None if there are none."""
    skipped = set(_files(str(root))) - set(used)
    kinds = Counter((Path(file).parent.relative_to(root).parts[:2], Path(file).suffix) for file in skipped)
    listed = [
        f"{count:,} {suffix or 'other'} in {str(Path(*parts))!r}"
        for (parts, suffix), count in sorted(kinds.items(), key=lambda entry: (-entry[1], entry[0]))
    ]
    if not listed:
        return None
    return (
        f"Left out of {root}: {', '.join(listed[:8])}{', and more' * (len(listed) > 8)}. Only images in the classes' "
        f"folders are read, of the types {' '.join(SUFFIXES)}."
    )


def _files(folder: str) -> Iterator[str]:
    for entry in entries(folder):
        yield from _files(entry.path) if entry.is_dir() else [entry.path]


def entries(folder: str) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as found:
        return [entry for entry in found if not entry.name.startswith(".") and entry.name.lower() not in _LITTER]
