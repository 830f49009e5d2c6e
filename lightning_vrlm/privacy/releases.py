"""Each kind of thing that can leave a site. `--preview`, the audit log, the report and the manual all list these."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto, unique


class Needs(Enum):
    """What a run must have for a release to occur. Each value is the manual's wording."""

    TABLES = "on tables"
    IMAGES = "on images"
    OWN_CODE = "with a task of your own"
    CONSTRAINTS = "with constraints"
    LINEAR = "for a linear model on tables"
    PROBE = "unless the plan names a step size"
    ROUNDS = "with local steps"
    DIAGNOSTICS = "with `diagnostics=true` in the plan"
    ROW_WEIGHTS = "with a weight for each row"
    WANDB = "with `logger=wandb`"


class Budget(Enum):
    """Whether a release occurs under a privacy budget."""

    NEVER = auto()
    ALSO = auto()
    ONLY = auto()


@dataclass(frozen=True)
class Declaration:
    """The description of a release, as users are shown it.

    Attributes:
        when: The moment of the run at which it leaves.
        what: What it contains.
        to: Who receives it.
        needs: What a run must have for it to occur, or None if every run makes it.
        budget: Whether it occurs under a privacy budget.
        counts_rows: Whether its support is known only in rows, of which one subject may have several.
    """

    when: str
    what: str
    to: str = "all"
    needs: Needs | None = None
    budget: Budget = Budget.NEVER
    counts_rows: bool = False


_MEETING, _FIRST, _START = "At each meeting", "At the first meeting", "At each start"
_BEFORE, _STEPS, _EVALUATION = "Before the first step", "In training", "At each evaluation"
_END, _FAULT = "At the end", "After a fault"


@unique
class Release(Enum):
    """Every kind of release, in the order of a run. Summaries and audit logs store the names, so do not rename them."""

    PRESENCE = Declaration(
        _MEETING,
        "Which sites it can reach, and a digest of the plan, the versions and the names of its columns or classes. "
        "A site whose digest differs gets those in full.",
        to="each site that it reaches",
        budget=Budget.ALSO,
    )
    COLUMNS = Declaration(
        _FIRST,
        "The form of each column, its mean and deviation or its common categories, and how it varies with the target. "
        "Of a doubt, the column and the kind.",
        needs=Needs.TABLES,
    )
    PIXELS = Declaration(_FIRST, "A checksum of its images, and the pixels' mean and deviation.", needs=Needs.IMAGES)
    PROGRESS = Declaration(
        _START, "The steps that it has saved, whether it holds a result, and its loaders' names.", budget=Budget.ALSO
    )
    SETTINGS = Declaration(_START, "The settings of the Trainer, the method and the module.")
    SAME_SETTINGS = Declaration(
        _START, "Whether each of its settings equals the first site's, but not its value.", budget=Budget.ONLY
    )
    SIZES = Declaration(_START, "How many training rows it has: in all, in a batch, in each group and in each class.")
    NOISY_SIZES = Declaration(
        _START,
        "How many training rows it has, in all and if need be by group, with noise that is drawn once. The size of its "
        "noise, and what it has spent.",
        budget=Budget.ONLY,
    )
    PROBE = Declaration(
        _BEFORE,
        "The gradients of five short trials, and after each trial its model and its mean objective.",
        needs=Needs.PROBE,
    )
    ROUNDS = Declaration(_BEFORE, "A sample of the entries of two batches' gradients.", needs=Needs.ROUNDS)
    GRADIENTS = Declaration(
        _STEPS, "At each exchange, its model and the trackers of its gradients.", to="its neighbours"
    )
    NOISY_GRADIENTS = Declaration(
        _STEPS,
        "At each exchange, its model and its trackers. They know its rows only from noisy sums of clipped gradients "
        "and losses, over a secret sample.",
        to="its neighbours",
        budget=Budget.ONLY,
    )
    OBJECTIVE = Declaration(_STEPS, "Now and then, its mean objective, and the mean of a batch's ten lowest losses.")
    MODEL = Declaration(
        _STEPS,
        "Now and then, the sizes of its gradient and parameters. At each evaluation and save, its model.",
        budget=Budget.ALSO,
    )
    CONSTRAINTS = Declaration(
        _STEPS, "After the last step, its constraints' values and gradients.", needs=Needs.CONSTRAINTS
    )
    ROW_LOSSES = Declaration(_STEPS, "Each row's loss, through that row's weight.", needs=Needs.ROW_WEIGHTS)
    OWN_VALUES = Declaration(_STEPS, "Whatever the task's own code logs or sends.", needs=Needs.OWN_CODE)
    SCORES = Declaration(
        _EVALUATION,
        "How many held-out rows it has, and sums of their losses and hits: in all, by class and by group.",
        counts_rows=True,
    )
    RANKING = Declaration(
        _EVALUATION,
        "For the AUROC, its curves or the C-index: the mean and deviation of each run of ten or more neighbouring "
        "scores, and counts of pairs.",
        counts_rows=True,
    )
    TRAINING_LOSS = Declaration(_EVALUATION, "Sums of its training rows' losses or scores, by group.")
    FULL_GRADIENT = Declaration(_EVALUATION, "The gradient over all of its rows.", needs=Needs.DIAGNOSTICS)
    OUTCOMES = Declaration(
        _END,
        "Counts of its outcomes, its scores, its training rows' means, counts by category and blurred times, its empty "
        "cells to the nearest ten, and whether the rule of ten has changed or withheld anything.",
        needs=Needs.TABLES,
        counts_rows=True,
    )
    LIKELIHOOD = Declaration(
        _END,
        "For the predictor and for the estimates: its loss, gradient and information matrix, a few times, and sums of "
        "its residuals' products. They are masked, so that only the total shows.",
        needs=Needs.LINEAR,
    )
    HAND_OVER = Declaration(
        _FAULT,
        "The averaged model, and Adam's running means or the finished run's joint results.",
        to="a site that joins or has missed the end",
        budget=Budget.ALSO,
    )
    FAILURE = Declaration(_FAULT, "That it has failed, but not the error's message.", budget=Budget.ALSO)
    WANDB = Declaration(
        _EVALUATION, "The settings, and the metrics with its own among them.", to="Weights & Biases", needs=Needs.WANDB
    )

    def occurs(self, under_budget: bool) -> bool:
        return self.value.budget is not (Budget.NEVER if under_budget else Budget.ONLY)


def releases_of(needs: Collection[Needs], under_budget: bool) -> list[Release]:
    """The releases of a run that has these `needs`."""
    return [each for each in Release if each.occurs(under_budget) and each.value.needs in (None, *needs)]


def as_markdown(under_budget: bool) -> str:
    """The manual's table of releases."""
    lines = ["| Name | When | What | To |", "| --- | --- | --- | --- |"]
    for release in releases_of(list(Needs), under_budget):
        declared = release.value
        when = f"{declared.when}, {declared.needs.value}" if declared.needs else declared.when
        lines.append(f"| `{release.name.lower()}` | {when} | {declared.what} | {declared.to} |")
    return "\n".join(lines)
