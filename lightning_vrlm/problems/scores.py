"""Evaluation metrics overall, per class and per group."""

import math
from collections import Counter, defaultdict
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.privacy.gate import WITHHOLDING, Gate, differing_from_the_rest
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import ranking
from lightning_vrlm.problems.tasks import HOW_TO_NAME, Task

Key = tuple[str, int | None]
"""A metric's name, and its class or group, or None for all examples."""

_LIKE_LABELS = "like labels"  # an unreported metric: the share of the targets that are 0, 1 or −1


class Names(NamedTuple):
    """The user's names of the classes and the groups, for the metrics' keys. Either list may be empty."""

    classes: list[str]
    groups: list[str]

    def of(self, family: str, index: int) -> str:
        """Return a class's or a group's name, or its number if it has none."""
        names = self.classes if family.startswith("class") else self.groups
        # Lightning reserves this in a metric's key.
        return names[index].replace("/dataloader_idx_", "/dataloader idx_") if index < len(names) else str(index)


def is_classification(outputs: Any, targets: Any) -> bool:
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    return (
        tensors and outputs.ndim == 2 and outputs.shape[1] > 1 and targets.ndim == 1 and not targets.is_floating_point()
    )


class Scores:
    """Accumulates metrics as sums that can be merged across processes.

    The classes and groups need not be known in advance. One with no example in the evaluation data has no score, and so
    is never the worst.

    Args:
        tail: If given, also report the mean of this share of the largest losses.
    """

    def __init__(self, tail: float | None = None) -> None:
        self._tail = tail
        self._losses: list[float] = []
        self._ranked: list[np.ndarray] = []  # with two classes, each sample's margin, label and group
        self._aurocs: dict[int | None, float] = {}
        self._sums: dict[Key, float] = defaultdict(float)
        self._counts: Counter[Key] = Counter()
        self._targets: list[np.ndarray] = []  # of a regression
        self._nonzero_losses = 0  # the number of examples whose loss is not 0
        self._withholding = 0  # processes that have kept something back

    def update(self, task: Task | None, outputs: Any, targets: Any, losses: Tensor, groups: Tensor | None) -> None:
        """Add a batch, as `for_scoring` has left it."""
        groups = None if groups is None else groups.cpu()
        self._note({"loss": losses}, groups)
        self._nonzero_losses += int(losses.count_nonzero())
        if self._tail:
            self._losses += losses.tolist()
        if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
            return
        if task not in (None, "regression"):
            self._note_classes(outputs.cpu(), targets.cpu(), groups, several_labels=task != "multiclass")
        elif outputs.numel() == targets.numel() and (task or targets.numel() == len(targets)):
            self._note_errors(outputs.cpu(), targets.cpu(), groups)
        if task is None and outputs.numel() == targets.numel():
            self._note({_LIKE_LABELS: (targets.abs() == 1).logical_or(targets == 0).flatten()}, None)

    def _note_classes(self, outputs: Tensor, targets: Tensor, groups: Tensor | None, several_labels: bool) -> None:
        """Add the accuracies, in which each labelled position counts.

        The scores are kept for the AUROC only with two classes, and not for pixels or for several labels per example.
        """
        several_labels &= targets.ndim > 1
        ranked = outputs.shape[1] == 2 and targets.ndim <= 2 and not several_labels
        known = targets >= 0
        groups = None if groups is None else groups.view(-1, *[1] * (targets.ndim - 1)).expand_as(targets)[known]
        outputs, targets = outputs.movedim(1, -1)[known], targets[known]
        right = (outputs.argmax(1) == targets).double()
        self._note({"accuracy": right}, groups)
        if not several_labels:
            self._add("class_accuracy", targets.bincount(right), targets.bincount())
        if ranked:
            own = torch.full_like(targets, -1) if groups is None else groups
            self._ranked.append(torch.stack([outputs.double().diff()[:, 0], targets, own], 1).numpy())

    def _note_errors(self, outputs: Tensor, targets: Tensor, groups: Tensor | None) -> None:
        truth = targets.reshape(len(targets), -1).double()
        errors = outputs.reshape(truth.shape).double() - truth
        self._note({"mae": errors.abs().mean(1), "rmse": errors.square().mean(1)}, groups)
        if truth.shape[1] == 1:
            self._targets.append(truth[:, 0].numpy())
            self._note({"target": truth[:, 0], "square": truth[:, 0].square()}, None)

    def require_task(self) -> None:
        """Raise if the task is unknown and all targets could be labels. Other targets count as a regression's."""
        if self._counts[_LIKE_LABELS, None] and self._sums[_LIKE_LABELS, None] == self._counts[_LIKE_LABELS, None]:
            raise ValueError(
                f"The targets look like labels of two classes, and the loss does not tell what the outputs are. "
                f"{HOW_TO_NAME} A problem that is trained already takes it as `problem.task = ...`."
            )

    def _note(self, measures: dict[str, Tensor], groups: Tensor | None) -> None:
        for name, values in measures.items():
            values = values.cpu().double()
            self._sums[name, None] += float(values.sum())
            self._counts[name, None] += len(values)
            if groups is not None:
                self._add(f"group_{name}", groups.bincount(values), groups.bincount())

    def _add(self, name: str, sums: Tensor, counts: Tensor) -> None:
        for key, (total, count) in enumerate(zip(sums.tolist(), counts.tolist(), strict=True)):
            if count:
                self._sums[name, key] += total
                self._counts[name, key] += count

    def empty(self) -> "Scores":
        """Return scores of the same kind, with no examples yet."""
        return Scores(self._tail)

    def merged(self, gate: Gate, private: bool) -> "Scores":
        """Return the scores of all processes, as far as each may release its sums. A collective.

        If `private`, no example's margin leaves its process, and the AUROC is approximated.
        """
        merged = self.empty()
        samples = np.concatenate([np.empty((0, 3)), *self._ranked])
        told = self._told(gate)
        support = {key: self._counts[key] for key in told}
        own = {(key, "sum"): self._sums[key] for key in told} | {(key, "count"): support[key] for key in told}
        for (key, part), total in gate.sums(Release.SCORES, own, list(support.values())).items():
            if part == "sum":
                merged._sums[key] = total
            else:
                merged._counts[key] = round(total)
        if not private:
            merged._ranked += [e for e in gate.tell(Release.SCORES, samples, list(support.values())) if e is not None]
        if self._tail:
            for losses in gate.tell(Release.ROW_LOSSES, np.array(self._losses), support=1):
                if losses is not None:
                    merged._losses += losses.tolist()
        merged._aurocs, unranked = ranking.private_aurocs(samples, gate) if private else ({}, False)
        merged._withholding = sum(gate.poll(unranked or len(told) < len(self._counts))) if gate.apart else 0
        return merged

    def _told(self, gate: Gate) -> list[Key]:
        """Return the keys of the sums that may leave. Neither they nor their differences may rest on few examples."""
        counts = self._counts
        varying = [differing_from_the_rest(np.concatenate(self._targets))] if self._targets and gate.apart else []
        if not gate.covers(Release.SCORES, [counts["loss", None], self._nonzero_losses, *varying]):
            return []
        classes = sorted(key or 0 for name, key in counts if name == "class_accuracy")
        told_classes = set(
            compress(classes, gate.cells(Release.SCORES, [counts["class_accuracy", c] for c in classes]))
        )
        groups = sorted(key or 0 for name, key in counts if name == "group_loss")
        families = sorted({name for name, _ in counts if name.startswith("group_")})
        # A rate may cover a part of each group, and the rest then follows from it.
        table = [
            [each for name in families for each in (counts[name, g], counts["group_loss", g] - counts[name, g])]
            for g in groups
        ]
        told_groups = set(compress(groups, gate.cells(Release.SCORES, table)))
        return [
            (name, key)
            for name, key in counts
            if key is None or key in (told_classes if name == "class_accuracy" else told_groups)
        ]

    def compute(self, names: Names, target_scale: float = 1.0) -> dict[str, float]:
        """Return the metrics by their names, with the worst class's and the worst group's."""
        means = {key: total / self._counts[key] for key, total in self._sums.items() if self._counts[key]}
        means.pop((_LIKE_LABELS, None), None)
        if ("target", None) in means:
            variance = means.pop(("square", None)) - means.pop(("target", None)) ** 2
            if variance > 0:  # Until the root is taken below, "rmse" holds the mean squared error.
                means["r2", None] = 1 - means["rmse", None] / variance
        aurocs = self._aurocs | (ranking.aurocs(np.concatenate(self._ranked)) if self._ranked else {})
        means |= {("auroc" if group is None else "group_auroc", group): value for group, value in aurocs.items()}
        results: dict[str, float] = {}
        families: dict[str, list[float]] = defaultdict(list)
        for name, key in sorted(means, key=lambda entry: (entry[0], entry[1] or 0)):
            value = math.sqrt(means[name, key]) if name.endswith("rmse") else means[name, key]
            if name.endswith(("rmse", "mae")):
                value *= target_scale
            results[name if key is None else f"{name}/{names.of(name, key)}"] = value
            if key is not None:
                families[name].append(value)
        for name, values in families.items():
            results[f"worst_{name}"] = min(values) if name.endswith(("accuracy", "auroc")) else max(values)
        if self._withholding:
            results[WITHHOLDING] = self._withholding
        if self._losses and self._tail:
            losses = torch.tensor(self._losses, dtype=torch.float64).sort(descending=True).values
            size = self._tail * len(losses)
            results["cvar"] = float(losses @ (size - torch.arange(len(losses)).double()).clamp(0, 1) / size)
        return results


