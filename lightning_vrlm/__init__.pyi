from . import optim, problems, prox
from .agents.constraints import ConstraintError
from .agents.health import DivergenceError
from .checkpoints.exporting import load_network
from .data.per_agent import PerAgent
from .finder import find_step_sizes
from .gossip.compressors import Compressor, TopK
from .graphs.topology import Topology
from .optim import (
    DMHSGD,
    DPOSG,
    DREAM,
    DSGDA,
    GTDA,
    GTSRVR,
    PRECISION,
    SCAFFOLD,
    SPIDER,
    SREDA,
    STORM,
    VRLM,
    AccMDA,
    AdaptiveVRLM,
    AltGDAm,
    DGDMax,
    Extragradient,
    LocalSGDA,
    MinimaxPPA,
    SAPDPlus,
    theory,
)
from .plugin.module import MinimaxModule
from .plugin.strategy import GossipStrategy
from .privacy.budget import Privacy
from .task import Site, Task

__version__: str

__all__ = [
    "DMHSGD",
    "DPOSG",
    "DREAM",
    "DSGDA",
    "GTDA",
    "GTSRVR",
    "PRECISION",
    "SCAFFOLD",
    "SPIDER",
    "SREDA",
    "STORM",
    "VRLM",
    "AccMDA",
    "AdaptiveVRLM",
    "AltGDAm",
    "Compressor",
    "ConstraintError",
    "DGDMax",
    "DivergenceError",
    "Extragradient",
    "GossipStrategy",
    "LocalSGDA",
    "MinimaxModule",
    "MinimaxPPA",
    "PerAgent",
    "Privacy",
    "SAPDPlus",
    "Site",
    "Task",
    "TopK",
    "Topology",
    "find_step_sizes",
    "load_network",
    "optim",
    "problems",
    "prox",
    "theory",
]
