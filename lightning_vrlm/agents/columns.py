"""A module's parameters as views of the agents' rows."""

from torch import Tensor

from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.side import Side


class Columns:
    """The trainable parameters, primal ones first, and where each lies in a point."""

    def __init__(self, primal: Side, dual: Side) -> None:
        self._primal, self._dual = primal, dual
        self.parameters: list[Tensor] = [*primal.parameters, *dual.parameters]

    def views(self, point: Pair, rows: int | slice = slice(None)) -> list[Tensor]:
        return self._primal.views(point.x[rows]) + self._dual.views(point.y[rows])

    def point_at(self, point: Pair, row: int) -> None:
        """Let the module hold one agent's values, without a copy."""
        for parameter, view in zip(self.parameters, self.views(point, row), strict=True):
            parameter.data = view
