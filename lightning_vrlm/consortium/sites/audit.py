"""`audit.jsonl`: whom a site has talked to, and how much it has sent.

Each line is a JSON object with a `time` in UTC, an `event`, and further keys that depend on the event:

    started: This `site`, the fingerprint of its `key`, the digest of its `plan`, where it `listens`, its `proxy`, and
        the names of what it `may_release`. A relay has no `plan` or `proxy`.
    connected: The other `site`, its `address`, its `key` and, except at a relay, its `plan`.
    met: The `sites` that train together, and this site's `neighbours`.
    sent: The `bytes` since the last such line, by receiver and kind: `meeting`, `gossip`, `sums`, `gathered`,
        `broadcast`, `result`, or at a relay `relayed`. They include what the site passes on for others. A kill loses
        the counts of up to 5 s.
    released: The `times` that each kind of release has passed the gate since the last such line. Models and gradients
        show under `sent`.
    spent: Under DP, at each attempt's start and end: this site's `epsilon` so far, the `delta`, its paid `steps` and
        its `noise_multiplier`.
    turned away: The `reason`, at most once in 5 s, and the caller's `address` if it is known.
    ended: The `cause`, if a fault has ended the attempt.

`network.log` has gRPC's own account of the connections. At 4 MiB it replaces `network.old.log` and begins anew.
"""

import json
import os
import re
import shutil
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from lightning_vrlm.consortium.secure import background
from lightning_vrlm.consortium.secure.tree import Sent
from lightning_vrlm.disk import writing
from lightning_vrlm.privacy.releases import Release

AUDIT, NETWORK_LOG = "audit.jsonl", "network.log"
_PERIOD = 5  # seconds between two lines about what was sent, or about the same refusal
_MOST_LOG_BYTES = 2**22  # Strangers' calls add to network.log, so it is rotated at this size.
_HANDSHAKE = re.compile(r"Handshake failed with error (.*)")


def divert_network_log(folder: Path) -> None:
    """Send what gRPC prints to `network.log`, while Python's `sys.stderr` keeps its destination.

    gRPC prints a line for every failed connection, which would bury our own messages.
    """
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    with (folder / NETWORK_LOG).open("a") as log:
        os.dup2(log.fileno(), 2)


class Audit:
    """Appends one attempt's lines to the audit log. Any thread may use it.

    Attributes:
        sent: The bytes that have gone out since the last `flush`.
    """

    def __init__(self, folder: Path) -> None:
        self.sent = Sent()
        self._path = folder / AUDIT
        self._log = folder / NETWORK_LOG
        self._read = self._log.stat().st_size if self._log.exists() else 0
        self._lock = threading.RLock()
        self._refused: dict[str, float] = {}
        self._released = Counter[str]()

    def released(self, release: Release) -> None:
        """Count a release that has passed the gate."""
        with self._lock:
            self._released[release.name.lower()] += 1

    def write(self, event: str, **details: Any) -> None:
        line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="seconds"), "event": event, **details})
        with self._lock, writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def turned_away(self, address: str | None, reason: str) -> None:
        with self._lock:
            if time.monotonic() - self._refused.get(reason, -_PERIOD) >= _PERIOD:
                self._refused[reason] = time.monotonic()
                self.write("turned away", address=address, reason=reason)

    def flush(self) -> None:
        """Write what was sent and released since the last flush, and the failed handshakes in `network.log`."""
        with self._lock:
            sent: dict[str, dict[str, int]] = {}
            for (kind, site), size in sorted(self.sent.take().items()):
                sent.setdefault(site, {})[kind] = size
            if sent:
                self.write("sent", bytes=sent)
            if self._released:
                self.write("released", times=dict(self._released))
                self._released.clear()
            # gRPC turns a stranger away before any code of ours runs, and says so only in its log.
            with self._log.open("a+b") as log:
                log.seek(self._read)
                text = log.read().decode(errors="replace")
                self._read = log.tell()
                if self._read > _MOST_LOG_BYTES:
                    older = self._log.with_suffix(".old.log")
                    with writing(older):
                        shutil.copyfile(self._log, older)
                    self._read = log.truncate(0)
            for cause in _HANDSHAKE.findall(text):
                self.turned_away(None, f"TLS has failed: {cause.strip()[:200]}")

    def keep(self) -> None:
        """Start a thread that flushes every few seconds."""

        def run() -> None:
            while True:
                time.sleep(_PERIOD)
                self.flush()

        background.start(run)
