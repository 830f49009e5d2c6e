"""Read the sites' tables under `data.root`, and split them into training, validation and test rows."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset

from lightning_vrlm import folders
from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.tables import agreement, declared, dropped_rows, events
from lightning_vrlm.tables.coding import Coding, labelled
from lightning_vrlm.tables.disclosure import Gather
from lightning_vrlm.tables.encoding import Encoding
from lightning_vrlm.tables.errors import TableError, refuse
from lightning_vrlm.tables.files import SUFFIXES
from lightning_vrlm.tables.holding_out import Sites, hold_out, require_apart
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan, name_key
from lightning_vrlm.tables.profiles import groups_of
from lightning_vrlm.tables.reading import Table, read_table

_VALIDATION_SHARE = 0.2


@dataclass(frozen=True)
class TableSplits:
    """The encoded splits. Each holds inputs, targets and groups, with one site's rows after another's.

    Attributes:
        source: Where the tables came from, in words for the user.
        sizes: For each split, each site's number of rows.
        notes: What the user should know of how the files were read.
        tables: For each split, the tables of the sites that have rows in it.
    """

    train: TensorDataset
    val: TensorDataset | None
    test: TensorDataset
    classes: list[str]
    source: str
    encoding: Encoding
    sizes: dict[str, dict[str, int]]
    notes: list[str]
    tables: dict[str, Sites]

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    def rows(self, split: str) -> dict[str, torch.Tensor]:
        """Each site's indices in a split."""
        ends = np.cumsum(list(self.sizes[split].values()))
        return {
            site: torch.from_numpy(np.arange(end - size, end))
            for (site, size), end in zip(self.sizes[split].items(), ends, strict=True)
        }

    def describe(self) -> list[str]:
        counts = {split: sizes for split, sizes in self.sizes.items() if any(sizes.values())}
        sites = [
            f"site {site!r}: " + ", ".join(f"{sizes[site]:,} {split}" for split, sizes in counts.items()) + " rows"
            for site in self.sizes["train"]
        ]
        return [*sites, *self.notes, *self.encoding.describe()]


@dataclass(frozen=True)
class SiteTables:
    """The sites' tables as they were read, and the shares to hold out of them. `read` describes the options.

    Attributes:
        private: Under differential privacy, the encoding that the schema gives.
    """

    train: Sites
    tests: Sites | None
    test_size: float
    val_size: float
    validates: bool
    plan: Plan
    source: str
    notes: list[str]
    private: Coding | None = None

    def named(self, site: str) -> "SiteTables":
        """Return the tables of a single site under the name `site`, whatever its files are called."""
        (train,) = self.train.values()
        tests = self.tests and dict(zip([site], self.tests.values(), strict=True))
        return replace(
            self, train={site: train}, tests=tests, private=self.private and declared.coding_of(self.plan, [site])
        )

    def split(self, stratified: bool = True) -> dict[str, Sites]:
        """Return the training, validation and test tables. The same rows always give the same splits.

        A run whose encoding has format 1 is not `stratified`, and gets no validation rows unless it asks for them.
        """
        train, tests = self.train, self.tests
        if tests is None:
            train, tests = self._hold_out(train, self.test_size, 0, stratified)
        val_size = self.val_size
        if not val_size and self.validates and stratified:
            val_size = _VALIDATION_SHARE
        train, val = self._hold_out(train, val_size, 1, stratified)
        return {"train": train, "val": val, "test": tests}

    def _hold_out(self, sites: Sites, share: float, seed: int, stratified: bool) -> tuple[Sites, Sites]:
        if self.private:
            return declared.hold_out(sites, self.private, share, seed)
        return hold_out(sites, self.plan, share, seed, stratified)

    def agree(
        self, gather: Gather | None, parts: dict[str, Sites] | None = None, least: int = LEAST_SUPPORT
    ) -> tuple[Coding, agreement.Record]:
        """Agree on an encoding from the training rows. `parts` is the result of `split`, if that is at hand."""
        if self.private:
            return declared.coding_of(self.plan, self.train), {}
        # Between sites the subjects are needed even with test tables, since a value's support is counted in subjects.
        tested_apart = self.tests is not None and gather is None
        return agreement.agree((parts or self.split())["train"], self.plan, gather, tested_apart, least)


def load(root: Any, agreed: Encoding | None = None, **options: Any) -> TableSplits:
    """`read` the tables of all sites, and encode them as `agreed`, or else as they agree now."""
    found = read(root, **options)
    parts = found.split(agreed is None or agreed.stratified)
    if found.test_size and not any(map(len, parts["test"].values())):
        raise TableError("No site has enough rows to hold any out for testing. Add data.test_size=0")
    if agreed is None:
        return encode(found, parts, Encoding.of(found.agree(None, parts)[0]))
    if changed := agreed.plan.changes(found.plan):
        raise TableError(f"The checkpoint's run read its tables with {changed}. Repeat those, or start a new run.")
    return encode(found, parts, agreed)


