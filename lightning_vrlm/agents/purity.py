"""Finding out whether one call of an objective can stand for many agents' calls."""

import gc
import weakref
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_vrlm import randomness
from lightning_vrlm.agents.buffers import edit_count
from lightning_vrlm.agents.queries import Objective
from lightning_vrlm.data.draws import Draw, leaves, map_tensors

_TO_PYTHON = {"item", "tolist", "numpy", "__array__", "__bool__", "__int__", "__index__", "__float__", "__format__"}
_SET_FOR_THE_CALL = "agent", "sample_indices", "sample_weights"


class Unbatchable(Exception):
    """The objective cannot be batched. The message completes "the agents are looped, because ..."."""


class EveryAgent:
    """Stands for the agent's number in a batched call. It works in tensor operations, and refuses all else.

    A tensor would not do: as a dict's key or in a string it would give a wrong answer, and no error.
    """

    def __init__(self, number: Tensor) -> None:
        self.number = number
        self.picked: list[tuple[Tensor, int]] = []

    def require_unwritten(self) -> None:
        """Raise if the objective wrote into `tensor[self.agent]`. That is a copy here, so the write would be lost."""
        if any(edit_count(tensor) != edits for tensor, edits in self.picked):
            raise Unbatchable("the objective writes into a tensor that it has indexed with `self.agent`")

    @classmethod
    def __torch_function__(cls, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if function is Tensor.__getitem__:  # A scalar index would be read as a Python number.
            first, *rest = args[1] if isinstance(args[1], tuple) else (args[1],)
            if isinstance(first, cls) and isinstance(args[0], Tensor):
                picked = args[0].index_select(0, first.number.to(args[0].device)[None])
                first.picked.append((picked, edit_count(picked)))
                return picked[(0, *rest)]
        plain = [each.number if isinstance(each, cls) else each for each in args]
        if any(isinstance(leaf, cls) for leaf in leaves([plain, kwargs])):
            _refuse()
        return function(*plain, **(kwargs or {}))


def _refuse(*_: Any) -> NoReturn:
    raise Unbatchable("the objective uses `self.agent` as a Python number, and not just to index a tensor")


for _name in ("index", "bool", "hash", "eq", "ne", "repr", "format"):
    setattr(EveryAgent, f"__{_name}__", _refuse)


class Observed(TorchFunctionMode):
    """Wraps an objective, and notes its side effects and whatever else `torch.vmap` would get wrong.

    Attributes:
        keys: The names of the objective's results.
    """

    def __init__(self, objective: Objective, module: nn.Module) -> None:
        super().__init__()
        self._objective, self._module = objective, module
        self._made: list[weakref.ref[Tensor]] = []
        self._found: list[str] = []
        self.keys: set[str] = set()

    def __call__(self, agent: int, draw: Draw) -> dict[str, Any]:
        draw = draw._replace(batch=map_tensors(self._alias, draw.batch))
        generators, attributes = randomness.fingerprint(), self._attributes()
        with torch.compiler.set_stance("force_eager"), self:
            values = self._objective(agent, draw)
        if randomness.fingerprint() != generators:
            self._found.append("draws random numbers, as dropout does")
        changed = dict(self._attributes().items() - attributes.items())
        self._found += [f"changes the attribute `{name}`" for name in changed]
        self.keys = set(values)
        return values

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if (name := getattr(function, "__name__", "")) in _TO_PYTHON:
            self._found.append(f"reads a tensor's value in Python ({name.strip('_')})")
        if isinstance(result, Tensor) and not any(result is argument for argument in args):
            self._made.append(weakref.ref(result))
            if torch.is_autocast_enabled(result.device.type):
                self._found.append("runs in mixed precision")
        return result

    def finding(self, harmless: tuple[str, ...] = ()) -> str | None:
        """The first reason against batching that does not start with a `harmless` prefix, or None.

        Call it once the objective's results have been freed, since any tensor that is still alive counts as kept.
        """
        found = [each for each in self._found if not each.startswith(harmless)]
        if not found and self._keeps_a_tensor():
            gc.collect()  # Or the answer would depend on when cycles were last collected.
            if self._keeps_a_tensor():
                found.append("keeps a tensor beyond the call")
        return f"the objective {found[0]}" if found else None

    def _keeps_a_tensor(self) -> bool:
        buffers = {id(buffer) for buffer in self._module.buffers()}
        return any((tensor := made()) is not None and id(tensor) not in buffers for made in self._made)

    def _alias(self, tensor: Tensor) -> Tensor:
        """A new view of a batch's tensor, whose lifetime shows whether the objective keeps it."""
        alias = tensor.view_as(tensor)
        self._made.append(weakref.ref(alias))
        return alias

    def _attributes(self) -> dict[str, Any]:
        return {
            f"{path}.{name}".lstrip("."): (id(value), len(value) if isinstance(value, list | dict | set) else None)
            for path, layer in self._module.named_modules()
            for name, value in vars(layer).items()
            if path or name not in _SET_FOR_THE_CALL
        }
