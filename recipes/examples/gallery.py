"""Run the five small examples on three seeds, and draw each one's main score beside its baselines."""

import argparse
import runpy
from pathlib import Path
from statistics import mean

from matplotlib.figure import Figure

SEEDS = 0, 1, 2
PANELS = {  # By example: the panel's title, and the key of its score.
    "worst_site": ("Accuracy at the worst site", "worst site"),
    "fairness_constraint": ("R² of the predictions", "r2"),
    "auc_maximisation": ("AUC on imbalanced classes", None),
    "universal_perturbation": ("Accuracy under attack", "attacked"),
    "gan": ("Modes that the GAN finds", "modes"),
}


def main(path: Path) -> None:
    figure = Figure(figsize=(7, 8), layout="constrained")
    for axes, (example, (title, key)) in zip(figure.subplots(len(PANELS)), PANELS.items(), strict=True):
        run = runpy.run_path(str(Path(__file__).with_name(f"{example}.py")))["main"]
        results = [run(seed) for seed in SEEDS]
        for row, variant in enumerate(results[0]):
            scores = [result[variant][key] if key else result[variant] for result in results]
            axes.plot(scores, [row] * len(scores), "o", color="#0072B2", alpha=0.5)
            axes.plot(mean(scores), row, "|", color="black", markersize=16)
        axes.set_yticks(range(len(results[0])), list(results[0]))
        axes.set(title=title, ylim=(len(results[0]) - 0.5, -0.5))
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gallery.png"))
    main(parser.parse_args().out)
