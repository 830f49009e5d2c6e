"""Sends one training run to Weights & Biases, or stores it for a later `wandb sync`.

Each job is one W&B run, named by method and seed and grouped by experiment. It gets:

- Config: the resolved config, the `_HEADLINE_KEYS` of the summary, and `variant`, which names the settings apart from
  the seed. A config entry in their way moves aside, as `topology_config` does.
- History: every row of `metrics.csv`. Each has `step`, `progress/epochs`, `progress/bytes` and `progress/seconds`, so
  any of them can be the x axis. W&B's own `Step` only counts rows.
- Media: `graph`, a picture of the agents' graph, and `classes`, a table of per-class accuracy and dual weights.
- Summary: the values of `summary.json`. The exit code is 0 only for a finished run.

A run never waits at a prompt. It goes offline, and prints the `wandb sync` command, if there is no key, if
`WANDB_MODE=offline`, or if the server refuses or does not answer within `CONNECT_SECONDS`. At its end it waits for
uploads up to `WANDB_FINISH_TIMEOUT`, by default `UPLOAD_SECONDS`.

A resumed job continues its W&B run, in which the steps between the checkpoint and the interruption appear twice.
Offline, each part is a folder of its own, and they must be synced oldest first.
"""

import hashlib
import io
import json
import shlex
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import wandb
from PIL import Image

from lightning_vrlm.experiments.reporting.panels import AXES, CLASS_ACCURACY, CLASS_WEIGHT
from lightning_vrlm.experiments.reporting.settings import describe_links
from lightning_vrlm.experiments.reporting.wandb_compat import has_credentials

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODES = ("auto", "online", "offline", "disabled")
CONNECT_SECONDS = 15
UPLOAD_SECONDS = 300

_HEADLINE_KEYS = (
    "method",
    "topology",
    "agents",
    "rho",
    "seed",
    "experiment",
    "partition",
    "compression",
    "gossip_every_n_steps",
    "link_loss",
)
_CLASS_COLUMNS = {"test accuracy": CLASS_ACCURACY, "val accuracy": "val/class_accuracy/", "dual weight": CLASS_WEIGHT}


class WandbRun:
    """One W&B run. Create it and finish it on rank 0, in the process that trains.

    Args:
        folder: The run's folder. W&B's files go into `wandb/` in it.
        summary: What `summary.json` holds at the start.
        config: The resolved config, as plain containers.
        project: The W&B project.
        entity: The W&B user or team, or None for the key's default.
        mode: `auto` and `online` go online if there is a key, the server answers and `WANDB_MODE` allows it, and
            else run offline. `offline` and `disabled` never connect.
        run_id: The `id` of an earlier run, to continue it.
        tags: Tags for the run.
    """

    def __init__(
        self,
        folder: Path,
        summary: dict[str, Any],
        config: dict[str, Any],
        *,
        project: str,
        entity: str | None,
        mode: str = "auto",
        run_id: str | None = None,
        tags: Sequence[str] = (),
    ) -> None:
        if mode not in MODES:
            raise ValueError(f"Unknown W&B mode {mode!r}. Choose one of {', '.join(MODES)}.")
        folder.mkdir(parents=True, exist_ok=True)
        options = {
            "dir": folder,
            "project": project,
            "entity": entity,
            "id": run_id,
            "resume": "allow" if run_id else None,
            "name": f"{summary['method']}, seed {summary['seed']}",
            "group": summary.get("experiment"),
            "job_type": "train",
            "tags": list(tags) or None,
            "config": run_config(summary, config),
            "reinit": "finish_previous",
        }
        self._run = _start(mode, options)
        self._finished = False
        self._run.define_metric("*", step_metric=AXES["step"].key)
        for axis in AXES.values():
            self._run.define_metric(axis.key, hidden=True)

    @property
    def id(self) -> str:
        """What to pass as `run_id` to continue this run."""
        return self._run.id

    def log(self, row: dict[str, float]) -> None:
        """Logs a row of `metrics.csv`."""
        # `step` stays an ordinary column: W&B's own counter drops rows that go back, as they do after a resume.
        self._run.log(dict(row))

    def log_graph(self, figure: "Figure") -> None:
        """Logs the picture of the agents' graph."""
        # Given the figure itself, W&B needs pyplot to have been imported.
        png = io.BytesIO()
        figure.savefig(png, format="png")
        self._run.log({"graph": wandb.Image(Image.open(png))})

    def finish(self, summary: dict[str, Any], classes: Sequence[str]) -> None:
        """Logs the per-class table and the summary, and closes the run. Further calls do nothing.

        A failure here is printed, not raised, so that it cannot hide an error of the training itself.
        """
        if self._finished:
            return
        self._finished = True
        try:
            try:
                if (table := _class_table(summary, classes)) is not None:
                    self._run.log({"classes": table})
                self._run.summary.update({key: value for key, value in summary.items() if key != "settings"})
            finally:
                self._run.finish(exit_code=0 if summary.get("status") == "finished" else 1)
                # A forked worker skips exit handlers, and the next job must not inherit this one's service.
                wandb.teardown()
        except (Exception, SystemExit) as error:
            _say(f"W&B could not close its run ({error!r}). metrics.csv and summary.json are not affected.")


