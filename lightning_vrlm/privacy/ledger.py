"""The file that records what an agent has spent. It lies apart from the checkpoints, since a resume goes back in time.

It has one JSON object to a line, and lines are only ever added. Each is on the disk before what it pays for is used, so
a step that a fault undoes stays paid for. The first line also has the format's `version`. By its `kind`, a line has:

    size    rows, epsilon
    sums    name, noise_multiplier, values
    plan    budget, delta, batch_size, sample_rate, noise_multiplier, steps, colluders (which may be null)
    step    nothing more
"""

import json
import os
from pathlib import Path
from typing import Any

from lightning_vrlm.disk import writing
from lightning_vrlm.privacy import accounting
from lightning_vrlm.privacy.accounting import History

VERSION = 1


class Ledger:
    """One agent's ledger file, and what it says so far. A file that does not exist reads as an empty ledger.

    Attributes:
        size: The noisy number of `rows` that was released, and the `epsilon` that this cost.
        sums: By name, the noisy `values` and their `noise_multiplier`.
        plan: The noise's schedule: the `plan` line, which is written with the first step.
        steps: The number of steps that were paid for, replayed ones included.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.steps = path, 0
        self.size: dict[str, Any] = {}
        self.sums: dict[str, dict[str, Any]] = {}
        self.plan: dict[str, Any] = {}
        content = path.read_bytes() if path.exists() else b""
        # A kill may have torn the last line, which then paid for nothing.
        self._intact_bytes = content.rfind(b"\n") + 1
        for number, line in enumerate(content[: self._intact_bytes].splitlines(), 1):
            try:
                self._apply(json.loads(line))
            except (ValueError, KeyError, TypeError) as error:
                raise ValueError(f"Line {number} of the privacy ledger {path} cannot be read: {error}") from error

    def add(self, kind: str, **details: Any) -> None:
        """Append a line in place of any torn one, and wait until it is on the disk."""
        entry: dict[str, Any] = {"kind": kind, **details}
        if not self._intact_bytes:
            entry["version"] = VERSION
        with writing(self.path), self.path.open("ab") as file:
            file.truncate(self._intact_bytes)
            self._intact_bytes += file.write(json.dumps(entry).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._apply(entry)

    def _apply(self, entry: dict[str, Any]) -> None:
        if entry.get("version", VERSION) > VERSION:
            raise ValueError("a later lightning-vrlm wrote it. Upgrade.")
        if entry["kind"] == "step":
            self.steps += 1
        elif entry["kind"] == "sums":
            self.sums[entry["name"]] = entry
        elif entry["kind"] == "size":
            self.size = entry
        else:
            self.plan = entry

    @property
    def before_steps(self) -> History:
        """The Gaussian releases that come before the first step, for the accountant."""
        return tuple((each["noise_multiplier"], 1.0, 1) for each in self.sums.values())

    def spent(self, delta: float) -> float:
        """The ε spent so far. That of the row count is added plainly, since the rest is planned from its result."""
        steps = [(self.plan["noise_multiplier"], self.plan["sample_rate"], self.steps)] if self.plan else []
        return self.size.get("epsilon", 0.0) + accounting.epsilon((*self.before_steps, *steps), delta)
