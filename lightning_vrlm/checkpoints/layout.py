"""The checkpoint formats, their versions, and dividing a checkpoint among processes.

A checkpoint is a Lightning file that loads with `weights_only=True`, and whose `state_dict` is the agents' average.
Every later release reads both versions below. Where an earlier release lacks a key, `migrations` fills it in.

Version 1: a single file
========================

Beside Lightning's own keys, the file holds the section `"gossip"`:

- `version`: 1.
- `method`: The method's label, such as `VRLM-STORM (mix_dual)` or `gossip with Adam`.
- `num_agents`: The number of agents, m.
- `settings`: If present, the graph's digest and the method's settings, as text.
- `columns`: The names of the primal and then the dual parameters, in their order within x and y. None for an ordinary
  module.
- `columns_changed`: If true, hooks have changed what is trainable, and a resume takes that from `columns`.
- `seed`: The seed of all shards, batch orders and random draws, which follow from it, the agent and the position.
- `positions`: The mini-batches that each agent has drawn, per training loader.
- `places`: If present, for each training loader the position at which the epoch began, and the positions of the batches
  that were read ahead.
- `first_step`: If present, the step at which this `fit` began, from which the step size decays.
- `shard_sizes`: Every agent's number of examples, per training loader.
- `origins`: With compression, the vectors at which the public copies start.
- `graph`: If present, the graph's `name`, and for a fixed one its `edges` and `weights`.
- `batch_norm`: If present, whether the statistics are `pooled` or `frozen`, and their values at the `start`.
- `counters`: The `samples`, `messages` and `bytes` so far.
- `privacy`: Under DP, the `budget`, the `ledger`'s folder and what has been spent.
- `agents`: A dict from each agent's number to its state.

An agent of a `MinimaxModule` holds:

- `step`, and `began` if present, which is the step at which the estimates last restarted.
- `buffers`: Its buffers by name.
- `obstacle`: If present, why the objective cannot be batched, `""` if it can, or None.
- `private`: With personal (unshared) groups, those parameters and their buffers by name. It is unrelated to DP.
- `state`: The method's flat vectors. For VRLM these are `x`, `y`, `previous_x`, `previous_y`, `estimate_x`,
  `estimate_y`, `tracker` and `multiplier`, which is (L√m/2)Λ times its group's `multiplier_unit`. `AdaptiveVRLM` has
  `x`, `y`, `momentum`, `squares` and `dual_<group>_*`. As its graph and options need, it adds `correction_x` and
  `correction_y`, which are the trackers less the agent's own gradients, `catch_up`, `round_*`, and the estimates with
  their previous points. Where a file has a whole `tracker`, the corrections are formed from it.

An agent of an ordinary module holds `tensors` (its parameters and buffers), `optimizers`, `schedulers`, `steps` by
optimizer, `trackers` if present, and `gradients` if it was saved part-way through an accumulation.

An agent of either kind may also hold:

- `data`: For each training loader, the batch size and a checksum of 16 examples.
- `marks`: Where a stream or a custom sampler stood, with a stateful loader's own `state`.
- `copies`: With compression, for each exchanged tensor, the public copy by receiver, or under −1 if all receivers get
  the same.
- `paid`: Under DP, the number of steps in its ledger.

Version 2: per-site checkpoints
===============================

Each process writes a part, which `per_site` names. A part is like a single file, but has only that process's `agents`,
and the `token` that all parts of one save share. `vrlm-site` adds `consortium`: the `site`, the `sites` in the agents'
order, the `run`'s id, the `terms` of the first meeting and the `attendance`. In the head, which is the file with the
average, `"gossip"` holds only `version` and `private`, which says whether there are personal values.

Outside the section
===================

A method keeps a few numbers for each group, such as `moved` and `multiplier_unit`, in the optimizer's `state` under the
group's first parameter. Where a file has them in the group itself, they are read from there.

The epoch loop's entry under `"loops"` gains a `"gossip"` key too, which records how far the current step had got and
the metrics that callbacks monitor. A ready problem with a user's own loss adds `loss_level`.

A checkpoint saved with `save_weights_only=True` has no agents, and cannot be resumed.
"""

import re
import shlex
from collections.abc import Sequence
from typing import Any

from lightning_vrlm.transport.placement import Placement

Checkpoint = dict[str, Any]
KEY = "gossip"
SINGLE_FILE = 1
VERSION = 2  # The newest version, which is that of per-site checkpoints.
START_AFRESH = (
    "To start afresh from the averaged weights instead, run "
    "`module.load_state_dict(torch.load(path, map_location='cpu', weights_only=True)['state_dict'])` and fit without "
    "`ckpt_path`; in a recipe, pass `init_from=` in place of `ckpt_path=`."
)


def as_argument(path: Any) -> str:
    """`ckpt_path=...`, quoted where Hydra or a shell would read more into it."""
    if re.fullmatch(r"[\w./-]+", str(path), re.ASCII):
        return f"ckpt_path={path}"
    escaped = str(path).replace('"', '\\"').replace("${", "\\${")
    return shlex.quote(f'ckpt_path="{escaped}"')


def other_method(saved: str, wanted: str) -> ValueError:
    """The error for a checkpoint that another method has trained."""
    return ValueError(
        f"The checkpoint was trained by {saved}, but this run uses {wanted}. "
        f"Resume with the same method. {START_AFRESH}"
    )


def keep_only_personal(checkpoint: dict[str, Any]) -> None:
    """Drop the agents' state, apart from their personal parameters, which evaluation on their own data needs."""
    saved = checkpoint.pop(KEY, None)
    if not saved or saved["version"] > VERSION or "private" not in next(iter(saved["agents"].values())):
        return
    checkpoint[KEY] = {**saved, "agents": {agent: state["private"] for agent, state in saved["agents"].items()}}


def require_known(checkpoint: dict[str, Any]) -> None:
    """Refuse a checkpoint whose format is newer than this release knows."""
    if (version := checkpoint.get(KEY, {}).get("version", 0)) > VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, but this lightning-vrlm reads up to {VERSION}. "
            f"Upgrade it. {START_AFRESH}"
        )


def divide(checkpoint: dict[str, Any], placement: Placement, ranks: Sequence[int]) -> list[dict[str, Any]]:
    """For each of these processes, a copy of a loaded checkpoint that holds its own agents' state and no other."""
    saved = checkpoint.get(KEY)
    if saved is None:
        return [checkpoint] * len(ranks)
    require_known(checkpoint)
    if saved["num_agents"] != placement.agents:
        raise ValueError(
            f"The checkpoint holds {saved['num_agents']} agents, but this run has {placement.agents}. "
            f"Resume with `agents={saved['num_agents']}`. {START_AFRESH}"
        )
    return [
        {**checkpoint, KEY: {**saved, "agents": {agent: saved["agents"][agent] for agent in placement.hosted_by(rank)}}}
        for rank in ranks
    ]
