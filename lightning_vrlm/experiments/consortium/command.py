"""Take part in a run as one site, with its own data. The same command resumes it."""

import argparse
import hashlib
import json
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
import traceback
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import filelock
import torch
import torch.distributed as dist
from joblib import cpu_count
from torch.distributed.elastic.rendezvous import RendezvousError

from lightning_vrlm.experiments.consortium import holdings, meeting, plan
from lightning_vrlm.experiments.consortium.meeting import Meeting, say
from lightning_vrlm.experiments.consortium.training import SiteJob
from lightning_vrlm.experiments.running import config, console, job, launch, parts
from lightning_vrlm.experiments.running.folder import RunFolder
from lightning_vrlm.network.links import LinkError
from lightning_vrlm.plugin.parts import Part, beside

# How an attempt ends, as its exit code. Any other, such as a kill's, leads to a new attempt too.
_DONE, _FAILED, _AGAIN, _SILENCE = 0, 1, 10, 11
_MOST_DEATHS = 3


class Site:
    """Runs one attempt after another, each in a fork. So a failed one leaves no socket or thread behind.

    This process itself starts no thread and does no arithmetic in torch, either of which would spoil a fork.
    """

    def __init__(self, consortium: plan.Consortium, name: str, data: Path, out: Path) -> None:
        self.plan, self.name, self.out = consortium, consortium.member(name), out
        self.settings = consortium.settings(data)
        self._check_every_size()
        self.holdings = holdings.read(consortium, self.name, self.settings)
        self.facts = consortium.facts(self.settings) | self.holdings.facts()
        self._patience, self._announced = consortium.timeout, False
        self._silent_among = self._deaths = 0
        self._signals: list[int] = []

    def _check_every_size(self) -> None:
        """Refuse now what could not go on when a site is lost."""
        sites, least = len(self.plan.sites), self.plan.min_sites
        if least < sites and parts.has_a_weight_per_sample(self.settings):
            raise ValueError(
                f"This problem has a weight for each sample, so it needs all sites. Set `min_sites: {sites}`."
            )
        for size in range(sites, least - 1, -1):
            try:
                parts.strategy(self.settings, parts.topology(self.settings | {"agents": size}))
            except ValueError as error:
                advice = " Choose a graph of any size, such as ring, or raise `min_sites`." * (size < sites)
                raise ValueError(f"With {size} sites present: {error}{advice}") from error

    def run(self) -> int:
        self.out.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.out / ".lock", timeout=2))
            except filelock.Timeout:
                raise ValueError(f"The name or the folder is in use already: vrlm-site runs in {self.out}.") from None
            if self.name == self.plan.host:
                with meeting.listener(self.plan) as server:
                    stack.callback(_end, _fork(self.out, meeting.serve, self.plan, server, self.facts))
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda number, _: self._signals.append(number))
            while (outcome := self._supervise()) not in (_DONE, _FAILED) and not self._signals:
                time.sleep(0.5)
            if outcome not in (_DONE, _FAILED):
                say("Stopped. The same command takes this site back into the run.")
                return 130 if signal.SIGINT in self._signals else 0
            return outcome

    def _supervise(self) -> int:
        met = multiprocessing.get_context("fork").Value("q", 0, lock=False)  # a checksum of those who have met
        attempt, began, stopping = _fork(self.out, self._attempt, met), time.monotonic(), None
        finished, saves = self._finished(), self._saves()
        while attempt.is_alive():
            attempt.join(0.2)
            if self._signals and stopping is None:
                stopping = time.monotonic()
                say("Saving and stopping. A second signal stops at once.")
                attempt.terminate()
            if stopping and (not met.value or len(self._signals) > 1 or time.monotonic() - stopping > self._patience):
                _end(attempt)
            # It waits a while, since a site that missed the end can get the model only from the others.
            if finished and not met.value and time.monotonic() - began > 2 * self.plan.timeout:
                _end(attempt)
                say(f"This run has finished, and no other site has come. The results are in {self.out}.")
                return _DONE
        died = attempt.exitcode not in (_DONE, _FAILED, _AGAIN, _SILENCE) and not self._signals
        self._deaths = self._deaths * (self._saves() == saves) + died
        if self._deaths >= _MOST_DEATHS:  # It would break up every meeting.
            raise OSError(f"Training has died {self._deaths} times without a save. Check torch.log and the memory.")
        if died:
            say(f"The training process ended with the code {attempt.exitcode}. Starting it again.")
        silent_among, self._announced = met.value * (attempt.exitcode == _SILENCE), self._announced or bool(met.value)
        if silent_among and silent_among == self._silent_among and self._saves() == saves:
            self._patience *= 2
            say(f"The same sites timed out twice, so one may just be slow. Waiting {self._patience:g} s from now on.")
        self._silent_among = silent_among
        return attempt.exitcode or _DONE

    def _saves(self) -> list[Part]:
        return beside(RunFolder(self.out).checkpoint)

    def _finished(self) -> bool:
        with suppress(OSError, ValueError, KeyError):
            summary = json.loads((self.out / "summary.json").read_text(encoding="utf-8"))
            asked = {k: v for k, v in config.decisive(self.settings).items() if not k.startswith("schedule.")}
            same = json.loads(json.dumps(asked)).items() <= summary["settings"].items()
            return summary["status"] == "finished" and same
        return False

    def _attempt(self, met: Any) -> int:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS") or cpu_count()))
        try:
            return self._meet_and_train(met)
        except Exception as error:
            if not _is_anothers_fault(error):
                expected = isinstance(error, ValueError | OSError)
                print(f"Error: {error}" if expected else traceback.format_exc(), file=sys.stderr)
                return _FAILED
            silence = "timed out" in f"{error} {error.__cause__}".lower()
            cause = "A site has stopped answering." if silence else "A connection to another site was lost."
            if hasattr(error, "rank"):
                cause = f"{self._members[error.rank]} has failed ({str(error).partition(': ')[2]})."
            say(f"{cause} Meeting again, to go on from the last checkpoint.")
            return _SILENCE if silence else _AGAIN

    def _meet_and_train(self, met: Any) -> int:
        identity = hashlib.sha256(ascii((socket.gethostname(), self.out.resolve(), self.name)).encode()).hexdigest()
        point, timeout = Meeting(self.plan, self.name, identity), self.plan.timeout
        point.check(self.facts)
        # The first meeting waits longer, since it fixes how the columns are scaled.
        members = self._members = point.join(timeout / 3 if self._saves() else timeout, self._patience)
        met.value = zlib.crc32(ascii(members).encode()) + 1
        self.settings["strategy"]["gossip_timeout"] = self._patience
        site = SiteJob(self.settings, self.holdings, self.name, members, self.out)
        if not self._announced:
            site.announce()
        if site.team.leader:
            point.when_someone_knocks(site.adjourn)
        outcome = job.run(site, self.out)
        if outcome == launch.FINISHED:
            if away := [name for name in self.plan.sites if name not in members]:
                say(f"{', '.join(away)} missed the end, and can get the model while the others run this command again.")
            site.team.gather(None)  # Nobody leaves while another may still need it.
        return {launch.FINISHED: _DONE, launch.INTERRUPTED: _AGAIN}.get(outcome, _FAILED)


