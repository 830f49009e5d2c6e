"""The ways to train that are compared."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from lightning_vrlm import PerAgent
from lightning_vrlm.consortium.joining.report import ALONE
from lightning_vrlm.consortium.table_task import TableTask
from lightning_vrlm.experiments.runs import builders
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.tables.splits import TableSplits

_FROM_THE_RECIPE = "accelerator", "max_steps", "gradient_clip_val", "val_check_interval", "check_val_every_n_epoch"
_QUIET: dict[str, Any] = {
    "logger": False,
    "num_sanity_val_steps": 0,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def predictions(settings: Settings, splits: TableSplits) -> Iterator[tuple[str, Tensor]]:
    """Train in each way, and yield its name and its outputs on all test rows.

    Under "Alone", a site's rows are scored by that site's own model. Under "Left out", they are scored by the model of
    all the other sites.
    """
    rows, inputs = splits.rows("train"), splits.test.tensors[0]
    outputs, left_out = torch.zeros(2, len(inputs), splits.outputs)
    own_losses = []
    for site, tested in splits.rows("test").items():
        own = splits.train[rows[site]]
        if _eventless(alone := _one_agent(splits, site)):
            own_losses.append(0.0)
            continue
        problem = _fit(settings, alone, weights="size")
        outputs[tested] = problem.model(inputs[tested]).detach()
        own_losses.append(float(problem.losses(problem.model(own[0]), own[1]).mean().detach()))
    yield ALONE, outputs

    ways: dict[str, dict[str, Any]] = {
        "Robust": {"weights": "robust"},
        "Equal weights": {"weights": "equal"},
        "Worst site": {"weights": "worst"},
        "Worst excess": {"weights": "worst", "baseline": own_losses},
    }
    for name, options in ways.items():
        yield name, _fit(settings, splits, **options).model(inputs).detach()
    for site, tested in splits.rows("test").items():
        if not _eventless(others := _without(splits, site)):
            left_out[tested] = _fit(settings, others).model(inputs[tested]).detach()
    yield "Left out", left_out
    larger = {**settings, "data": {**settings["data"], "batch_size": settings["data"]["batch_size"] * len(rows)}}
    pooled = _one_agent(splits)
    yield "Pooled", _fit(larger, pooled, weights="size").model(inputs).detach()


def _eventless(splits: TableSplits) -> bool:
    """Whether these are survival data with no event. Cox's loss learns nothing from them, so all risks are equal."""
    return bool(splits.encoding.plan.event) and not splits.train.tensors[1][:, 1].any()


def _one_agent(splits: TableSplits, site: str | None = None) -> TableSplits:
    """One site's rows, or all, as a single group."""

    def own(split: str) -> TensorDataset:
        inputs, targets, groups = getattr(splits, split)[splits.rows(split)[site] if site else slice(None)]
        return TensorDataset(inputs, targets, torch.zeros_like(groups))

    train, val = own("train"), splits.val and own("val")
    encoding = replace(splits.encoding, rows={"all": len(train)}, group_keys={"all": "all"})
    return replace(splits, train=train, val=val or None, encoding=encoding, sizes={"train": encoding.rows})


def _without(splits: TableSplits, site: str) -> TableSplits:
    """The training and validation rows of all sites but one, with the groups renumbered."""
    place = splits.encoding.groups.index(site)

    def others(rows: TensorDataset) -> TensorDataset:
        inputs, targets, groups = rows[rows.tensors[2] != place]
        return TensorDataset(inputs, targets, groups - (groups > place).long())

    rows = {name: size for name, size in splits.encoding.rows.items() if name != site}
    encoding = replace(splits.encoding, rows=rows, group_keys={name: name for name in rows})
    val = splits.val and others(splits.val)
    return replace(splits, train=others(splits.train), val=val or None, encoding=encoding, sizes={"train": rows})


def _fit(settings: Settings, splits: TableSplits, **options: Any) -> Reweighting:
    """Train the recipe in this process, with `options` in place of the problem's own, and return the problem."""
    settings = {**settings, "problem": {**settings["problem"], "baseline": None, **options}}
    if not options or len(splits.encoding.rows) == 1:  # The recipe's graph may exist only for all sites.
        settings |= {"agents": None, "topology": {"name": "default"}}
    task = TableTask(settings, splits)
    L.seed_everything(settings["seed"], verbose=False)
    topology, problem = builders.topology(settings, task.list_sites()), task.module()
    kept = {key: settings["trainer"][key] for key in _FROM_THE_RECIPE}
    trainer = L.Trainer(
        strategy=builders.strategy(settings, topology), devices=1, callbacks=task.callbacks(), **kept, **_QUIET
    )
    problem.diagnose = False
    val = task.pool_evaluation().get("val") if settings.get("stop_early") else None
    trainer.fit(problem, PerAgent(lambda agent: task.training_loader(agent, len(topology))), val)
    task.refine(problem)
    return problem.eval()
