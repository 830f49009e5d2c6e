"""Draw figures and a table of final values from run folders. Needs no account."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.disk import writing
from lightning_vrlm.experiments.reporting.panels import AXES
from lightning_vrlm.text import tolerate_unencodable_output


def main(argv: Sequence[str] | None = None) -> None:
    tolerate_unencodable_output()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="searched recursively for runs")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: comparison/ in the first DIR")
    parser.add_argument("--x-axis", nargs="+", choices=AXES, default=["step", "epoch"], help="default: step epoch")
    panels = "the panels, in place of the usual ones; METRIC=TITLE gives one a title"
    parser.add_argument("--metrics", nargs="+", default=[], metavar="METRIC", help=panels)
    parser.add_argument("--title", metavar="TEXT", help="of the figures; an empty one leaves it out")
    for axis in "xy":
        parser.add_argument(f"--{axis}-scale", choices=["log", "linear"], help="default: what suits each panel")
    parser.add_argument("--best", metavar="METRIC", help="keep each method's best settings by this final mean")
    parser.add_argument("--goal", choices=["min", "max"], help="for --best; default: max for accuracies, else min")
    args = parser.parse_args(argv)

    from lightning_vrlm.experiments.reporting.compare import compare
    from lightning_vrlm.experiments.reporting.figures import Look

    if args.goal and not args.best:
        parser.error("--goal has no effect without --best METRIC.")
    output = args.output or args.folders[0] / "comparison"
    try:
        with writing(output):
            report = compare(
                args.folders,
                output,
                axes=args.x_axis,
                metrics=args.metrics,
                best=args.best,
                goal=args.goal,
                look=Look(args.title, args.x_scale, args.y_scale),
            )
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    print(f"{report}\nFigures and tables are in {output}")


if __name__ == "__main__":
    main()
