"""Take part in a run as one site, with its own data. The same command resumes it."""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Sequence
from pathlib import Path

_FORK_SAFETY = "OBJC_DISABLE_INITIALIZE_FORK_SAFETY"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", type=Path, help="the YAML file that all sites share")
    parser.add_argument("site", help="this site's name in the plan")
    parser.add_argument("--data", type=Path, metavar="DIR", help="this site's data, and no other's")
    parser.add_argument("--out", type=Path, metavar="DIR", help="this site's run folder")
    parser.add_argument("--key", type=Path, metavar="FILE", help="this site's private key, from vrlm-key")
    parser.add_argument("--listen", metavar="HOST:PORT", help="where to take calls, if not on the plan's address")
    allowing = "few-rows, changed-data, earlier-run, row-losses, wandb, or a class or file in the plan; may be repeated"
    parser.add_argument("--allow", action="append", default=[], metavar="WHAT", help=allowing)
    parser.add_argument("--preview", action="store_true", help="print what would leave this site, and stop")
    args = parser.parse_args(argv)
    if sys.platform == "darwin" and _FORK_SAFETY not in os.environ and argv is None:
        # Objective-C aborts in a fork of a process that has used it, and reads this only as a process starts.
        os.execve(sys.executable, sys.orig_argv, os.environ | {_FORK_SAFETY: "YES"})

    from lightning_vrlm.consortium.sites import plan
    from lightning_vrlm.consortium.sites.supervisor import Supervisor
    from lightning_vrlm.experiments.runs import console

    console.quieten()

    if "fork" not in multiprocessing.get_all_start_methods():
        parser.exit(1, "Error: vrlm-site needs Linux or macOS. On Windows, run it under WSL.\n")
    try:
        consortium = plan.read(args.plan)
        if not args.preview and not (args.key and args.out):
            raise ValueError("Pass this site's key as --key FILE, and a folder for its results as --out DIR.")
        supervisor = Supervisor(consortium, args.site, args.data and args.data.expanduser(), args.allow)
        if args.preview:
            return print(supervisor.preview())
        sys.exit(supervisor.run(args.key.expanduser(), args.listen, args.out.expanduser()))
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
