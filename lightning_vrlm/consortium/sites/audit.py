"""`audit.jsonl`: whom a site has talked to, and how much it has sent."""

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
_MOST_LOG_BYTES = 2**22  # Strangers' calls add to it. Beyond that, it takes the place of the one before.
_HANDSHAKE = re.compile(r"Handshake failed with error (.*)")


def divert_network_log(folder: Path) -> None:
    """gRPC prints a line for every failed connection, which would bury our own messages."""
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    with (folder / NETWORK_LOG).open("a") as log:
        os.dup2(log.fileno(), 2)


class Audit:
    """One attempt's. Lines are only ever added."""

    def __init__(self, folder: Path) -> None:
        self.sent, self._path, self._log = Sent(), folder / AUDIT, folder / NETWORK_LOG
        self._read = self._log.stat().st_size if self._log.exists() else 0
        self._lock = threading.RLock()
        self._refused: dict[str, float] = {}
        self._released = Counter[str]()

    def released(self, release: Release) -> None:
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
                text, self._read = log.read().decode(errors="replace"), log.tell()
                if self._read > _MOST_LOG_BYTES:
                    with writing(older := self._log.with_suffix(".old.log")):
                        shutil.copyfile(self._log, older)
                    self._read = log.truncate(0)
            for cause in _HANDSHAKE.findall(text):
                self.turned_away(None, f"TLS has failed: {cause.strip()[:200]}")

    def keep(self) -> None:
        """Flush now and then, in a thread of its own."""

        def run() -> None:
            while True:
                time.sleep(_PERIOD)
                self.flush()

        background.start(run)