def _is_anothers_fault(error: BaseException) -> bool:
    """gloo reports a lost peer as a plain RuntimeError, so the place where it arose must tell."""
    from_gloo = f"torch{os.sep}distributed" in traceback.extract_tb(error.__traceback__)[-1].filename
    known = isinstance(error, LinkError | dist.DistError | RendezvousError) or hasattr(error, "rank")
    return known or (from_gloo and isinstance(error, RuntimeError))


def _fork(out: Path, function: Callable[..., int | None], *args: Any) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(target=_child, args=(out, function, args))
    process.start()
    return process


def _child(out: Path, function: Callable[..., int | None], args: tuple[Any, ...]) -> None:
    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(_AGAIN)

    for number in (signal.SIGINT, signal.SIGTERM):  # They may reach every process, and the parent answers them.
        signal.signal(number, signal.SIG_IGN)
    # torch's C++ code prints a stack for every lost connection, which would bury our own messages.
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    with (out / "torch.log").open("a") as log:
        os.dup2(log.fileno(), 2)
    threading.Thread(target=follow_parent, daemon=True).start()
    code = function(*args) or _DONE
    sys.stdout.flush()
    os._exit(code)  # Closing a group whose members are gone could hang.


def _end(process: BaseProcess) -> None:
    process.kill()
    process.join()


def main(argv: Sequence[str] | None = None) -> None:
    """Runs `vrlm-site`."""
    console.quieten()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", type=Path, help="the YAML file that all sites share")
    parser.add_argument("site", help="this site's name in the plan")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="this site's data, and no other's")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="this site's run folder")
    args = parser.parse_args(argv)
    if "fork" not in multiprocessing.get_all_start_methods():
        parser.exit(1, "Error: vrlm-site needs Linux or macOS. On Windows, run it under WSL.\n")
    try:
        sys.exit(Site(plan.read(args.plan), args.site, args.data.expanduser(), args.out.expanduser()).run())
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
