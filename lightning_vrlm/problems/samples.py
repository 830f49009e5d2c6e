"""Problems with one dual weight per sample."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm.plugin.agent_strategy import gate_of
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.losses import Loss
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.problems.scores import Scores
from lightning_vrlm.problems.supervised import Group
from lightning_vrlm.rules import Fact, Facts


class _PerSample(Reweighting):
    """The base of the problems whose y has an entry for each training example, and is kept near 1/N."""

    _indexed = False  # whether the batches carry their own indices, as from `Indexed`

    @property
    def centre(self) -> float:  # type: ignore[override]
        return 1 / len(self.y)

    @override
    def slots(self, batch: Any) -> Tensor:
        indices = _carried_indices(batch) if self._indexed else self.sample_indices
        assert indices is not None
        return indices.to(self.device, non_blocking=True)

    @override
    def facts_for_rules(self) -> Facts:
        return {Fact.ROW_WEIGHTS: True}

    @override
    def prepare_objective(self) -> None:
        """Use the indices that the batches carry if they number every example once, and else `sample_indices`."""
        super().prepare_objective()
        gate, size = gate_of(self), len(self.y)
        if sum(self.shard_sizes) != size:
            raise ValueError(
                f"`num_samples` is {size}, but the agents hold {sum(self.shard_sizes)} training samples in all. "
                f"Pass `num_samples={sum(self.shard_sizes)}`."
            )
        seen, sampled = torch.zeros(size, dtype=torch.int64), True
        with gate.together():
            for batch in self.checked_batches():
                sampled &= self.sample_indices is not None
                if (carried := _carried_indices(batch)) is not None:
                    carried = carried[(carried >= 0) & (carried < size)].cpu()
                    seen.index_add_(0, carried, torch.ones_like(carried))
        self._indexed = bool((gate.total(Release.ROW_LOSSES, seen[None], support=1) == 1).all())
        if not self._indexed and not all(gate.poll(sampled)):
            raise ValueError(
                f"{type(self).__name__} needs to know each sample's index, and a stream or a custom sampler hides it. "
                "Wrap each agent's data set as `Indexed(dataset, offset)`, so that one pass over all agents' loaders "
                f"gives each index from 0 to {size - 1} once."
            )


class SparseDRO(_PerSample):
    """Train a sparse model on its hardest examples. This is the paper's distributionally robust problem.

    ```text
    min over x, max over y in the simplex of  Σ y_j ℓ_j(x) − (μ/2) ‖y − 1/N‖² + l1 ‖x‖₁
    ```

    ℓ_j is the loss of example j, out of N. The entries of y are near 1/N, and those of its gradient near N over the
    batch size. So an `lr_dual` set by hand must be tiny: start at 0.003/N. Behind a custom sampler, wrap each data set
    in `Indexed`.

    Args:
        model: Maps inputs to outputs.
        optimizer: Makes the method, as `functools.partial(VRLM, ...)` does. By default it is `AdaptiveVRLM`.
        num_samples: N, the number of training examples of all agents together.
        mu: The weight μ of the term that keeps y near equal weights.
        l1: The weight of ‖x‖₁.
        loss: Maps outputs and targets to one loss per example. By default it is the cross-entropy, or a `transformers`
            model's own loss.
        group: Each example's group, as for `GroupDRO`. Here it only adds metrics by group.
        **others: `l2`, `task`, `class_names`, `group_names` and `target_scale`, as for all `problems`.

    Attributes:
        model (nn.Module): The wrapped model. After `fit` it holds the agents' average.
        y (nn.Parameter): The examples' weights.
        diagnose (bool): Whether each validation also logs `diagnostics()`. Set it to False to save their two passes.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        *,
        num_samples: int,
        mu: float = 10.0,
        l1: float = 5e-4,
        loss: Loss | None = None,
        group: Group | None = None,
        **others: Any,
    ) -> None:
        super().__init__(model, optimizer, num_samples, mu=mu, l1=l1, loss=loss, group=group, **others)


class CVaR(_PerSample):
    """Minimise the mean loss of the worst share `alpha` of the examples: the conditional value at risk.

    This is `SparseDRO` with every weight y_j at most 1/(αN). Evaluation logs that mean as `cvar`.

    Args:
        model: Maps inputs to outputs.
        optimizer: Makes the method, as `functools.partial(VRLM, ...)` does. By default it is `AdaptiveVRLM`.
        num_samples: N, the number of training examples of all agents together.
        alpha: The share α of the examples in the tail, above 0 and at most 1.
        mu: The weight μ of the term (μ/2) ‖y − 1/N‖², which keeps y near equal weights.
        l1: The weight of ‖x‖₁.
        loss: Maps outputs and targets to one loss per example. By default it is the cross-entropy, or a `transformers`
            model's own loss.
        group: Each example's group, as for `GroupDRO`. Here it only adds metrics by group.
        **others: `l2`, `task`, `class_names`, `group_names` and `target_scale`, as for all `problems`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        *,
        num_samples: int,
        alpha: float,
        mu: float = 1.0,
        l1: float = 0.0,
        loss: Loss | None = None,
        group: Group | None = None,
        **others: Any,
    ) -> None:
        if not 0 < alpha <= 1:
            raise ValueError(f"`alpha` is the share of samples in the tail, above 0 and at most 1, not {alpha}.")
        cap = 1 / (alpha * max(num_samples, 1))
        super().__init__(model, optimizer, num_samples, mu=mu, l1=l1, loss=loss, group=group, cap=cap, **others)
        self.alpha = alpha

    @override
    def new_scores(self) -> Scores:
        return Scores(tail=self.alpha)


def _carried_indices(batch: Any) -> Tensor | None:
    """Return the batch's entry where `Indexed` puts the indices, or None if that is no vector of integers."""
    if isinstance(batch, Mapping):
        found = batch.get("index")
    elif len(batch) > 2:
        found = batch[-1]
    else:
        return None
    return found.long() if isinstance(found, Tensor) and found.ndim == 1 and not found.is_floating_point() else None
