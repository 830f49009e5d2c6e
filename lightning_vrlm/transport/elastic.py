"""Meeting again after torchrun has restarted the workers."""

import os
import time
import uuid
from datetime import timedelta

import torch.distributed as dist


def shares_torchrun_store() -> bool:
    """Whether the workers meet in torchrun's own store, which outlives their restarts."""
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def fresh_store(rank: int, processes: int, timeout: timedelta) -> "dist.Store":
    """A part of torchrun's store that no earlier attempt has used.

    The store outlives a restart, so new workers would read the dead ones' addresses and fail to connect. The count of
    restarts cannot name the part, because nodes can disagree on it. So the leader makes up a name, and hands it to
    each process in answer to a token that is new too.
    """
    store = dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=timeout)
    name = uuid.uuid4().hex
    if rank > 0:
        store.set(f"gossip/token/{rank}", name)
        name = store.get(f"gossip/answer/{name}").decode()
        store.set(f"gossip/{name}/heard/{rank}", "")
    else:
        deadline = time.monotonic() + timeout.total_seconds()
        for other in range(1, processes):
            while not store.check([f"gossip/{name}/heard/{other}"]):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"Process {other} did not start within {timeout}. Check its node's output.")
                store.set(f"gossip/answer/{store.get(f'gossip/token/{other}').decode()}", name)
                time.sleep(0.01)
    return dist.PrefixStore(f"gossip/{name}", store)
