"""Each agent's own copy of a module's buffers, such as BatchNorm's statistics."""

from torch import Tensor, nn


def edit_count(tensor: Tensor) -> int:
    """Grows with each write in place."""
    return tensor._version


class Buffers:
    """Points the module's buffers at one agent's values after another.

    Attributes:
        values: For each local agent, its tensors in the order of `names`.
    """

    def __init__(self, module: nn.Module, agents: int) -> None:
        self.names = [name for name, _ in module.named_buffers()]
        self._places = [(module.get_submodule(name.rpartition(".")[0]), name.rpartition(".")[2]) for name in self.names]
        self.values = [[buffer.detach().clone() for buffer in self.present()] for _ in range(agents)]
        self._marks: list[tuple[Tensor, int]] = []

    def bind(self, values: list[Tensor]) -> None:
        for buffer, value in zip(self.present(), values, strict=True):
            buffer.data = value
        self._marks = []

    def keep(self, row: int) -> None:
        """Take the buffers back, in case the module has assigned new tensors to them."""
        self.values[row] = [buffer.data for buffer in self.present()]

    def watch(self) -> None:
        self._marks = [(buffer, edit_count(buffer)) for buffer in self.present()]

    def spread_edits(self) -> None:
        """A hook that has set a buffer since `watch`, say a temperature, meant it for every agent."""
        for index, (buffer, (seen, edits)) in enumerate(zip(self.present(), self._marks, strict=False)):
            if buffer is not seen or edit_count(buffer) != edits:
                for row, values in enumerate(self.values):
                    values[index] = buffer.data.clone() if row else buffer.data
                self._marks[index] = buffer, edit_count(buffer)

    def present(self) -> list[Tensor]:
        return [getattr(owner, key) for owner, key in self._places]
