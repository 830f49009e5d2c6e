"""Comparing a resumed run with its checkpoint."""

import warnings
from typing import Any

from lightning_vrlm.checkpoints.layout import START_AFRESH
from lightning_vrlm.data.cutting import differ
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.plugin.settings import Settings
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team

# What holds for a file without these.
_UNRECORDED = {"`gossip_every_n_steps`": "1", "`compression`": "None", "`track_gradients`": "False"}


def warn_of_changes(saved: dict[str, Any], present: Settings, data: list[TrainingData], team: Team) -> None:
    """Say in what a resumed run is not the one that wrote the checkpoint. A collective."""
    earlier = _UNRECORDED | saved.get("settings", {})
    found = [f"{key} was {old}, and is {present[key]}" for key, old in earlier.items() if present.get(key, old) != old]
    if saved["shard_sizes"] != [each.sizes for each in data]:
        found.append("the shards' sizes differ, so the data has changed")
    other_data, batch_sizes = [], []
    for agent in team.placement.local:
        for each, (old_size, old_data) in zip(data, saved["agents"][agent].get("data", ()), strict=False):
            size, fingerprint = each.describe(agent)
            other_data += [agent] * differ(old_data, fingerprint)
            batch_sizes += [f"the batch size was {old_size}, and is {size}"] * (size != old_size)
    reports = team.gather((other_data, batch_sizes))
    found += sorted({change for _, report in reports for change in report})[:1]
    if agents := {agent for report, _ in reports for agent in report}:
        found.append(f"the data of {name_agents(agents)} has changed")
    if found and team.leader:
        warnings.warn(f"This run is not the checkpoint's: {'; '.join(found)}. {START_AFRESH}", stacklevel=2)
    if team.leader and not all(each.replayable for each in data):
        warnings.warn(
            "A stream or a custom sampler cannot be replayed, so it starts from its beginning. The agents resume "
            "exactly, but their batches will differ from those of an uninterrupted run.",
            stacklevel=2,
        )
