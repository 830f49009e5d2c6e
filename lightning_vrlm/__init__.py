"""Decentralized minimax training for PyTorch Lightning."""

from lightning_vrlm import problems, prox
from lightning_vrlm.agents.constraints import ConstraintError
from lightning_vrlm.agents.health import DivergenceError
from lightning_vrlm.checkpoints.exporting import load_network
from lightning_vrlm.data.per_agent import PerAgent
from lightning_vrlm.finder import find_step_sizes
from lightning_vrlm.gossip.compressors import Compressor, TopK
from lightning_vrlm.graphs.topology import Topology
from lightning_vrlm.optim import (
    DMHSGD,
    DPOSG,
    DREAM,
    DSGDA,
    GTDA,
    GTSRVR,
    PRECISION,
    SPIDER,
    SREDA,
    STORM,
    VRLM,
    AccMDA,
    AdaptiveVRLM,
    DGDMax,
    SAPDPlus,
    theory,
)
from lightning_vrlm.plugin.module import MinimaxModule
from lightning_vrlm.plugin.strategy import GossipStrategy
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.runs.task import Site, Task

__all__ = [
    "DMHSGD",
    "DPOSG",
    "DREAM",
    "DSGDA",
    "GTDA",
    "GTSRVR",
    "PRECISION",
    "SPIDER",
    "SREDA",
    "STORM",
    "VRLM",
    "AccMDA",
    "AdaptiveVRLM",
    "Compressor",
    "ConstraintError",
    "DGDMax",
    "DivergenceError",
    "GossipStrategy",
    "MinimaxModule",
    "PerAgent",
    "Privacy",
    "SAPDPlus",
    "Site",
    "Task",
    "TopK",
    "Topology",
    "find_step_sizes",
    "load_network",
    "problems",
    "prox",
    "theory",
]
