"""What is drawn, and against what. Figures and the W&B dashboard share these lists."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Axis:
    """A measure of progress that every logged row carries."""

    key: str
    title: str


AXES = {
    "step": Axis("step", "Steps"),
    "epoch": Axis("progress/epochs", "Epochs of samples drawn"),
    "bytes": Axis("progress/bytes", "Bytes sent along edges"),
    "seconds": Axis("progress/seconds", "Training time (s)"),
}


@dataclass(frozen=True)
class Panel:
    """One chart of one metric. `axis` names an entry of `AXES` that it always uses, whatever the other charts use."""

    key: str
    title: str
    log: bool = False
    axis: str | None = None


LOSS = Panel("train/loss", "Training loss", log=True)
OBJECTIVE = Panel("train/primal_objective", "Primal objective", log=True)
STATIONARITY = Panel("stationarity", "Stationarity violation", log=True)
ACCURACY = Panel("test/accuracy", "Test accuracy")
WORST_CLASS = Panel("test/worst_class_accuracy", "Worst-class test accuracy")
NONZEROS = Panel("nonzero_fraction", "Fraction of non-zero weights")
VALIDATION = (
    Panel("val/loss", "Validation loss", log=True),
    Panel("val/accuracy", "Validation accuracy"),
    Panel("val/worst_class_accuracy", "Worst-class validation accuracy"),
)

FIGURE = (ACCURACY, WORST_CLASS, *VALIDATION, LOSS, OBJECTIVE, STATIONARITY, NONZEROS)

SECTIONS = {
    "Convergence": (LOSS, ACCURACY, NONZEROS, STATIONARITY, OBJECTIVE, Panel("test/loss", "Test loss", log=True)),
    "Fairness": (WORST_CLASS,),
    "Consensus": (
        Panel("consensus/primal", "Primal consensus error", log=True),
        Panel("consensus/dual", "Dual consensus error", log=True),
    ),
    "Communication": (
        replace(LOSS, title="Training loss by bytes sent", axis="bytes"),
        replace(ACCURACY, title="Test accuracy by bytes sent", axis="bytes"),
        replace(WORST_CLASS, title="Worst-class test accuracy by bytes sent", axis="bytes"),
        replace(LOSS, title="Training loss by time", axis="seconds"),
        Panel("count/bytes", "Bytes sent", axis="step"),
        Panel("count/messages", "Messages sent", axis="step"),
        Panel("count/samples", "Samples drawn", axis="step"),
    ),
}

# Prefixes of the keys that are logged once for each class.
CLASS_ACCURACY = "test/class_accuracy/"
CLASS_WEIGHT = "dual/class_weight/"


def panel_for(key: str) -> Panel:
    """Returns the panel of a known metric, or a plain one for any other."""
    known = [*FIGURE, *(panel for panels in SECTIONS.values() for panel in panels)]
    plain = Panel(key, key, log="loss" in key.lower())
    return next((replace(panel, axis=None) for panel in known if panel.key == key), plain)
