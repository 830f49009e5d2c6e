"""A site's part in a run, from reading its data to the last of its attempts."""

import json
import multiprocessing
import os
import secrets
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import filelock
import torch

from lightning_vrlm.checkpoints.per_site import Part, beside
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.sites import consent, plan, preview, regrouping, results, site_data, spending
from lightning_vrlm.consortium.sites.attempt import AGAIN, DONE, FAILED, SILENCE, Attempt, Network
from lightning_vrlm.consortium.sites.audit import NETWORK_LOG, divert_network_log
from lightning_vrlm.consortium.sites.meeting import IDS_PER_LAUNCH, Standing, say
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs import builders, config, console, launch
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.privacy.gate import FEW_ROWS, LEAST_SUPPORT
from lightning_vrlm.rules import Fact, refusal, refuse

_MOST_DEATHS = 3  # crashes of the attempts with no save in between


class Supervisor:
    """Runs one attempt after another, each in a fork. So a failed one leaves no socket or thread behind.

    This process itself starts no thread, not even those of torch, since they would spoil a fork.
    """

    def __init__(self, consortium: plan.Consortium, name: str, data: Path | None, allowed: Collection[str]) -> None:
        self.plan, self.name, self._allowed = consortium, consortium.member(name), allowed
        self.settings = consortium.settings(data)
        consent.require_allowed(self.settings, allowed)
        self.site = consortium.site(self.name, data)
        torch.set_num_threads(1)
        least = 1 if FEW_ROWS in allowed else LEAST_SUPPORT
        try:
            self.data = site_data.read(consortium, self.site, self.settings, least)
        except (ValueError, OSError) as error:
            raise ValueError(console.explain(error, self.settings)) from error
        refuse({Fact.PRIVACY: "privacy" in self.settings, Fact.ROW_WEIGHTS: self.data.shares_row_losses})
        self._check_every_size()
        self.facts = consortium.facts(self.settings) | self.data.facts()
        self._silent_among = 0  # the checksum of the last attempt's sites, if it ended with a time-out
        self._deaths = 0
        self._signals: list[int] = []

    def _check_every_size(self) -> None:
        """Refuse now what could not go on when a site is lost."""
        sites, least = len(self.plan.sites), self.plan.min_sites
        if least < sites and self.data.needs_all:
            raise refusal(Fact.ABSENCES, Fact.NEEDS_ALL_SITES, name=self.data.needs_all, sites=sites)
        for size in range(sites, least - 1, -1):
            try:
                strategy = builders.strategy(self.settings, builders.topology(self.settings | {"agents": size}))
            except ValueError as error:
                advice = " Choose a graph of any size, such as ring, or raise `min_sites`." if size < sites else ""
                raise ValueError(f"With {size} sites present: {error}{advice}") from error
            if strategy.privacy:
                strategy.privacy.sharers(size)

    def preview(self, proxy: str | None = None) -> str:
        return preview.describe(self.plan, self.name, self.settings, self.data, self.facts, proxy)

    def run(self, key: PrivateKey, listen: str | None, proxy: str | None, out: Path) -> int:
        """Run attempts until the run is done, this site fails or a signal stops it, and return the exit code."""
        if self.data.shares_row_losses:
            consent.require_row_losses(self._allowed)
        consent.require_shared_noise(self.settings, self._allowed)
        self.out = out
        attempt_id = (1 + secrets.randbits(38)) * IDS_PER_LAUNCH
        self.out.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.out / ".lock", timeout=2))
            except filelock.Timeout:
                raise ValueError(f"The name or the folder is in use already: vrlm-site runs in {self.out}.") from None
            network = Network(key, listen, proxy, Path(stack.enter_context(tempfile.TemporaryDirectory())))
            self._attempt = Attempt(
                self.plan,
                self.site,
                self.settings,
                self.data,
                self.facts,
                network,
                out,
                attempt_id,
                patience=self.plan.timeout,
                standing=Standing(),
            )
            self._require_same_data()
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda number, _: self._signals.append(number))
            while (outcome := self._supervise()) not in (DONE, FAILED) and not self._signals:
                time.sleep(0.5)
            if outcome not in (DONE, FAILED):
                say("Stopped. The same command takes this site back into the run.")
                return 130 if signal.SIGINT in self._signals else 0
            return outcome

    def _supervise(self) -> int:
        """Run one attempt in a fork, and return its exit code.

        If the same sites time out twice with no save in between, the later attempts wait twice as long.
        """
        met = multiprocessing.get_context("fork").Value("q", 0, lock=False)  # a checksum of those who have met
        attempt = self._attempt
        saves = self._saves()
        attempt.attempt_id += 1
        attempt.standing = self._standing()
        process = _fork(self.out, attempt.run, met)
        stopping: float | None = None  # when the attempt was asked to stop
        while process.is_alive():
            process.join(0.2)
            if self._signals and stopping is None:
                stopping = time.monotonic()
                say("Saving and stopping. A second signal stops at once.")
                process.terminate()
            if stopping and (not met.value or len(self._signals) > 1 or time.monotonic() - stopping > attempt.patience):
                _end(process)
        died = process.exitcode not in (DONE, FAILED, AGAIN, SILENCE) and not self._signals
        if self._saves() != saves:
            self._deaths = 0
        if died:
            self._deaths += 1
        if self._deaths >= _MOST_DEATHS:  # Give up: each crash restarts all the sites.
            raise OSError(f"Training has died {self._deaths} times without a save. Check {NETWORK_LOG} and the memory.")
        if died:
            say(f"The training process ended with the code {process.exitcode}. Starting it again.")
        attempt.announced = attempt.announced or bool(met.value)
        silent_among = met.value if process.exitcode == SILENCE else 0
        if silent_among and silent_among == self._silent_among and self._saves() == saves:
            attempt.patience *= 2
            say(f"The same sites timed out twice, so one may just be slow. Waiting {attempt.patience:g} s from now on.")
        self._silent_among = silent_among
        return process.exitcode or DONE

    def _require_same_data(self) -> None:
        """Raise if the site has trained on other data than it has now, unless it has agreed to that."""
        trained = self._saves() or spending.of_site(self.out, self.settings).get("steps")
        if trained and SiteRecord.load(self.out).data not in ("", self.data.digest):
            if self._finished() and consent.CHANGED_DATA not in self._allowed:
                raise ValueError(
                    f"The run in {self.out} has finished, and this site's data has changed since. {site_data.ANEW} "
                    f"To offer its result all the same, add --allow {consent.CHANGED_DATA}"
                )
            consent.require_same_data(self.out, self._allowed)

    def _standing(self) -> Standing:
        folder, saves, finished = RunFolder(self.out), self._saves(), self._finished()
        summary, run = results.summary_in(folder), SiteRecord.load(self.out).run
        if saves and not run:  # Before 0.4.0, only the saves had it.
            run = next((save.run for save in regrouping.held(folder.checkpoint, self.name)), "")
        attended = regrouping.attending(summary["attendance"]) if finished else None
        begun = bool(saves) or summary.get("status") == "finished"
        return Standing(run, begun, attended, consent.EARLIER_RUN in self._allowed)

    def _saves(self) -> list[Part]:
        return beside(RunFolder(self.out).checkpoint)

    def _finished(self) -> bool:
        """Whether the folder's run has finished. Only a larger `trainer.max_steps` reopens it.

        It raises if the run has finished with other settings than the plan has now.
        """
        summary = results.summary_in(RunFolder(self.out))
        ran, asked = summary.get("settings", {}), json.loads(json.dumps(config.decisive(self.settings)))
        if summary.get("status") != "finished" or asked["trainer.max_steps"] > ran["trainer.max_steps"]:
            return False
        unsettled = "default", launch.QUICKEST
        if changed := [f"{key}={ran[key]}" for key in ran if asked.get(key, "default") not in (ran[key], *unsettled)]:
            raise ValueError(f"The run in {self.out} has finished, with {' '.join(changed)}. {site_data.ANEW}")
        return True


def _fork(out: Path, function: Callable[..., int | None], *args: Any) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(target=_child, args=(out, function, args))
    process.start()
    return process


def _child(out: Path, function: Callable[..., int | None], args: tuple[Any, ...]) -> None:
    """The body of a fork. It exits with the function's code, or as soon as the supervisor is gone."""

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(AGAIN)

    for number in (signal.SIGINT, signal.SIGTERM):  # They may reach every process, and the parent answers them.
        signal.signal(number, signal.SIG_IGN)
    divert_network_log(out)
    threading.Thread(target=follow_parent, daemon=True).start()
    code = function(*args) or DONE
    sys.stdout.flush()
    os._exit(code)  # Closing a group whose members are gone could hang.


def _end(process: BaseProcess) -> None:
    process.kill()
    process.join()
