"""The user's cache folder: arrays that are slow to compute, and locks. Nothing fails if it cannot be written.

It is `$XDG_CACHE_HOME/lightning-vrlm`, by default `~/.cache/lightning-vrlm`, and is safe to delete. Image folders are
decoded once into its `decoded/`, and again when a file's name, size or time changes. Its `data/` is the default
`data.root`.
"""

import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock


def folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lightning-vrlm"


@contextmanager
def lock(subject: str) -> Iterator[None]:
    """Let one process at a time work on `subject`. This only saves work: every write is atomic without it."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            (folder() / "locks").mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder() / "locks" / f"{_digest(subject)}.lock"))
        yield


def cached(subject: str, files: Sequence[str], compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Return `compute()`, or its saved result while `files` keep their names, sizes and times.

    Each `subject` has one entry, so that a folder which keeps changing does not fill the disk.
    """
    stats = ((file, os.stat(file)) for file in files)
    key = _digest(repr([(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in stats]))
    path = folder() / "decoded" / f"{_digest(subject)}.npz"
    with lock(subject):
        # An entry that is absent, stale, or damaged (the zip format has a checksum) is computed again.
        unusable = (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile)
        with suppress(*unusable), zipfile.ZipFile(path) as entry, entry.open(f"{key}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
        array = compute()
        with suppress(OSError):
            _save(path, key, array)
        return array


def _save(path: Path, key: str, array: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        with zipfile.ZipFile(draft, "w") as entry, entry.open(f"{key}.npy", "w", force_zip64=True) as stream:
            np.lib.format.write_array(stream, array, allow_pickle=False)
        draft.replace(path)


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:32]
