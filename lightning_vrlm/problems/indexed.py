"""Samples that know their place in the whole data."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from lightning_vrlm.data.fetching import gatherer


class Indexed(Dataset):
    """Adds each sample's global index, `offset` plus its own, as its last entry, or under `"index"` in a dict.

    `SparseDRO` and `CVaR` need it only behind a custom sampler, or to fix the order of y's entries.
    """

    def __init__(self, dataset: Any, offset: int = 0) -> None:
        self.dataset, self.offset = dataset, offset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        sample, position = self.dataset[index], self.offset + int(index) % len(self)
        if isinstance(sample, Mapping):
            return {**sample, "index": position}
        return (*sample, position) if isinstance(sample, tuple | list) else (sample, position)

    def gatherer(self) -> Callable[[Tensor], list[Tensor]] | None:
        inner = gatherer(self.dataset)
        return inner and (lambda indices: [*inner(indices), indices + self.offset])
