"""Merge the parts of a per-site checkpoint into a single file, which then holds every agent's state."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+", type=Path, metavar="PATH", help="each site's folder, or its checkpoint")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE")
    args = parser.parse_args(argv)

    from lightning_vrlm.checkpoints.merging import merge

    try:
        print(f"Wrote step {merge(args.sources, args.out):,}.")
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
