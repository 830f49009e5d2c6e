"""Save the comparison dashboard as a view of a W&B project, and print its URL."""

import argparse
import json
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from lightning_vrlm.experiments.reporting.panels import AXES
from lightning_vrlm.experiments.reporting.settings import NO_WANDB
from lightning_vrlm.text import tolerate_unencodable_output


def main(argv: Sequence[str] | None = None) -> None:
    tolerate_unencodable_output()
    parser = argparse.ArgumentParser(description=__doc__)
    project = os.environ.get("WANDB_PROJECT", "lightning-vrlm")
    parser.add_argument("--project", default=project, help="default: $WANDB_PROJECT, or lightning-vrlm")
    parser.add_argument("--entity", help="a user or team; default: $WANDB_ENTITY, or the account's own")
    parser.add_argument("--experiment", help="show this experiment's runs only")
    parser.add_argument("--x-axis", choices=AXES, default="step", help="default: step")
    parser.add_argument("--metrics", nargs="+", default=[], metavar="METRIC", help="your own task's, shown first")
    parser.add_argument(
        "--dry-run",
        nargs="?",
        type=Path,
        const=Path("dashboard.json"),
        metavar="FILE",
        help="write the spec to FILE (default: dashboard.json) and contact no server",
    )
    args = parser.parse_args(argv)

    if not find_spec("wandb_workspaces"):
        parser.exit(1, f"Error: {NO_WANDB}\n")

    import wandb

    from lightning_vrlm.experiments.reporting.dashboard import build_workspace, save
    from lightning_vrlm.experiments.reporting.wandb_compat import RequestError, workspace_spec

    options = {"experiment": args.experiment, "x_axis": args.x_axis, "metrics": args.metrics}
    try:
        if args.dry_run:
            workspace = build_workspace(args.entity or "", args.project, **options)
            args.dry_run.parent.mkdir(parents=True, exist_ok=True)
            args.dry_run.write_text(json.dumps(workspace_spec(workspace), indent=2) + "\n", encoding="utf-8")
            print(f"Wrote the dashboard's spec to {args.dry_run}")
        else:
            print(save(args.entity, args.project, **options))
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    except (wandb.Error, RequestError) as error:
        advice = "Check the network, the key, and that the project exists: its first run creates it."
        parser.exit(1, f"{parser.prog}: error: W&B did not save the dashboard ({error}). {advice}\n")


if __name__ == "__main__":
    main()
