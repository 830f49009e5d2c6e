"""Four `vrlm-site` commands over slow links, and over quick ones."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import namespaces
from benchmarks.consortium import run_sites

TRAIN = [
    *("+experiment=fashion_fair", "algorithm=vrlm_adaptive", "trainer.val_check_interval=1000"),
    *("strategy.gossip_every_n_steps=25", "strategy.compression=int4", "trainer.enable_progress_bar=false"),
]


def table(data_root: str | None) -> Iterator[list[str]]:
    namespaces.require()
    yield ["Links", "ms a step", "Seconds for the whole command", "Test accuracy, %"]
    for name, link in (("Unlimited", (0, 0)), ("50 Mbit/s, round trip 50 ms", (12.5, 50))):
        with namespaces.hosts(4, *link) as hosts, tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            summary = run_sites(hosts, Path(folder), TRAIN, [Path(data_root or ".")] * 4)
            step, seconds = 1000 * summary["seconds_per_step"], time.perf_counter() - started
        yield [name, f"{step:.1f}", f"{seconds:.0f}", f"{100 * summary['test/accuracy']:.1f}"]
