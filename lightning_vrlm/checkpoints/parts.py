"""Putting the `"gossip"` section of a checkpoint together from the parts of a run."""

from collections.abc import Iterable
from typing import Any, Protocol

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from lightning_vrlm.checkpoints.layout import SINGLE_FILE
from lightning_vrlm.data.draws import leaves

Saved = dict[str, Any]
"""The section, or one part's keys of it. Under `"agents"` it has a dict for each local agent, by its number."""


class Part(Protocol):
    """A component of a run, such as its agents or its data, that saves and restores some keys of the section.

    It is unrelated to `per_site.Part`, which is a file.
    """

    def state_dict(self) -> Saved:
        """Return this part's keys of the section. It may be a collective.

        The tensors are not copied, so they are valid only until the next step.
        """

    def load_state_dict(self, saved: Saved) -> None:
        """Restore this part from the whole section."""


def save(parts: Iterable[Part]) -> Saved:
    """Merge the parts' keys into one section on the CPU. Their entries under `"agents"` are merged by agent."""
    saved: Saved = {"version": SINGLE_FILE}
    agents: dict[int, dict[str, Any]] = {}
    for part in parts:
        own = move_data_to_device(part.state_dict(), "cpu")
        for agent, state in own.pop("agents", {}).items():
            agents.setdefault(agent, {}).update(state)
        saved |= own
    return saved | {"agents": agents}


def load(parts: Iterable[Part], saved: Saved) -> None:
    for part in parts:
        part.load_state_dict(saved)


def not_finite(saved: Saved) -> list[int]:
    """The agents that have diverged: those with a NaN in any tensor, or an infinity in the method's state.

    A buffer or a scheduler may hold an infinity on purpose.
    """
    trained = {
        agent: {key: value for key, value in state.items() if key != "marks"}
        for agent, state in saved["agents"].items()
    }
    return [
        agent
        for agent, state in trained.items()
        if _extremes(state).isnan().any() or _extremes(state.get("state", {})).isinf().any()
    ]


def _extremes(state: Any) -> Tensor:
    """The minimum and maximum of each tensor in `state`. They are NaN if any entry is, and need no temporary."""
    dense = (leaf for leaf in leaves(state) if isinstance(leaf, Tensor) and leaf.layout == torch.strided)
    real = (torch.view_as_real(each) if each.is_complex() else each for each in dense if each.numel())
    return torch.tensor([float(end) for each in real for end in each.aminmax()], dtype=torch.float64, device="cpu")
