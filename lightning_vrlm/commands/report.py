"""Write one page about a finished run, report.html, and for a linear model coefficients.csv, into its folder."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.text import print_anything


def main(argv: Sequence[str] | None = None) -> None:
    print_anything()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN_FOLDER")
    where = "the --out of vrlm-joining; by default joining/ in the run folder or beside it"
    parser.add_argument("--joining", type=Path, metavar="DIR", help=where)
    args = parser.parse_args(argv)

    from lightning_vrlm.consortium.report.writing import write

    try:
        print("Wrote", " and ".join(map(str, write(args.run.expanduser(), args.joining))))
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