def read(
    root: Any,
    test: Any = None,
    test_size: float = 0.25,
    val_size: float = 0,
    validates: bool = False,
    private: bool = False,
    **plan_options: Any,
) -> SiteTables:
    """Read the tables.

    Args:
        root: A folder with a table per site, or with such folders `train/` and `test/`, or one table with a `site`.
        test: The test tables, if they lie elsewhere.
        test_size: The share of its rows that each site holds out, if there are no test tables.
        val_size: The share of its training rows that each site holds out for validation.
        validates: Whether the run needs validation rows, so that `val_size` is 0.2 unless it is given.
        private: Whether the run uses differential privacy, so that no row may affect the encoding or another's split.

    The other arguments are those of `Plan`.
    """
    if root is None:
        raise TableError("Set `data.root` to the folder that holds a table for each site.")
    if not (0 <= test_size < 1 and 0 <= val_size < 1):
        raise TableError(f"`data.test_size` and `data.val_size` are shares below 1, not {test_size} and {val_size}.")
    plan = Plan(**plan_options)
    path = Path(os.path.expanduser(str(root)))
    if private:
        declared.coding_of(plan, ())  # The schema's faults come before the tables'.
    notes: list[str] = []
    test_path = None if test is None else Path(os.path.expanduser(str(test)))
    if path.is_dir() and (inner := folders.subfolder(path, folders.TRAIN)):
        path, test_path = inner, test_path or folders.subfolder(path, folders.TEST)
    train = _read(path, plan, notes)
    tests = None
    if test_path is not None:
        tests = _match(_read(test_path, plan, notes), train, one_file=test_path.is_file() and path.is_file())
        require_apart(train, tests, plan)
    source = f"the tables in {path}" + (f", testing on {test_path}" if test_path else f", {test_size:.0%} held out")
    coding = declared.coding_of(plan, train) if private else None
    if coding:
        refuse(doubt for site, table in train.items() for doubt in agreement.misfits(coding, site, table))
        for site, table in (*train.items(), *(tests or {}).items()):
            declared.require_row_by_row(coding, site, table)
    return SiteTables(train, tests, test_size, val_size, validates, plan, source, notes, coding)


def encode(tables: SiteTables, parts: dict[str, Sites], encoding: Encoding) -> TableSplits:
    """Encode the `parts` that `SiteTables.split` has given."""
    names = sorted(parts["train"], key=str.casefold)
    sizes = {split: {s: len(own[s]) if s in own else 0 for s in names} for split, own in parts.items()}

    def joined(own: Sites) -> TensorDataset:
        # NumPy's arithmetic, since torch's would start a thread pool, which hangs a process forked later.
        each = [encoding.dataset(own[site], site).tensors for site in names if site in own]
        return TensorDataset(*(torch.from_numpy(np.concatenate(column)) for column in zip(*each, strict=True)))

    train, val, test = (joined(own) if own else None for own in parts.values())
    assert train is not None
    test = TensorDataset(*train[:0]) if test is None else test
    return TableSplits(train, val, test, encoding.classes, tables.source, encoding, sizes, tables.notes, parts)


def _read(path: Path, plan: Plan, notes: list[str]) -> Sites:
    """Read a table or a folder of tables, by site. Add to `notes`, and raise all files' faults at once."""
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
    faults = []
    for file in files:
        try:
            whole = read_table(file, plan)
            table = labelled(whole, plan)
            told = [events.describe(whole, table, plan)] if plan.event else []
            dropped_rows.require_unrelated(whole, plan)
        except TableError as fault:
            faults.append(str(fault))
            continue
        if doubt := whole.doubt_about_na(whole.column(plan.target), plan):
            faults.append(f"{file}: {doubt}")
        dropped = []
        if len(whole) > len(table):
            lacking = "a target or an event" if plan.event else "a target"
            dropped.append(f"{len(whole) - len(table):,} rows without {lacking} left out")
        notes.append(f"file {str(file.relative_to(path.parent))!r}: {', '.join([*table.notes, *dropped, *told])}")
        if plan.site is None:
            sites.append((folders.normalized(file.stem).strip(), table))
        else:
            sites += _by_site(table, plan)
    refuse(faults)
    _require_distinct(path, (name for name, _ in sites))
    return dict(sites)


def _by_site(table: Table, plan: Plan) -> list[tuple[str, Table]]:
    if doubt := table.doubt_about_labels(table.column(plan.site), plan):
        raise TableError(f"{table.source}: {doubt}")
    names, places = groups_of(table, (str(plan.site),))
    if len(names) > MOST_CATEGORIES:
        raise TableError(f"{table.source} has {len(names):,} sites, and the most is {MOST_CATEGORIES:,}. Merge some.")
    order = np.argsort(places, kind="stable")
    return list(zip(names.values(), map(table.take, np.split(order, np.cumsum(np.bincount(places))[:-1])), strict=True))


def _require_distinct(path: Path, names: Iterable[str]) -> None:
    if twice := [name for name, count in Counter(map(name_key, names)).items() if count > 1]:
        raise TableError(
            f"{path} has the site {twice[0]!r} twice. Keep each site's rows in one table, "
            "and test tables in `test/` or at `data.test`."
        )


def _match(tests: Sites, train: Sites, one_file: bool) -> Sites:
    """Return the test tables under the training sites' names."""
    if one_file and len(tests) == len(train) == 1:
        return dict(zip(train, tests.values(), strict=True))
    names = {name_key(site): site for site in train}
    if unknown := [site for site in tests if name_key(site) not in names]:
        raise TableError(
            f"There are test rows of {unknown}, but the training sites are {list(train)}. Name them alike."
        )
    return {names[name_key(site)]: table for site, table in tests.items()}
