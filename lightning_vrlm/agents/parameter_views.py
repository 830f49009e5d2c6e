"""A module's parameters as views of the agents' rows during a step, and in their own memory between steps."""

from torch import Tensor

from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.side import Side


class ParameterViews:
    """The trainable parameters, primal ones first, and where each lies in a point.

    Attributes:
        aligned: Whether the objective needs parameters that start on 16 bytes, as compiled kernels may assume.
    """

    def __init__(self, primal: Side, dual: Side) -> None:
        self._primal, self._dual = primal, dual
        self.aligned = False
        self.parameters: list[Tensor] = [*primal.parameters, *dual.parameters]
        self._own_memory: list[Tensor] | None = None  # the parameters' storage, while they point at a row

    def views(self, point: Pair, rows: int | slice = slice(None)) -> list[Tensor]:
        """Those rows of a point, as one view for each parameter."""
        return self._primal.views(point.x[rows]) + self._dual.views(point.y[rows])

    def point_at(self, point: Pair, row: int) -> None:
        """Let the objective read one agent's values, without a copy if it can be helped."""
        if self._own_memory is None:
            self._own_memory = [parameter.data for parameter in self.parameters]
        for parameter, view in zip(self.parameters, self.views(point, row), strict=True):
            parameter.data = view.to(parameter.dtype, copy=self.aligned and view.data_ptr() % 16 != 0)

    def hold(self, values: list[Tensor]) -> None:
        """Copy values into the parameters' own memory, so that a `state_dict` taken earlier follows them."""
        memory, self._own_memory = self._own_memory, None
        for index, (parameter, value) in enumerate(zip(self.parameters, values, strict=True)):
            if memory is not None:
                parameter.data = memory[index]
            parameter.data.copy_(value)

    def copy_held(self, x: Tensor) -> None:
        """Give every row of x the primal values that were last held, though the parameters may point elsewhere."""
        memory = self._own_memory or [parameter.data for parameter in self.parameters]
        for view, value in zip(self._primal.views(x), memory, strict=False):
            view.copy_(value)
