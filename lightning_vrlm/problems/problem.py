"""How all ready problems are trained and evaluated."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.optim import AdaptiveVRLM
from lightning_vrlm.plugin.agent_strategy import gate_of
from lightning_vrlm.plugin.compat.metrics import agreed
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import calling, tasks
from lightning_vrlm.problems.losses import Loss, counted, cross_entropy
from lightning_vrlm.problems.scores import Names, Scores
from lightning_vrlm.problems.supervised import Group, Supervised


class Problem(Supervised):
    """The base of the ready problems: a model with a method and metrics.

    A subclass sets the dual `y` and its prox `h`, and writes the objective. The package's docstring describes the
    arguments.

    Attributes:
        g: The prox of the primal's regulariser.
        splits: The prefix of the metrics for each validation loader.
        own_scores: The last evaluation's metrics on this process's batches alone.
    """

    y: nn.Parameter
    h: prox.Prox

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None,
        *,
        l1: float = 0.0,
        loss: Loss | None,
        group: Group | None,
        l2: float = 0.0,
        task: tasks.Task | None = None,
        class_names: Sequence[str] = (),
        group_names: Sequence[str] = (),
        target_scale: float = 1.0,
    ) -> None:
        super().__init__(model, loss, group)
        if optimizer is not None and not callable(optimizer):
            raise TypeError(
                "`optimizer` must make a method, as `functools.partial(VRLM, lr_primal=..., ...)` does, not be "
                f"{optimizer!r}. For the default method, leave it out and pass the other arguments by name."
            )
        tasks.require_known(task)
        if loss is None and calling.hugging_face_part(model) is None and type(self).losses is Supervised.losses:
            tasks.require_logits(model, task)
        self.make_optimizer, self.task, self.target_scale = optimizer, task, target_scale
        self.g: prox.Prox = prox.ElasticNet(l1, l2) if l2 else prox.L1(l1)
        self.names = Names(list(class_names), list(group_names))
        self.splits = ["val"]
        self.own_scores: dict[str, float] = {}
        self._scores: dict[str, Scores] = {}
        self._private: set[str] = set()  # the splits that are evaluated on `PerAgent` data

    @override
    def configure_optimizers(self) -> Any:
        make = self.make_optimizer or AdaptiveVRLM
        return make(
            self.model.parameters(), [self.y], primal_prox=self.g if self.g != prox.L1(0) else None, dual_prox=self.h
        )

    @override
    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        known = dataloader_idx < len(self.splits)
        self._score(self.splits[dataloader_idx] if known else f"val{dataloader_idx}", batch)

    @override
    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(f"test{dataloader_idx or ''}", batch)

    @override
    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        if type(self).unpack is not Supervised.unpack and not isinstance(batch, Tensor):
            with suppress(KeyError, IndexError, TypeError, ValueError, AttributeError):  # It may have no targets.
                batch = [self.unpack(batch)[0]]
        core = calling.hugging_face_core(self.model)
        if isinstance(batch, Mapping) and "inputs" not in batch:
            return self(calling.keywords(batch, core, self.group))
        if isinstance(batch, Mapping):
            inputs = batch["inputs"]
        elif isinstance(batch, list | tuple):
            inputs = batch[0]
        else:
            inputs = batch
        return self(calling.as_inputs(inputs, core))

    def new_scores(self) -> Scores:
        """Return an empty accumulator for this problem's metrics."""
        return Scores()

    def task_of(self, outputs: Any, targets: Any) -> tasks.Task | None:
        """Return what the outputs are: the user's `task`, or else what the loss and the shapes show."""
        return self.task or tasks.task_of(self.loss, outputs, targets)

    def _score(self, split: str, batch: Any) -> None:
        inputs, targets = self.unpack(batch)
        if self.loss is cross_entropy:
            self._targets.note(targets)
        outputs, targets, losses = self.evaluate(inputs, targets)
        ungrouped = self.group is None or (self.group == "agent" and not self.batch_is_private)
        groups = None if ungrouped else self.groups(batch)
        parts: tuple[Any, ...] = outputs, targets, losses, groups
        if isinstance(kept := counted(self.loss, targets), Tensor) and not kept.all():
            parts = tuple(part[kept] if isinstance(part, Tensor) else part for part in parts)
        if self.batch_is_private:
            self._private.add(split)
        if len(parts[2]):
            task, scores = self.task_of(outputs, targets), self._scores.setdefault(split, self.new_scores())
            scores.update(task, *tasks.for_scoring(task, self.loss, *parts[:2]), *parts[2:])

    @override
    def on_validation_epoch_end(self) -> None:
        self.on_test_epoch_end()

    @override
    def on_test_epoch_end(self) -> None:
        gate = gate_of(self).reach(Release.SCORES)
        scores, private = self._scores, gate.names(sorted(self._private))
        self._scores, self._private, self.own_scores = {}, set(), {}
        for split in sorted(gate.names(scores)):
            own = scores.get(split) or self.new_scores()
            merged = own.merged(gate, private=split in private or gate.apart)
            merged.require_task()
            self._log_agreed(self._named(split, merged))
            self.own_scores |= self._named(split, own)

    def _named(self, split: str, scores: Scores) -> dict[str, float]:
        return {f"{split}/{name}": value for name, value in scores.compute(self.names, self.target_scale).items()}

    def _log_agreed(self, values: dict[str, float]) -> None:
        """Log values that are already the same on all processes, with no further collective."""
        with agreed(self.trainer):
            self.log_dict(values, sync_dist=True, reduce_fx="max")
