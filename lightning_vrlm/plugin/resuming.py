"""Comparing a resumed run with its checkpoint."""

from typing import Any, NamedTuple

from lightning_vrlm.data.cutting import differ
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.plugin.settings import Settings
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team


class Changes(NamedTuple):
    """In what a resumed run is not the one that wrote the checkpoint, in words."""

    settings: list[str]
    data: list[str]


def find_changes(saved: dict[str, Any], present: Settings, data: list[TrainingData], team: Team) -> Changes:
    """A collective."""
    earlier = saved["settings"]
    found = [f"{key} was {old}, and is {present[key]}" for key, old in earlier.items() if present.get(key, old) != old]
    other_data, batch_sizes = [], []
    for agent in team.placement.local:
        for each, (old_size, old_data) in zip(data, saved["agents"][agent]["data"], strict=False):
            size, fingerprint = each.describe(agent)
            other_data += [agent] * differ(old_data, fingerprint)
            batch_sizes += [f"the batch size was {old_size}, and is {size}"] * (size != old_size)
    reports = team.gather((other_data, batch_sizes))
    found += sorted({change for _, report in reports for change in report})[:1]
    of_data = ["the shards' sizes differ"] * (saved["shard_sizes"] != [each.sizes for each in data])
    if agents := {agent for report, _ in reports for agent in report}:
        of_data.append(f"the data of {name_agents(agents)} has changed")
    return Changes(found, of_data)
