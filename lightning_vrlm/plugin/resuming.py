"""Comparing a resumed run with its checkpoint."""

from typing import Any, NamedTuple

from lightning_vrlm.data.cutting import differ
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.plugin.settings import Settings
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team


class Changes(NamedTuple):
    """The ways in which a resumed run differs from the run that wrote its checkpoint, as phrases for a message."""

    settings: list[str]
    data: list[str]


def find_changes(saved: dict[str, Any], present: Settings, data: list[TrainingData], team: Team) -> Changes:
    """Compare the settings and every agent's data with the checkpoint's. A collective."""
    earlier = saved["settings"]
    found = [f"{key} was {old}, and is {present[key]}" for key, old in earlier.items() if present.get(key, old) != old]
    other_data, batch_sizes = [], []
    for agent in team.placement.local:
        for each, (old_size, old_data) in zip(data, saved["agents"][agent]["data"], strict=False):
            size, fingerprint = each.describe(agent)
            if differ(old_data, fingerprint):
                other_data.append(agent)
            if size != old_size:
                batch_sizes.append(f"the batch size was {old_size}, and is {size}")
    reports = team.gather((other_data, batch_sizes))
    found += sorted({change for _, report in reports for change in report})[:1]
    of_data = []
    if saved["shard_sizes"] != [each.sizes for each in data]:
        of_data.append("the shards' sizes differ")
    if agents := {agent for report, _ in reports for agent in report}:
        of_data.append(f"the data of {name_agents(agents)} has changed")
    return Changes(found, of_data)
