"""Does joining help my site? Takes the options of `vrlm-train +experiment=sites`, and compares ways to train."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="+", metavar="KEY=VALUE", help="such as data.root=DIR data.target=COLUMN")
    parser.add_argument("--out", type=Path, default=Path("joining"), metavar="DIR", help="default: joining")
    args = parser.parse_intermixed_args(argv)

    import torch
    from hydra.errors import HydraException

    from lightning_vrlm import DivergenceError
    from lightning_vrlm.consortium.joining.comparison import run
    from lightning_vrlm.disk import writing
    from lightning_vrlm.experiments.runs import console

    console.quieten()

    torch.set_num_threads(1)  # The models are too small to gain from more.
    try:
        with writing(args.out):
            text = run(args.overrides, args.out)
    except (ValueError, OSError, HydraException, DivergenceError) as error:
        parser.exit(1, f"Error: {error}\n")
    print(f"\n{text}\nThe tables and the picture are in {args.out}")


if __name__ == "__main__":
    main()
