"""Finding the parameters that a hook has written into between two steps, for either kind of module."""

from collections.abc import Sequence
from itertools import compress
from typing import NoReturn

from torch import Tensor

from lightning_vrlm.agents.buffers import differ
from lightning_vrlm.rules import Fact, refusal


def edited(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    """The parameters that no longer have these values. Values are compared, since `.data` hides a write otherwise."""
    pairs = [(parameter.data, value) for parameter, value in zip(parameters, values, strict=True)]
    return list(compress(parameters, differ(pairs)))


def refuse_edit(name: str) -> NoReturn:
    """Raise for an edit of a parameter that has reached only the first of a process's agents."""
    raise refusal(Fact.AGENTS_SHARE_A_PROCESS, Fact.HOOK_EDITS_PARAMETER, name=name)
