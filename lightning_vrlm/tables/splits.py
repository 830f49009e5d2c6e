"""The sites' tables under `data.root`, as splits."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import TensorDataset

from lightning_vrlm import folders
from lightning_vrlm.tables.encoding import Encoding, labelled
from lightning_vrlm.tables.files import SUFFIXES
from lightning_vrlm.tables.options import Plan, TableError, name_key
from lightning_vrlm.tables.profiles import group_names
from lightning_vrlm.tables.reading import Table, read_table

Sites = dict[str, Table]


@dataclass(frozen=True)
class TableSplits:
    """Each split holds inputs, targets and groups, one site's rows after another's.

    Attributes:
        sizes: For each split, each site's rows.
        notes: What a person should know of how the files were read.
    """

    train: TensorDataset
    val: TensorDataset | None
    test: TensorDataset
    classes: list[str]
    source: str
    encoding: Encoding
    sizes: dict[str, dict[str, int]]
    notes: list[str]

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    def rows(self, split: str) -> dict[str, torch.Tensor]:
        """Each site's indices in a split."""
        ends = np.cumsum(list(self.sizes[split].values()))
        return {
            s: torch.from_numpy(np.arange(e - n, e)) for (s, n), e in zip(self.sizes[split].items(), ends, strict=True)
        }

    def describe(self) -> list[str]:
        counts = {split: sizes for split, sizes in self.sizes.items() if any(sizes.values())}
        sites = [
            f"site {site!r}: " + ", ".join(f"{sizes[site]:,} {split}" for split, sizes in counts.items()) + " rows"
            for site in self.sizes["train"]
        ]
        return [*sites, *self.notes, *self.encoding.describe()]


class SiteTables(NamedTuple):
    """The rows of each split and site, before they are encoded."""

    parts: dict[str, Sites]
    plan: Plan
    source: str
    notes: list[str]


def load(root: Any, *sizes: Any, **options: Any) -> TableSplits:
    """`read` the tables of all sites, and encode them."""
    found = read(root, *sizes, **options)
    if not any(map(len, found.parts["test"].values())):
        raise TableError("No site has enough rows to hold any out for testing.")
    return encode(found, Encoding.agree(found.parts["train"], found.plan))


def read(root: Any, test: Any = None, test_size: float = 0.25, val_size: float = 0, **plan_options: Any) -> SiteTables:
    """Read the tables. The same rows always give the same splits, whatever the run's seed.

    Args:
        root: A folder with a table per site, or with such folders `train/` and `test/`, or one table with a `site`.
        test: The test tables, if they lie elsewhere.
        test_size: The share of its rows that each site holds out, if there are no test tables.
        val_size: The share of its training rows that each site holds out for validation.

    The other arguments are those of `Plan`.
    """
    if root is None:
        raise TableError("Set `data.root` to the folder that holds a table for each site.")
    if not (0 < test_size < 1 and 0 <= val_size < 1):
        raise TableError(f"`data.test_size` and `data.val_size` are shares below 1, not {test_size} and {val_size}.")
    plan, path = Plan(**plan_options), Path(os.path.expanduser(str(root)))
    notes: list[str] = []
    test_path = None if test is None else Path(os.path.expanduser(str(test)))
    if path.is_dir() and (inner := folders.subfolder(path, folders.TRAIN)):
        path, test_path = inner, test_path or folders.subfolder(path, folders.TEST)
    train = _read(path, plan, notes)
    if test_path is None:
        train, tests = _hold_out(train, test_size, seed=0)
    else:
        tests = _match(_read(test_path, plan, notes), train, one_file=test_path.is_file() and path.is_file())
    train, val = _hold_out(train, val_size, seed=1)
    source = f"the tables in {path}" + (f", testing on {test_path}" if test_path else f", {test_size:.0%} held out")
    return SiteTables({"train": train, "val": val, "test": tests}, plan, source, notes)


def encode(tables: SiteTables, encoding: Encoding) -> TableSplits:
    names = sorted(tables.parts["train"], key=str.casefold)
    sizes = {split: {s: len(own[s]) if s in own else 0 for s in names} for split, own in tables.parts.items()}

    def joined(own: Sites) -> TensorDataset:
        # NumPy's arithmetic, since torch's would start a thread pool, which hangs a process forked later.
        each = [encoding.dataset(own[site], site).tensors for site in names if site in own]
        return TensorDataset(*(torch.from_numpy(np.concatenate(column)) for column in zip(*each, strict=True)))

    train, val, test = (joined(own) if own else None for own in tables.parts.values())
    assert train is not None
    test = TensorDataset(*train[:0]) if test is None else test
    return TableSplits(train, val, test, encoding.classes, tables.source, encoding, sizes, tables.notes)


def _read(path: Path, plan: Plan, notes: list[str]) -> Sites:
    files = [path]
    if path.is_dir():
        entries = [Path(entry.path) for entry in folders.entries(str(path)) if not entry.name.startswith("~$")]
        files = sorted(file for file in entries if file.is_file() and file.suffix.lower() in SUFFIXES)
        if others := sorted(entry.name for entry in entries if entry not in files):
            notes.append(f"not read in {path}: {', '.join(map(repr, others[:8]))}")
        if not files:
            raise TableError(f"{path} holds no table. Give each site a file of one of the types {' '.join(SUFFIXES)}.")
        if plan.site is None and {"train", "test"} <= {name_key(file.stem) for file in files}:
            raise TableError(
                f"{path} holds tables named train and test, which would be read as two sites. Pass them as "
                "`data.root` and `data.test`, and name the sites' column as `data.site`."
            )
    sites: list[tuple[str, Table]] = []
    for file in files:
        whole = read_table(file, plan)
        table = labelled(whole, plan)
        dropped = [f"{len(whole) - len(table):,} rows without a target left out"] * (len(whole) > len(table))
        notes.append(f"file {str(file.relative_to(path.parent))!r}: {', '.join([*table.notes, *dropped])}")
        sites += [(folders.normalized(file.stem).strip(), table)] if plan.site is None else _by_site(table, plan)
    _require_distinct(path, (name for name, _ in sites))
    return dict(sites)


def _by_site(table: Table, plan: Plan) -> list[tuple[str, Table]]:
    names, places = group_names(table, plan, (str(plan.site),))
    order = np.argsort(places, kind="stable")
    return list(zip(names.values(), map(table.take, np.split(order, np.cumsum(np.bincount(places))[:-1])), strict=True))


def _require_distinct(path: Path, names: Iterable[str]) -> None:
    if twice := [name for name, count in Counter(map(name_key, names)).items() if count > 1]:
        raise TableError(
            f"{path} has the site {twice[0]!r} twice. Keep each site's rows in one table, "
            "and test tables in `test/` or at `data.test`."
        )


def _match(tests: Sites, train: Sites, one_file: bool) -> Sites:
    if one_file and len(tests) == len(train) == 1:
        return dict(zip(train, tests.values(), strict=True))
    names = {name_key(site): site for site in train}
    if strangers := [site for site in tests if name_key(site) not in names]:
        raise TableError(
            f"There are test rows of {strangers}, but the training sites are {list(train)}. Name them alike."
        )
    return {names[name_key(site)]: table for site, table in tests.items()}


def _hold_out(sites: Sites, share: float, seed: int) -> tuple[Sites, Sites]:
    kept, held = dict(sites), {}
    for site, table in sites.items():
        if count := min(round(share * len(table)), len(table) - 1):
            order = np.random.default_rng(seed).permutation(len(table))
            kept[site], held[site] = table.take(np.sort(order[count:])), table.take(np.sort(order[:count]))
    return kept, held
