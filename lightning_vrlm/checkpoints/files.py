"""Writing a checkpoint file so that no fault can damage it, and explaining one that is damaged."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from typing_extensions import override


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a sibling file and renames it, so that a kill or a full disk leaves the previous checkpoint whole."""

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        target = Path(path)
        draft = target.with_name(f".{target.name}.partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except (OSError, RuntimeError) as error:  # torch.save reports a failed write as either
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise OSError(
                f"Could not write the checkpoint {target}: {cause}. Earlier checkpoints are intact. "
                "Free some space or choose another folder, and resume from the last one."
            ) from error
        finally:
            if draft.exists():
                draft.unlink()

    @override
    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        try:
            return super().load_checkpoint(path, *args, **options)
        except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError) as error:
            if not os.path.isfile(path) or not os.access(path, os.R_OK) or _is_whole(path):
                raise
            raise ValueError(
                f"The checkpoint {path} is cut short or damaged ({os.path.getsize(path):,} bytes), or is another "
                "kind of file. Copy it again, or resume from an earlier one."
            ) from error


def _is_whole(path: Any) -> bool:
    """Whether the file is a zip archive with correct checksums, as `torch.save` writes."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, OSError, EOFError):
        return False
