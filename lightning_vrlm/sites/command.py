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
from datetime import timedelta
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import filelock
import torch
from joblib import cpu_count

from lightning_vrlm.checkpoints.per_site import Part, beside
from lightning_vrlm.runs import builders, config, console, job, launch
from lightning_vrlm.runs.folder import RunFolder
from lightning_vrlm.sites import meeting, plan, site_data
from lightning_vrlm.sites.deployment import SiteDeployment
from lightning_vrlm.sites.meeting import Meeting, say
from lightning_vrlm.transport.errors import PeerError, PeerFailedError, PeerTimeoutError
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team

# How an attempt ends, as its exit code. Any other, such as a kill's, leads to a new attempt too.
_DONE, _FAILED, _AGAIN, _SILENCE = 0, 1, 10, 11
_MOST_DEATHS = 3


class Supervisor:
    """Runs one attempt after another, each in a fork. So a failed one leaves no socket or thread behind.

    This process itself starts no thread, not even those of torch, since they would spoil a fork.
    """

    def __init__(self, consortium: plan.Consortium, name: str, data: Path | None, out: Path) -> None:
        self.plan, self.name, self.out = consortium, consortium.member(name), out
        self.settings = consortium.settings(data)
        self.site = consortium.site(self.name, data)
        torch.set_num_threads(1)
        try:
            self.data = site_data.read(consortium, self.site, self.settings)
        except (ValueError, OSError) as error:
            raise ValueError(console.explain(error, self.settings)) from error
        self._check_every_size()
        self.facts = consortium.facts(self.settings) | self.data.facts()
        self._patience, self._announced = consortium.timeout, False
        self._silent_among = self._deaths = 0
        self._signals: list[int] = []

    def _check_every_size(self) -> None:
        """Refuse now what could not go on when a site is lost."""
        sites, least = len(self.plan.sites), self.plan.min_sites
        if least < sites and self.data.needs_all:
            raise ValueError(f"{self.data.needs_all}, so it needs all sites. Set `min_sites: {sites}`.")
        for size in range(sites, least - 1, -1):
            try:
                builders.strategy(self.settings, builders.topology(self.settings | {"agents": size}))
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
        if self._deaths >= _MOST_DEATHS:  # Give up: each crash restarts all the sites.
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
            asked = config.in_use(config.decisive(self.settings), summary["algorithm"] is not None)
            asked = {key: value for key, value in asked.items() if not key.startswith("schedule.")}
            same = json.loads(json.dumps(asked)).items() <= summary["settings"].items()
            return summary["status"] == "finished" and same
        return False

    def _attempt(self, met: Any) -> int:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS") or cpu_count()))
        try:
            return self._meet_and_train(met)
        except Exception as error:
            fault = error.__cause__ if isinstance(error.__cause__, PeerFailedError) else error
            if not isinstance(fault, PeerError):
                expected = isinstance(error, ValueError | OSError)
                text = f"Error: {console.explain(error, self.settings)}" if expected else traceback.format_exc()
                print(text, file=sys.stderr)
                return _FAILED
            silence = isinstance(fault, PeerTimeoutError)
            cause = "A site has stopped answering." if silence else "A connection to another site was lost."
            if isinstance(fault, PeerFailedError):
                cause = f"{self._members[fault.ranks[0]]} has failed ({fault})."
            say(f"{cause} Meeting again, to go on from the last checkpoint.")
            return _SILENCE if silence else _AGAIN

    def _meet_and_train(self, met: Any) -> int:
        identity = hashlib.sha256(ascii((socket.gethostname(), self.out.resolve(), self.name)).encode()).hexdigest()
        point, timeout = Meeting(self.plan, self.name, identity), self.plan.timeout
        point.check(self.facts)
        # The first meeting waits longer, since it fixes how the columns are scaled.
        members = self._members = point.join(timeout / 3 if self._saves() else timeout, self._patience)
        met.value = zlib.crc32(ascii(members).encode()) + 1
        patience = timedelta(seconds=self._patience)
        settings = self.settings | {"strategy": self.settings["strategy"] | {"gossip_timeout": self._patience}}
        team = Team(Placement(len(members), len(members), members.index(self.name)), torch.device("cpu"), patience)
        sites = [self.site if name == self.name else self.plan.site(name) for name in members]
        deployment = SiteDeployment(settings, sites, team, self.data, self.out)
        stretch = job.Job(settings, self.data.task(deployment.terms, team), deployment)
        if not self._announced:
            stretch.announce()
        if team.leader:
            point.when_a_site_waits(deployment.request_stop)
        outcome = stretch.run()
        if outcome == launch.FINISHED:
            if away := [name for name in self.plan.sites if name not in members]:
                say(f"{', '.join(away)} missed the end, and can get the model while the others run this command again.")
            team.barrier()  # Nobody leaves while another may still need it.
        return {launch.FINISHED: _DONE, launch.INTERRUPTED: _AGAIN}.get(outcome, _FAILED)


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
    parser.add_argument("--data", type=Path, metavar="DIR", help="this site's data, and no other's")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="this site's run folder")
    args = parser.parse_args(argv)
    if "fork" not in multiprocessing.get_all_start_methods():
        parser.exit(1, "Error: vrlm-site needs Linux or macOS. On Windows, run it under WSL.\n")
    try:
        data = args.data and args.data.expanduser()
        sys.exit(Supervisor(plan.read(args.plan), args.site, data, args.out.expanduser()).run())
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
