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
    parser.add_argument(
        "--proxy", metavar="URL", help="an HTTP proxy to dial through, such as http://proxy.example:3128"
    )
    allow_help = (
        "few-rows, shared-noise, changed-data, earlier-run, row-losses, wandb, or a class or file in the plan; may be "
        "repeated"
    )
    parser.add_argument("--allow", action="append", default=[], metavar="WHAT", help=allow_help)
    parser.add_argument("--preview", action="store_true", help="print what would leave this site, and stop")
    args = parser.parse_args(argv)
    if sys.platform == "darwin" and _FORK_SAFETY not in os.environ and argv is None:
        # Objective-C aborts in a fork of a process that has used it, and reads this only as a process starts.
        os.execve(sys.executable, sys.orig_argv, os.environ | {_FORK_SAFETY: "YES"})

    from lightning_vrlm.experiments.runs import console

    console.quieten()

    if "fork" not in multiprocessing.get_all_start_methods():
        parser.exit(1, "Error: vrlm-site needs Linux or macOS. On Windows, run it under WSL.\n")
    try:
        _run(args)
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


def _run(args: argparse.Namespace) -> None:
    """Run or preview the member that the arguments name, which is either a site or a relay."""
    from lightning_vrlm.consortium.sites import plan, relaying
    from lightning_vrlm.consortium.sites.supervisor import Supervisor

    consortium = plan.read(args.plan)
    proxy = args.proxy and plan.proxy(args.proxy)
    if not args.preview and not (args.key and args.out):
        raise ValueError("Pass this site's key as --key FILE, and a folder for its results as --out DIR.")
    name = consortium.member(args.site)
    supervisor = None
    if name not in consortium.relays:
        supervisor = Supervisor(consortium, name, args.data and args.data.expanduser(), args.allow)
    elif args.data or proxy:
        raise ValueError(f"{name} is a relay, which holds no data and dials nobody. Leave out --data and --proxy.")
    if args.preview:
        print(supervisor.preview(proxy) if supervisor else relaying.preview(consortium, name))
        return
    key = consortium.key_of(name, args.key.expanduser())
    listen = consortium.listening_address(name, args.listen)
    if supervisor:
        sys.exit(supervisor.run(key, listen, proxy, args.out.expanduser()))
    relaying.serve(consortium, name, key, str(listen), args.out.expanduser())


if __name__ == "__main__":
    main()
