"""The comparison dashboard, as a view of a W&B project.

Its sections are:

- Convergence: the paper's four charts (training loss, test accuracy, non-zeros and stationarity), the primal objective
  and the test loss.
- Fairness: the worst class's accuracy, and each class's accuracy and dual weight where they are logged.
- Consensus: the primal and dual consensus errors.
- Communication: loss, accuracy and the worst class by bytes, loss by time, and bytes, messages and samples by step.
- Graph: the picture of the agents' graph.

The user's own metrics come first, and W&B adds a panel for every other logged key below. Runs are grouped by `method`,
then by `variant`. Lines are means and bands are one standard error, since W&B offers no Student-t interval. Unlike
`vrlm-compare`, the view does not set diverged or unfinished runs apart.
"""

from collections.abc import Sequence
from typing import Any

import wandb
import wandb_workspaces.reports.v2 as wr
import wandb_workspaces.workspaces as ws

from lightning_vrlm.experiments.reporting.panels import AXES, CLASS_ACCURACY, CLASS_WEIGHT, SECTIONS, Axis, panel_for
from lightning_vrlm.experiments.reporting.styles import METHODS
from lightning_vrlm.experiments.reporting.tracking import CONNECT_SECONDS
from lightning_vrlm.experiments.reporting.wandb_compat import has_credentials

METRIC_KEYS = frozenset(panel.key for panels in SECTIONS.values() for panel in panels) | {
    axis.key for axis in AXES.values()
}
"""Every key that a panel names, on either axis. The two per-class panels match keys by prefix instead."""

_PER_CLASS = {CLASS_ACCURACY: "Test accuracy of each class", CLASS_WEIGHT: "Dual weight of each class"}
_MAX_CURVES = 50


def build_workspace(
    entity: str, project: str, *, experiment: str | None = None, x_axis: str = "step", metrics: Sequence[str] = ()
) -> ws.Workspace:
    """Describes the dashboard, without contacting a server."""
    axis = AXES[x_axis]
    own = {"Your metrics": tuple(map(panel_for, metrics))} if metrics else {}
    charts = {
        name: [_chart(panel.title, AXES[panel.axis or x_axis], y=[panel.key], log_y=panel.log) for panel in panels]
        for name, panels in (own | SECTIONS).items()
    }
    charts["Fairness"] += [_chart(title, axis, metric_regex=f"^{prefix}") for prefix, title in _PER_CLASS.items()]
    panel_settings = ws.SectionPanelSettings(x_axis=axis.key)
    sections = [
        ws.Section(name=name, panels=list(panels), is_open=True, panel_settings=panel_settings)
        for name, panels in charts.items()
    ]
    sections.append(ws.Section(name="Graph", panels=[wr.MediaBrowser(media_keys=["graph"])]))
    return ws.Workspace(
        entity=entity,
        project=project,
        name=f"{experiment or 'All experiments'} by {x_axis}",
        sections=sections,
        auto_generate_panels=True,  # W&B then adds a panel for each further key, such as a task's own.
        settings=ws.WorkspaceSettings(x_axis=axis.key, max_runs=_MAX_CURVES),
        runset_settings=ws.RunsetSettings(
            filters=ws.And(ws.Config("experiment") == experiment) if experiment else "",
            groupby=[ws.Config("method"), ws.Config("variant")],
            group_colors={method: colour for method, (colour, _) in METHODS.items()},
        ),
    )


def _chart(title: str, axis: Axis, **options: Any) -> wr.LinePlot:
    return wr.LinePlot(
        title=title,
        x=axis.key,
        title_x=axis.title,
        groupby_aggfunc="mean",
        groupby_rangefunc="stderr",
        max_runs_to_show=_MAX_CURVES,
        **options,
    )


def save(entity: str | None, project: str, **options: Any) -> str:
    """Saves the dashboard as a new view in an existing project, and returns its URL."""
    settings = wandb.setup().settings
    if settings.mode in ("offline", "dryrun", "disabled"):
        raise ValueError(f"W&B's mode is {settings.mode}. Set WANDB_MODE=online to save a view, or use --dry-run.")
    if not has_credentials(settings.base_url):
        raise ValueError("There is no W&B API key. Run `wandb login` or set WANDB_API_KEY, or use --dry-run.")
    api = wandb.Api(timeout=CONNECT_SECONDS)
    entity = entity or settings.entity or api.default_entity
    if not entity:
        raise ValueError("This W&B account has no default entity. Name a user or team with --entity.")
    return build_workspace(entity, project, **options).save().url
