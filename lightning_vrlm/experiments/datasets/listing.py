"""Finding the images in a folder, and reporting the files that are left out.

Hidden files and system folders such as `@eaDir` are skipped silently.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from lightning_vrlm.folders import entries, normalized

JPEG = (".jpg", ".jpeg", ".jfif")
SUFFIXES = (*JPEG, ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm")


def images(folder: Path) -> list[str]:
    return sorted((file for file in _files(str(folder)) if file.lower().endswith(SUFFIXES)), key=normalized)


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
    more = ", and more" if len(listed) > 8 else ""
    return (
        f"Left out of {root}: {', '.join(listed[:8])}{more}. Only images in the classes' "
        f"folders are read, of the types {' '.join(SUFFIXES)}."
    )


def _files(folder: str) -> Iterator[str]:
    for entry in entries(folder):
        if entry.is_dir():
            yield from _files(entry.path)
        else:
            yield entry.path
