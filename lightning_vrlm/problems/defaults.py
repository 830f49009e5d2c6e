"""How a ready problem trains when it is given no `optimizer`."""

import math
from typing import Any

from lightning.pytorch import Trainer
from torch.optim.lr_scheduler import LambdaLR

from lightning_vrlm.optim import Method

_FLOOR = 0.01


def with_cosine(method: Method, trainer: Trainer) -> Any:
    """Let the primal step size fall to a hundredth over the Trainer's run, if it knows how long that is.

    The factor follows the Trainer's own step, so a run that is resumed or fitted again with a later end goes on along
    the longer cosine.
    """
    length = trainer.estimated_stepping_batches
    if not 0 < length < math.inf:
        return method

    def cosine(_: int) -> float:
        return _FLOOR + (1 - _FLOOR) * (1 + math.cos(math.pi * min(trainer.global_step / length, 1))) / 2

    factors: Any = [cosine if group["role"] == "primal" else lambda _: 1.0 for group in method.param_groups]
    return {"optimizer": method, "lr_scheduler": {"scheduler": LambdaLR(method, factors), "interval": "step"}}
