"""Faults of a peer have types, and Lightning's collectives go through the transport."""

import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from lightning_vrlm.transport.errors import PeerError, PeerFailedError, PeerLostError, PeerTimeoutError
from tests.support.processes import on_processes, rank
from tests.support.training import Fair, loader, trainer


def started():
    fit = trainer(2, 2, max_steps=1)
    fit.fit(Fair(), loader(24))
    return fit.strategy


def collectives():
    strategy, own = started(), torch.tensor([1.0 + 2 * rank()])
    reduced = [float(strategy.reduce(own.clone(), reduce_op=op)) for op in ("mean", "max", None, dist.ReduceOp.MIN)]
    with pytest.raises(ValueError, match="no rows") as caught, strategy.team.together():
        if rank():
            raise ValueError("no rows")
    cause = caught.value.__cause__
    return reduced, strategy.all_gather(own).tolist(), isinstance(cause, PeerFailedError) and cause.ranks


def test_collectives_and_relayed_errors():
    assert on_processes(2, collectives) == [([2, 3, 4, 1], [[1], [3]], found) for found in ((1,), False)]


def faults():
    team = started().team
    hasty = team.transport.for_gossip(timedelta(seconds=2))
    if rank():
        time.sleep(4)
        return dist.destroy_process_group()
    with pytest.raises(PeerTimeoutError, match="gossip_timeout") as silent:
        hasty.exchange({}, {1: torch.zeros(1)})
    with pytest.raises(PeerLostError, match=r"process 1 \(agent 1\)") as lost:
        team.barrier()
    return silent.value.ranks, lost.value.ranks


def local_fault():
    with pytest.raises(RuntimeError) as caught:
        started().team.transport.all_reduce_(torch.zeros(2, dtype=torch.uint16))  # Gloo has no sum for this type.
    return type(caught.value)


def test_a_local_error_is_not_blamed_on_a_peer():
    assert not any(issubclass(kind, PeerError) for kind in on_processes(2, local_fault))


def test_a_silent_peer_and_a_lost_one_are_told_apart():
    assert on_processes(2, faults)[0] == ((1,), (1,))
