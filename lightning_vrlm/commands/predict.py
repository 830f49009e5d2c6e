"""Score a table with a finished run of `+experiment=sites`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.text import tolerate_unencodable_output


def main(argv: Sequence[str] | None = None) -> None:
    tolerate_unencodable_output()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN_FOLDER")
    parser.add_argument("table", type=Path, help="CSV, TSV, Excel or Parquet, with the run's input columns")
    parser.add_argument("--out", type=Path, metavar="FILE", help=".csv, .tsv, .xlsx or .parquet; by default it prints")
    parser.add_argument("--threshold", type=float, metavar="P", help="the chance from which a row is called class 1")
    site_help = "the member whose patients these are, or none; by default the site that owns the folder"
    parser.add_argument("--site", metavar="NAME", help=site_help)
    parser.add_argument(
        "--horizon", type=float, metavar="T", help="for a Cox model, give the chance of the event by then"
    )
    parser.add_argument("--force", action="store_true", help="replace FILE even if this command did not write it")
    args = parser.parse_args(argv)

    from lightning_vrlm.consortium.scoring import score_files
    from lightning_vrlm.consortium.scoring.predict import predict

    if args.out and args.out.exists() and args.table.exists() and args.out.samefile(args.table):
        parser.error("--out is the table itself, which would be lost. Name another file.")
    try:
        if args.out:
            score_files.check(args.out, args.force)
        scores = predict(args.run, args.table, args.threshold, args.site, args.horizon)
        if args.out:
            score_files.write(scores, args.out)
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")
    if args.out:
        print(f"Scored {len(scores):,} rows into {args.out}")
    else:
        print(score_files.as_text(scores), end="")
    if warned := int((scores["warning"] != "").sum()):
        print(f"{warned:,} rows are unlike the training rows. The column `warning` says how.", file=sys.stderr)


if __name__ == "__main__":
    main()
