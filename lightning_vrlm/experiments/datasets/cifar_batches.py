"""CIFAR-10's six batch files, binary or pickled, loose or still in their archive."""

import lzma
import pickle
import tarfile
import zlib
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_vrlm.experiments.datasets import unpickle
from lightning_vrlm.experiments.datasets.raw import DataError, Samples

PICKLED = (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch")
BINARY = tuple(f"{name}.bin" for name in PICKLED)
SHAPE = (3, 32, 32)
PIXELS = 3 * 32 * 32
FULL_BATCH = 10_000
FIX = "Replace it with an intact copy."


def read_folder(folder: Path, names: tuple[str, ...]) -> tuple[Samples, Samples]:
    """The training and test sets, from the files `names`."""
    return _join({str(folder / name): (folder / name).read_bytes() for name in names}, names is BINARY)


def read_archive(path: Path) -> tuple[Samples, Samples]:
    """The training and test sets. Nothing is unpacked to disk."""
    contents = {}
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePosixPath(member.name).name
                if name in BINARY + PICKLED and member.isfile() and (stream := archive.extractfile(member)):
                    contents[name] = stream.read()
            # The compression's checksum is only verified at the very end of the stream.
            while archive.fileobj and archive.fileobj.read(2**20):
                pass
    except PermissionError:
        raise
    except (tarfile.TarError, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a tar archive. Replace it, or delete it to download CIFAR-10 again."
        ) from error
    if not contents:
        raise DataError(f"{path} holds no CIFAR-10 batch files. If it holds image folders, unpack it first.")
    names = max(BINARY, PICKLED, key=lambda form: len(contents.keys() & form))
    if missing := [name for name in names if name not in contents]:
        raise DataError(f"{path} lacks {', '.join(missing)}. {FIX}")
    return _join({f"{name} in {path}": contents[name] for name in names}, names is BINARY)


def _join(contents: dict[str, bytes], binary: bool) -> tuple[Samples, Samples]:
    """Parse and check the six files, and return the five training batches as one set, and the test batch."""
    parse = _parse_binary if binary else _parse_pickled
    batches = {file: parse(file, content) for file, content in contents.items()}
    *train, test = batches.values()
    # The binary form has no header, so a cut between two records shows only beside the other batches.
    longest = max(len(batch.labels) for batch in train)
    for file, batch in batches.items():
        if len(batch.labels) < longest and (batch is not test or longest == FULL_BATCH):
            raise DataError(f"{file} is truncated: it has {len(batch.labels):,} images, not {longest:,}. {FIX}")
        if batch.labels.min() < 0 or batch.labels.max() > 9:
            raise DataError(f"{file} is not a CIFAR-10 batch: it has labels outside 0 to 9. {FIX}")
    return Samples(*(np.concatenate(parts) for parts in zip(*train, strict=True))), test


def _parse_binary(file: str, content: bytes) -> Samples:
    if not content or len(content) % (1 + PIXELS):
        raise DataError(
            f"{file} is truncated or not a CIFAR-10 batch: its {len(content):,} bytes are not a whole number of "
            f"{1 + PIXELS:,}-byte records. {FIX}"
        )
    records = np.frombuffer(content, dtype=np.uint8).reshape(-1, 1 + PIXELS)
    return Samples(records[:, 1:].reshape(-1, *SHAPE), records[:, 0])


def _parse_pickled(file: str, content: bytes) -> Samples:
    try:
        batch = unpickle.load_dict(content)
        images, labels = np.asarray(batch.get("data")), np.asarray(batch.get("labels"))
    except (pickle.UnpicklingError, ValueError) as error:
        raise DataError(f"{file} is truncated or not a CIFAR-10 batch: {error}. {FIX}") from error
    has_labels = labels.ndim == 1 and labels.size > 0 and labels.dtype.kind in "iu"
    if not has_labels or images.dtype != np.uint8 or images.shape != (len(labels), PIXELS):
        raise DataError(
            f"{file} is not a CIFAR-10 batch: it needs 'labels', and {PIXELS:,} bytes of 'data' each. {FIX}"
        )
    return Samples(images.reshape(-1, *SHAPE), labels)