def run_config(summary: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Adds the keys that dashboards group and filter by. A config entry in their way moves to `<key>_config`."""
    headline = {key: summary[key] for key in _HEADLINE_KEYS if key in summary}
    # Runs with the same method and variant differ in their seed alone, so a dashboard may average them.
    digest = hashlib.sha256(json.dumps(summary.get("settings"), sort_keys=True, default=str).encode()).hexdigest()
    words = [
        summary.get("experiment"),
        summary.get("partition"),
        summary.get("topology"),
        *describe_links(summary),
        digest[:6],
    ]
    headline["variant"] = " ".join(str(word) for word in words if word)

    merged = dict(config)
    for key, value in headline.items():
        if key in config and config[key] != value:
            spare = f"{key}_config"
            while spare in merged:
                spare += "_"
            merged[spare] = config[key]
        merged[key] = value
    return merged


def _start(mode: str, options: dict[str, Any]) -> wandb.Run:
    """Starts the W&B run: online if the mode allows it and that works, and else offline or disabled."""
    ambient = wandb.setup().settings  # The environment, and what `wandb offline` or `wandb disabled` stored.
    settings = wandb.Settings(console="off", quiet=True, finish_timeout=ambient.finish_timeout or UPLOAD_SECONDS)
    if "disabled" in (mode, ambient.mode):
        return wandb.init(mode="disabled", settings=settings, **options)

    reason = "as requested"
    if mode != "offline" and ambient.mode not in ("offline", "dryrun"):
        try:
            if has_credentials(ambient.base_url):
                # `wandb.init` makes requests that its own time-out does not cover, so try the server first.
                wandb.Api(timeout=CONNECT_SECONDS)
                settings.init_timeout = 2 * CONNECT_SECONDS
                return wandb.init(mode="online", settings=settings, **options)
            reason = "since there is no API key (`wandb login` stores one)"
        except Exception as error:  # The client's errors share no narrower base.
            reason = f"since connecting to {ambient.base_url} failed ({str(error) or type(error).__name__})"
            # W&B's helper process may go on calling a server that is down, and then never ends.
            ending = threading.Thread(target=_end_helper, daemon=True)
            ending.start()
            ending.join(CONNECT_SECONDS)

    run = wandb.init(mode="offline", settings=settings, **options)
    _say(f"W&B runs offline, {reason}. To upload this run: wandb sync {shlex.quote(str(Path(run.dir).parent))}")
    return run


def _end_helper() -> None:
    with suppress(SystemExit, ConnectionError):  # Raised if W&B's helper process has crashed.
        wandb.teardown()


def _class_table(summary: dict[str, Any], classes: Sequence[str]) -> wandb.Table | None:
    columns: dict[str, list[Any]] = {}
    for title, prefix in _CLASS_COLUMNS.items():
        by_index = all(f"{prefix}{index}" in summary for index in range(len(classes)))
        values = [summary.get(f"{prefix}{index if by_index else name}") for index, name in enumerate(classes)]
        if any(value is not None for value in values):
            columns[title] = values
    if not columns:
        return None
    rows = [list(row) for row in zip(map(str, classes), *columns.values(), strict=True)]
    return wandb.Table(columns=["class", *columns], data=rows)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
