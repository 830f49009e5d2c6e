"""Choosing a method's step sizes on validation data, with the same number of trials for every method."""

import copy
import hashlib
import json
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from lightning_vrlm import DivergenceError
from lightning_vrlm.experiments.reporting.settings import TUNED
from lightning_vrlm.experiments.reporting.tuning import default_goal
from lightning_vrlm.experiments.runs import config, launch, resuming
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.finder import search_step_size
from lightning_vrlm.optim.adaptive import DUAL_FACTOR
from lightning_vrlm.rules import Fact, refuse

RunTrial = Callable[[Settings], dict[str, Any]]
"""Trains with these settings, and returns the summary."""

_SEED = 100  # Every trial has this seed, so that all of a sweep's seeds share one tuning.
_HELD_OUT = 0.1  # The share of the training data that the trials validate on, if the run has no validation data.
_RATIOS = 3, 3**0.5, 3**0.25, 3**0.125  # The ratio between neighbouring trials, in each pass over the step sizes.
_KEYS = "lr_primal", "lr_dual", "dual_factor"
_TIE = 1e-12  # Each later trial loses this share of its merit, so that a step size moves only where that helps.
_records: dict[Path, dict[str, Any]] = {}
"""The tunings of this command. A file from an earlier one is not read, since the user's code may have changed."""


class _BudgetSpentError(Exception):
    """Ends the search once `tuning.trials` trials have run."""


def tuned(settings: Settings, run_trial: RunTrial, folder: Path) -> Settings:
    """The settings with the best step sizes. Jobs that differ in their seed alone share one record in `folder`."""
    _require_sound(settings)
    if settings["ckpt_path"]:
        saved = resuming.saved_settings(settings["ckpt_path"])
        record = {"best": {key: saved[f"algorithm.{key}"] for key in _KEYS if f"algorithm.{key}" in saved}}
    else:
        asked = json.dumps(
            [config.decisive(settings), settings["data"], settings["tune"], settings["tuning"]], sort_keys=True
        )
        path = folder / f"tuning-{settings['algorithm']['name']}-{hashlib.sha256(asked.encode()).hexdigest()[:8]}.json"
        if path.absolute() not in _records:
            _records[path.absolute()] = _Search(settings, run_trial).run()
        record = _records[path.absolute()]
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record, indent=1), encoding="utf-8")
        print(f"The tuned step sizes are {_shown(record['best'])}.", flush=True)
    return settings | {"algorithm": settings["algorithm"] | record["best"], "step_sizes": TUNED, "tuning": record}


def _require_sound(settings: Settings) -> None:
    metric, options = settings["tune"], settings["tuning"]
    refuse({Fact.TUNING: True, Fact.PRIVACY: "privacy" in settings, Fact.LAUNCHER: launch.is_launched()})
    if not isinstance(metric, str) or not metric.startswith("val"):
        raise ValueError(f"`tune` names a validation metric, as in tune=val/accuracy or tune=val/loss, not {metric!r}.")
    for key, value in (("trials", options["trials"]), ("steps", 1 if options["steps"] is None else options["steps"])):
        if type(value) is not int or value < 1:
            raise ValueError(f"`tuning.{key}` must be a whole number of 1 or more, not {value!r}.")
    if options["goal"] not in (None, "min", "max"):
        raise ValueError(f"`tuning.goal` must be min or max, not {options['goal']!r}.")


