"""Several machines with no shared disk, and what travels between processes."""

import os
import shutil
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import lightning as L
import pytest
import torch
import torch.distributed as dist

from benchmarks import namespaces
from lightning_vrlm.transport.placement import Placement
from tests.support import node_run
from tests.support.processes import Command, on_processes, rank
from tests.support.training import Fair, Ordinary, blobs, distance, loader, trainer


def run_nodes(nodes, steps):
    """Each node has its own folder mounted at one path, which hides the other nodes' folders and the whole data."""
    root = Path.cwd()
    with namespaces.hosts(nodes) as hosts, ExitStack() as stack:
        processes = []
        for node, host in enumerate(hosts):
            folder = root / f"node{node}"
            folder.mkdir(exist_ok=True)
            for stale in folder.glob("*.pt"):
                stale.unlink()
            for agent in Placement(node_run.AGENTS, nodes, node).local:
                shutil.copy(f"agent{agent}.pt", folder)
            isolate = [*host.prefix, "sh", "-c", f'mount --bind {folder} {root} && cd {root} && exec "$@"', "sh"]
            layout = f"--nnodes={nodes} --node-rank={node} --master-addr={hosts[0].address} --master-port=29500"
            arguments = "-m", "torch.distributed.run", *layout.split(), "-m", "tests.support.node_run", steps
            environment = {"GLOO_SOCKET_IFNAME": namespaces.INTERFACE, "OMP_NUM_THREADS": "1"}
            processes.append(stack.enter_context(Command(*arguments, prefix=isolate, env=environment)))
        for process in processes:
            assert process.wait(200) == 0, "".join(each.log.read_text() for each in processes)
    return [torch.load(f"node{node}/final.pt") for node in range(nodes)]


@pytest.mark.long
@pytest.mark.timeout(500)
def test_two_nodes_then_a_resume_on_three_match_one_process():
    if not namespaces.available():
        pytest.skip("needs root and iproute2, to make network namespaces")
    for agent in range(node_run.AGENTS):
        torch.save(blobs(9 + 3 * agent, agent).tensors, f"agent{agent}.pt")
    expected = {}
    for steps in (12, 24):
        shutil.rmtree("out", ignore_errors=True)
        expected[steps] = node_run.train(steps, 1)

    for result in run_nodes(2, 12):
        assert distance(result, expected[12]) < 1e-10
    assert os.path.exists("node0/out/last.ckpt") and not os.path.exists("node1/out")
    # Only a run that really resumes can carry this mark to its end.
    checkpoint = torch.load("node0/out/last.ckpt", weights_only=True)
    checkpoint["gossip"]["counters"]["messages"] += 10**6
    torch.save(checkpoint, "node0/out/last.ckpt")
    for result in run_nodes(3, 24):
        assert distance(result, expected[24]) < 1e-10
    assert torch.load("node0/out/last.ckpt", weights_only=True)["gossip"]["counters"]["messages"] == 10**6 + 24 * 10


class CountCalls(L.Callback):
    """Counts the calls on every process group from one step's start to the next."""

    NAMES = "allreduce", "allgather", "broadcast", "barrier", "gather", "scatter", "reduce", "send", "recv"

    def __init__(self, stack):
        self.steps, self.peers = [Counter()], set()
        for name in self.NAMES:
            stack.enter_context(mock.patch.object(dist.ProcessGroup, name, self.counting(name)))

    def counting(self, name):
        original = getattr(dist.ProcessGroup, name)

        def call(group, *args, **kwargs):
            self.steps[-1][name] += 1
            self.peers |= {args[1]} if name == "send" else set()
            return original(group, *args, **kwargs)

        return call

    def on_train_batch_start(self, *args):
        self.steps.append(Counter())


def count_calls():
    results = []
    for module, agents in ((Fair("vrlm_spider"), 8), (Ordinary(), 4)):
        with ExitStack() as stack:
            calls = CountCalls(stack)
            trainer(agents, 4, max_steps=25, callbacks=[calls]).fit(module, loader())
        results.append((calls.steps, sorted((peer - rank()) % 4 for peer in calls.peers)))
    return results


def test_a_step_is_one_message_per_neighbour_or_two_for_an_ordinary_module_and_no_collective():
    for results in on_processes(4, count_calls):
        for (steps, neighbours), messages in zip(results, (2, 4), strict=True):
            assert neighbours == [1, 3]
            # Step 20 ends with the regular poll, and step 21 begins with the review of BatchNorm's statistics.
            assert [step for step in range(2, 25) if steps[step] != {"send": messages, "recv": messages}] == [20, 21]
