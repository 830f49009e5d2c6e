"""Reads back the `.wandb` file of an offline run."""

import json
import struct
from dataclasses import dataclass, field
from pathlib import Path

from wandb.proto.wandb_internal_pb2 import Record

_FILE_HEADER, _CHUNK_HEADER, _BLOCK = 7, 7, 32768
_WHOLE, _LAST = 1, 4


@dataclass
class OfflineRun:
    """`info` is W&B's run record (`run_id`, `display_name`, `run_group`, ...), and `files` the folder of media."""

    files: Path
    info: object = None
    config: dict = field(default_factory=dict)
    history: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    metrics: list = field(default_factory=list)
    exit_code: int | None = None

    @property
    def keys(self):
        return {key for row in self.history for key in row}

    def media(self, key):
        """Returns the file of the image or table last logged under `key`."""
        return self.files / [row[f"{key}/path"] for row in self.history if f"{key}/path" in row][-1]


def records(path):
    """Yields the records of a LevelDB-style log, in which a record is split wherever it crosses a block's end."""
    data, position, pending = Path(path).read_bytes(), _FILE_HEADER, b""
    while position + _CHUNK_HEADER <= len(data):
        if (room := _BLOCK - position % _BLOCK) < _CHUNK_HEADER:
            position += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        position += _CHUNK_HEADER + length
        pending += data[position - length : position]
        if kind in (_WHOLE, _LAST):
            yield Record.FromString(pending)
            pending = b""


def offline_runs(folder):
    """Reads every offline run below `folder`, in the order of their paths."""
    return [_read(path) for path in sorted(Path(folder).rglob("offline-run-*/*.wandb"))]


def _read(path):
    run = OfflineRun(path.parent / "files")
    for record in records(path):
        match record.WhichOneof("record_type"):
            case "run":
                run.info = record.run
                run.config |= _items(record.run.config.update)
            case "config":
                run.config |= _items(record.config.update)
            case "history":
                run.history.append(_items(record.history.item))
            case "summary":
                run.summary |= _items(record.summary.update)
            case "metric":
                run.metrics.append(record.metric)
            case "exit":
                run.exit_code = record.exit.exit_code
    return run


def _items(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}
