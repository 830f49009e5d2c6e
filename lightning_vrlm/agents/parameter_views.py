"""A module's parameters as views of the agents' rows."""

from torch import Tensor

from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.side import Side


class ParameterViews:
    """The trainable parameters, primal ones first, and where each lies in a point.

    Attributes:
        aligned: Whether the objective needs parameters that start on 16 bytes, as compiled kernels may assume.
    """

    def __init__(self, primal: Side, dual: Side) -> None:
        self._primal, self._dual, self.aligned = primal, dual, False
        self.parameters: list[Tensor] = [*primal.parameters, *dual.parameters]

    def views(self, point: Pair, rows: int | slice = slice(None)) -> list[Tensor]:
        return self._primal.views(point.x[rows]) + self._dual.views(point.y[rows])

    def point_at(self, point: Pair, row: int, to_evaluate: bool = False) -> None:
        """Let the module hold one agent's values, without a copy if it can be helped."""
        for parameter, view in zip(self.parameters, self.views(point, row), strict=True):
            parameter.data = view.clone() if to_evaluate and self.aligned and view.data_ptr() % 16 else view
