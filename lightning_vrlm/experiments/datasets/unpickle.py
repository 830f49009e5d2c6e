"""Reading a pickled dictionary of integer arrays without running anything that the file names."""

import io
import pickle
import re
from typing import Any

import numpy as np


def load_dict(content: bytes) -> dict[str, Any]:
    """Raises `pickle.UnpicklingError` for a damaged pickle, and for one with more than plain values and arrays."""
    try:
        # Python 2 wrote CIFAR-10, and only this encoding leaves its byte strings alone.
        loaded = _Unpickler(io.BytesIO(content), encoding="bytes").load()
        return {_text(key): item.value if isinstance(item, _Array) else item for key, item in loaded.items()}
    except Exception as error:  # Damage can surface as nearly any exception.
        raise pickle.UnpicklingError(str(error) or type(error).__name__) from error


class _DType:
    """What the pickle gets in place of `numpy.dtype`. It admits only integer types.

    The file must never reach NumPy's own constructors, which can be made to treat bytes as object pointers.
    """

    def __init__(self, code: str | bytes, *_: object) -> None:
        if not re.fullmatch("[iu][1248]", _text(code)):
            raise ValueError(f"it holds an array of type {_text(code)}, and only integer arrays are allowed")
        self.value = np.dtype(_text(code))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.value = self.value.newbyteorder(">" if _text(state[1]) == ">" else "<")


class _Array:
    """What the pickle gets in place of `numpy.ndarray`. The finished array is its `value`."""

    def __init__(self) -> None:
        self.value = np.empty(0, dtype=np.uint8)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        *_, shape, dtype, fortran, buffer = state
        self.value = np.frombuffer(buffer, dtype.value).reshape(shape, order="F" if fortran else "C")


def _from_buffer(buffer: bytes, dtype: _DType, shape: tuple[int, ...], order: str) -> _Array:
    array = _Array()
    array.__setstate__((shape, dtype, order == "F", buffer))
    return array


class _Unpickler(pickle.Unpickler):
    """Resolves the few names that a pickled array needs to safe replacements, and refuses all others."""

    def find_class(self, module: str, name: str) -> Any:
        match module.replace("numpy._core", "numpy.core"), name:
            case ("numpy", "ndarray") | ("numpy.core.multiarray", "_reconstruct"):
                return lambda *_: _Array()
            case ("numpy", "dtype"):
                return lambda *arguments: _DType(*arguments)
            case ("numpy.core.numeric", "_frombuffer"):
                return lambda *arguments: _from_buffer(*arguments)
            case ("numpy.core.multiarray", "scalar"):
                return lambda dtype, buffer: np.frombuffer(buffer, dtype.value).item()
            case ("_codecs", "encode"):
                return lambda text, _: text.encode("latin1")
        raise ValueError(f"it refers to {module}.{name}, and only arrays are allowed")


def _text(value: str | bytes) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else value