class _Search:
    """The search for one method's step sizes.

    The first trial has the configured step sizes. Then the finder's search varies one of them at a time, by ever finer
    ratios. A trial's merit is its score, signed so that higher is better, or -inf if it diverged.
    """

    def __init__(self, settings: Settings, run_trial: RunTrial) -> None:
        self._settings, self._run_trial, self._metric = settings, run_trial, settings["tune"]
        self._goal = settings["tuning"]["goal"] or default_goal(self._metric)
        self._trials: list[tuple[dict[str, float], float]] = []  # Each trial's step sizes and merit.
        self._scores: list[float | None] = []

    def run(self) -> dict[str, Any]:
        first = self._run_trial(self._for_a_trial({}))
        start = _step_sizes(self._settings["algorithm"], first)
        self._note(start, first)
        with suppress(_BudgetSpentError):
            for ratio in _RATIOS:
                for key in start:
                    self._walk(key, ratio)
        best, merit = self._best()
        if merit == -math.inf:
            raise ValueError(
                f"All {len(self._trials)} trials of the tuning diverged. Start it lower with algorithm.lr_primal and "
                "algorithm.lr_dual, or raise tuning.trials."
            )
        trials = [values | {"score": score} for (values, _), score in zip(self._trials, self._scores, strict=True)]
        return {"metric": self._metric, "goal": self._goal, "best": best, "trials": trials}

    def _best(self) -> tuple[dict[str, float], float]:
        """The best trial. If all have diverged it is the latest, so that the search goes on from the smallest."""
        return max(reversed(self._trials), key=lambda trial: trial[1])

    def _walk(self, key: str, ratio: float) -> None:
        """Search along one step size, starting from the best trial so far."""
        best, merit = self._best()
        while merit == -math.inf:  # Either step size may be at fault, so both shrink until a trial finishes.
            best = {name: value / 10 for name, value in best.items()}
            merit = self._merit(best, key, best[key])
        with suppress(DivergenceError):
            search_step_size(partial(self._merit, best, key), best[key], ratio, margin=1, untrained=merit)

    def _merit(self, others: dict[str, float], key: str, value: float) -> float:
        """The merit of `others` with `key` set to `value`. A trial is run unless an earlier one was within 2%."""
        values = {name: float(f"{each:.3g}") for name, each in (others | {key: value}).items()}
        for tried, merit in self._trials:
            if all(math.isclose(tried[k], values[k], rel_tol=0.02) for k in values):
                return merit
        if len(self._trials) >= self._settings["tuning"]["trials"]:
            raise _BudgetSpentError
        return self._note(values, self._run_trial(self._for_a_trial(values)))

    def _note(self, values: dict[str, float], summary: dict[str, Any]) -> float:
        """Record and print a trial, and return its merit."""
        if summary["status"] == "finished" and self._metric not in summary:
            logged = sorted(key for key in summary if key.startswith("val") and key.count("/") < 2)
            advice = f"Choose one of {logged}." if logged else 'Give the task a "val" loader, and log a metric of it.'
            raise ValueError(f"`tune` is {self._metric}, but the run logs no such metric. {advice}")
        score = summary.get(self._metric) if summary["status"] == "finished" else None
        merit = -math.inf
        if score is not None:
            merit = score if self._goal == "max" else -score
            merit -= _TIE * len(self._trials) * max(abs(score), 1e-6)
        self._trials.append((values, merit))
        self._scores.append(score)
        result = "diverged" if score is None else f"{self._metric} {score:.4g}"
        print(f"Tuning {summary['method']}, trial {len(self._trials)}: {_shown(values)}: {result}", flush=True)
        return merit

    def _for_a_trial(self, values: dict[str, float]) -> Settings:
        """The settings of a trial with these step sizes. Unless it may stop early, it is evaluated only at its end."""
        trial = copy.deepcopy(self._settings)
        steps = trial["tuning"]["steps"] or trial["trainer"]["max_steps"]
        trial["algorithm"] |= values
        trial["schedule"]["horizon"] = max(trial["schedule"]["horizon"] * steps // trial["trainer"]["max_steps"], 1)
        trial["trainer"] |= {"max_steps": steps, "enable_progress_bar": False}
        if not trial.get("stop_early"):
            trial["trainer"]["val_check_interval"] = steps
        trial |= {"seed": _SEED, "logger": {"name": "csv"}, "diagnostics": False, "evaluate_untrained": False}
        if trial["data"].get("val_size") == 0:
            trial["data"]["val_size"] = _HELD_OUT
        return trial | {"tune": None, "save_every_n_steps": steps, "algorithm_named": True}


def _step_sizes(algorithm: Settings, summary: dict[str, Any]) -> dict[str, float]:
    """The options that are to be tuned, with the values that a run has had. A dual that is frozen stays so."""
    found = {"lr_primal": algorithm["lr_primal"] or (summary.get("probe") or summary)["lr_primal"]}
    if summary["has_dual"] and algorithm.get("lr_dual"):
        return found | {"lr_dual": algorithm["lr_dual"]}
    if summary["has_dual"] and algorithm.get("lr_dual") is None and "dual_factor" in algorithm:
        return found | {"dual_factor": algorithm["dual_factor"] or DUAL_FACTOR}
    return found


def _shown(values: dict[str, float]) -> str:
    return " ".join(f"{key}={value:g}" for key, value in values.items())
