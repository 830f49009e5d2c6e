"""The benchmark's command line."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

from benchmarks import (
    adult,
    against_ddp,
    device,
    graphs,
    language,
    memory,
    peak_memory,
    pooled,
    privacy,
    rivals,
    secure_sums,
    slow_links,
    slow_sites,
    speed,
)
from benchmarks.defaults import tables as defaults
from lightning_vrlm.experiments.datasets import DataError
from lightning_vrlm.experiments.runs import console


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Print the manual's measured tables. Time things on a quiet machine.")
    choices = [
        "ratios",
        "memory",
        "against-ddp",
        "defaults",
        "adult",
        "slow-links",
        "language",
        "slow-sites",
        "secure-sums",
        "graphs",
        "privacy",
        "rivals",
        "device",
    ]
    parser.add_argument("table", nargs="?", default="ratios", choices=choices)
    parser.add_argument(
        "--only", nargs="+", default=[], choices=defaults.WORKLOADS, metavar="NAME", help="workloads of `defaults`"
    )
    parser.add_argument("--tune", action="store_true", help="for `defaults`: tune the references again")
    parser.add_argument("--device", default="cuda", help="for the table `device` (default: cuda)")
    parser.add_argument("--figure", type=Path, default=Path("rivals.png"), help="for `rivals` (default: rivals.png)")
    parser.add_argument("--data-root", metavar="DIR", help="the folder that holds the data sets, each in its own")
    parser.add_argument("--repeats", type=int, default=3, help="of each timed ratio (default: 3)")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)  # The measurements run in forks, which a thread pool does not survive.
    console.quieten()
    tables: dict[str, Callable[[], Iterator[list[str]]]] = {
        "defaults": partial(
            defaults.tuning if args.tune else defaults.results, args.only, args.data_root and Path(args.data_root)
        ),
        "memory": peak_memory.table,
        "against-ddp": partial(against_ddp.table, args.repeats),
        "adult": partial(adult.table, args.data_root),
        "slow-links": partial(slow_links.table, args.data_root),
        "language": partial(language.table, args.data_root),
        "slow-sites": partial(slow_sites.table, args.data_root),
        "graphs": graphs.table,
        "secure-sums": partial(secure_sums.table, args.data_root),
        "privacy": partial(privacy.table, args.data_root),
        "rivals": partial(rivals.table, args.figure),
        "device": partial(device.table, args.device),
    }
    for number, row in enumerate(tables.get(args.table, partial(_ratios, args.data_root, args.repeats))()):
        print("| " + " | ".join(row) + " |" + ("\n" + "| --- " * len(row) + "|") * (number == 0), flush=True)


def _ratios(data_root: str | None, repeats: int) -> Iterator[list[str]]:
    yield ["Case", "Measured"]
    timed: list[tuple[str, Callable[[], tuple[float, float]]]] = [
        ("`mnist_dro` on 2 processes, over the bare gradients", partial(speed.recipe, data_root)),
        ("A user's own module on 2 processes, over its objective's gradients", speed.own_module),
        ("A user's own CNN of 1M parameters on 2 processes, over its gradients", speed.own_cnn),
        ("The defaults' time to 86% on `fashion_fair`, over pooled Adam's", partial(pooled.times, data_root)),
        ("A user's own small module on 256 agents, over a loop of its gradients", speed.small_module),
        ("`vrlm_adaptive`, over `vrlm_storm`", speed.adaptive),
        ("An ordinary module of 1.9M parameters on 2 processes, over DDP", speed.against_ddp),
        ("Time per agent at 80 agents, over 8", speed.many_agents),
        ("A step with 5% of 1,000 agents, over one with all of 50", speed.partial_participation),
        ("Time per step at N = 600,000, over N = 60,000", speed.many_samples),
    ]
    for name, measure in timed:
        try:
            ratios = [top / bottom for top, bottom in (measure() for _ in range(repeats))]
        except DataError as error:
            yield [name, f"skipped; pass --data-root. {str(error).splitlines()[0]}"]
        else:
            yield [name, f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"]
    for name, (top, bottom) in (
        ("Memory per agent at 80 agents, over 8", memory.many_agents()),
        ("Memory after 10,000 steps, over 100", memory.long_run()),
        ("Bytes a process sends per step on a ring of 64, over 4", memory.traffic()),
    ):
        yield [name, f"{top / bottom:.2f}"]
    yield ["Copies of the model per agent under VRLM, by resident memory", f"{memory.copies():.1f}"]
    batch, large, diagnostics = memory.peaks()
    yield ["Peak memory of a full pass, over one mini-batch", f"{large / batch:.2f}"]
    yield ["Peak memory of the diagnostics, over one mini-batch", f"{diagnostics / batch:.2f}"]
