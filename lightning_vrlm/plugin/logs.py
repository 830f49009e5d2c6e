"""Logging what the objective reported, averaged over all agents."""

from typing import Any

from lightning.pytorch import LightningModule

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.results import StepReport


def log_step(module: LightningModule, agents: Agents, report: StepReport, options: dict[str, dict[str, Any]]) -> None:
    """The average takes a collective, so it is formed only on steps that a logger or a monitor will read."""
    trainer: Any = module.trainer
    if trainer.barebones:
        return
    values, reporters = report.values, report.reporters
    step_names = {}
    for key, rows in values.items():
        asked = options.get(key, {"prog_bar": key == "train/objective"})
        on_step, on_epoch = asked.get("on_step") is not False, bool(asked.get("on_epoch"))
        shown = {name: asked[name] for name in ("prog_bar", "logger") if name in asked}
        if on_epoch:
            name = f"{key}_epoch" if on_step else key
            count = len(reporters[key])
            module.log(
                name, rows.sum() / count, on_step=False, on_epoch=True, batch_size=count, sync_dist=True, **shown
            )
        if on_step:
            step_names[key] = f"{key}_step" if on_epoch else key, shown

    step, every = trainer.global_step - 1, trainer.log_every_n_steps
    logged = bool(trainer.fast_dev_run) or (every > 0 and (step + 1) % every == 0)
    last = trainer.global_step == trainer.max_steps or (
        trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
    )
    monitors = {getattr(each, "monitor", None) for each in (*trainer.callbacks, *trainer.lr_scheduler_configs)}
    if not (logged or last or any(name in monitors for name, _ in step_names.values())):
        return

    sums = {key: (*step_names[key], float(values[key].sum()), len(reporters[key])) for key in step_names}
    reports, samples = zip(*agents.team.poll((sums, agents.samples)), strict=True)
    for key, (name, shown, _, _) in {key: entry for sums in reports for key, entry in sums.items()}.items():
        parts = [sums[key] for sums in reports if key in sums]
        module.log(name, sum(part[2] for part in parts) / sum(part[3] for part in parts), **shown)
    if logged:
        # Straight to the loggers, since `self.log` would round the counts to float32.
        counts = agents.counters(sum(samples))
        for logger in trainer.loggers:
            logger.log_metrics({f"count/{name}": count for name, count in counts.items()}, step=step)
