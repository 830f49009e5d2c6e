"""A data set whose examples carry their index among all agents' examples."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from lightning_vrlm.data.fetching import gatherer


class Indexed(Dataset):
    """Wraps a data set, and adds each example's global index as its last entry, or under `"index"` in a dict.

    `SparseDRO` and `CVaR` need it only behind a custom sampler, or to fix the order of y's entries. One pass over all
    agents' loaders must then give each index from 0 to N − 1 once.

    Args:
        dataset: A data set with a length, whose examples are read by index.
        offset: The global index of its first example, such as the number of examples of the agents before it.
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
        """Return a function that reads a whole batch at once, if the wrapped data set has one. Internal."""
        inner = gatherer(self.dataset)
        return inner and (lambda indices: [*inner(indices), indices + self.offset])
