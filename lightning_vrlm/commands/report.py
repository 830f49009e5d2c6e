"""Write one page about a finished run, report.html, and for a linear model coefficients.csv, into its folder."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.text import tolerate_unencodable_output


def main(argv: Sequence[str] | None = None) -> None:
    tolerate_unencodable_output()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN_FOLDER")
    where = "the --out of vrlm-joining; by default joining/ in the run folder or beside it"
    parser.add_argument("--joining", type=Path, metavar="DIR", help=where)
    parser.add_argument("--title", metavar="TEXT", help="the page's heading")
    words = "a schema whose fields' `title` and `categories` give the words for columns and their values"
    parser.add_argument("--labels", type=Path, metavar="FILE", help=words)
    args = parser.parse_args(argv)

    from lightning_vrlm.consortium.report.writing import write

    try:
        print(*write(args.run.expanduser(), args.joining, args.title, args.labels), sep="\n")
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
