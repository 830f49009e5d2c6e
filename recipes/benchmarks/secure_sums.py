"""What secure sums cost between sites, beside plain gossip on the complete graph."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks import namespaces
from benchmarks.consortium import run_sites

HEART = "+experiment=sites", "data.target=disease", "data.categorical=[cp,restecg]", "trainer.enable_progress_bar=false"
STEPS = "algorithm.lr_primal=0.01", "refine=false", "stop_early=false", "trainer.val_check_interval=1000"
MILLION = "model=mlp", "model.hidden=55000"  # with 15 inputs and 2 outputs
CASES = {  # the sites, each link's delay in ms, and the options
    "Heart, 4 sites": (4, 0, (*STEPS, "trainer.max_steps=1000")),
    "Heart, 16 sites": (16, 0, (*STEPS, "trainer.max_steps=200")),
    "1M parameters, 4 sites": (4, 0, (*STEPS, *MILLION, "trainer.max_steps=40")),
    "1M parameters, 16 sites": (16, 0, (*STEPS, *MILLION, "trainer.max_steps=10")),
    "The whole heart run, 4 sites, round trip 50 ms": (4, 12.5, ()),
}


def table(data_root: str | None) -> Iterator[list[str]]:
    namespaces.require()
    yield ["Case", "ms a step, plain", "Secure", "Ratio", "The whole command's ratio", "kB a step, plain", "Secure"]
    for name, (count, delay, options) in CASES.items():
        train, root = [*HEART, *options, "topology=complete"], Path(data_root or ".", "heart/split")
        plain, secure = (_measure(root, count, delay, [*train, f"strategy.secure_sums={on}"]) for on in (False, True))
        ratios = (f"{secure[place] / plain[place]:.2f}" for place in (0, 1))
        yield [name, f"{plain[0]:,.1f}", f"{secure[0]:,.1f}", *ratios, f"{plain[2]:,.1f}", f"{secure[2]:,.1f}"]


def _measure(root: Path, count: int, delay: float, train: list[str]) -> tuple[float, float, float]:
    """A step's ms, the command's seconds, and all sites' kB for each step, the start and the end included."""
    with namespaces.hosts(count, delay) as hosts, tempfile.TemporaryDirectory() as temporary:
        folder, files = Path(temporary), sorted((root / "train").glob("*.csv"))
        for number in range(count):  # With more sites than hospitals, each hospital stands for several.
            file = files[number % len(files)]
            pd.concat(map(pd.read_csv, (file, root / "test" / file.name))).to_csv(folder / f"{number}.csv", index=False)
        started = time.perf_counter()
        summary = run_sites(hosts, folder, train, [folder / f"{number}.csv" for number in range(count)])
        seconds = time.perf_counter() - started
        events = (json.loads(line) for log in folder.glob("*/audit.jsonl") for line in log.read_text().splitlines())
        by_kind = (kinds for event in events if event["event"] == "sent" for kinds in event["bytes"].values())
        sent = sum(size for kinds in by_kind for kind, size in kinds.items() if kind in ("gossip", "sums"))
    return 1000 * summary["seconds_per_step"], seconds, sent / summary["steps"] / 1000
