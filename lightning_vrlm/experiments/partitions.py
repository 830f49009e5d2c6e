"""Ways to divide a training set among agents.

Each returns one int64 tensor of sample indices per agent. The shards are disjoint, cover every sample, are never
empty, and are in random order inside. They depend on the arguments alone, and leave the global generators untouched.
"""

import math

import numpy as np
import torch
from torch import Tensor


def iid(labels: Tensor, agents: int, seed: int) -> list[Tensor]:
    """Random shards, whose sizes differ by at most one."""
    _check(labels, agents)
    rng = np.random.default_rng(seed)
    return _shuffled(np.array_split(rng.permutation(len(labels)), agents), rng)


def by_label(labels: Tensor, agents: int, seed: int) -> list[Tensor]:
    """Sort by label and cut evenly, so that each agent sees as few classes as possible."""
    _check(labels, agents)
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(labels))
    order = order[np.argsort(np.asarray(labels)[order], kind="stable")]
    return _shuffled(np.array_split(order, agents), rng)


def dirichlet(labels: Tensor, agents: int, seed: int, alpha: float = 0.5) -> list[Tensor]:
    """Divide each class in proportions drawn from Dirichlet(`alpha`). A smaller `alpha` is more heterogeneous.

    An agent that draws nothing takes one sample from the largest shard.
    """
    _check(labels, agents)
    if not 0 < alpha < math.inf:
        raise ValueError(f"The Dirichlet partition's alpha must be positive and finite, not {alpha}.")
    rng = np.random.default_rng(seed)
    values = np.asarray(labels)
    shards: list[list[int]] = [[] for _ in range(agents)]
    for label in np.unique(values):
        members = rng.permutation(np.flatnonzero(values == label))
        ends = np.cumsum(rng.dirichlet(np.full(agents, alpha))) * len(members)
        # A random offset rounds without favouring the first or the last agent.
        cuts = (ends[:-1] + rng.random()).astype(int)
        for shard, part in zip(shards, np.split(members, cuts), strict=True):
            shard.extend(part.tolist())
    for shard in shards:
        if not shard:
            shard.append(max(shards, key=len).pop())
    return _shuffled([np.array(shard) for shard in shards], rng)


def _check(labels: Tensor, agents: int) -> None:
    if agents < 1:
        raise ValueError(f"A partition needs at least one agent, not {agents}.")
    if agents > len(labels):
        raise ValueError(
            f"Cannot divide {len(labels):,} samples among {agents:,} agents: each needs at least one. "
            "Use fewer agents or a larger data set."
        )


def _shuffled(shards: list[np.ndarray], rng: np.random.Generator) -> list[Tensor]:
    return [torch.from_numpy(rng.permutation(shard).astype(np.int64)) for shard in shards]
