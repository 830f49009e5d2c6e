"""Agents and their data, with no Trainer."""

from lightning_vrlm import Topology
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.results import named_scalars
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.randomness import CPU
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team


def alone(agents):
    return Team(Placement(agents), CPU)


def started(module, method, objective, agents=8, batched=None):
    """`objective(module, agent, batch)` is what a MinimaxModule's would return."""
    made = MinimaxAgents(module, alone(agents), Gossip(Topology.named("ring", agents)))
    made.take(method)
    made.start(lambda agent, draw: named_scalars(objective(module, agent, draw.batch), {}, agent), batched)
    return made


def train(agents, loader, steps):
    data = TrainingData(loader, agents.team, seed=0, position=0)
    agents.batch_norms.pooled = False  # A fit decides that.
    return [agents.step(Batches(data, [data.draw()]), 0, done) for done in range(steps)]