class GapScores(Scores):
    """Adds each group's rates, and `constraint_gap`: the largest difference between two groups in any of them."""

    def __init__(self, rates: dict[str, list[int]]) -> None:
        super().__init__()
        self._rates = rates

    @override
    def empty(self) -> Scores:
        return GapScores(self._rates)

    @override
    def update(self, task: Task | None, outputs: Any, targets: Any, losses: Tensor, groups: Tensor | None) -> None:
        super().update(task, outputs, targets, losses, groups)
        if groups is not None:
            decisions, groups = outputs.argmax(1).double().cpu(), groups.cpu()
            for name, classes in self._rates.items():
                among = torch.isin(targets.cpu(), torch.tensor(classes))
                self._add(f"group_{name}", groups[among].bincount(decisions[among]), groups[among].bincount())

    @override
    def compute(self, names: Names, target_scale: float = 1.0) -> dict[str, float]:
        results, gaps = super().compute(names, target_scale), []
        for name in self._rates:
            rates = [value for key, value in results.items() if key.startswith(f"group_{name}/")]
            if len(rates) > 1:
                gaps.append(max(rates) - min(rates))
            results.pop(f"worst_group_{name}", None)  # No rate is worse than another.
        return results | ({"constraint_gap": max(gaps)} if gaps else {})
