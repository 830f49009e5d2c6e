"""The optimization methods, and the provisional interface for writing another.

Every method is a `torch.optim.Optimizer` that a `MinimaxModule` returns from `configure_optimizers`. Start with
`AdaptiveVRLM`. `Method` describes the common arguments, the notation of the equations, and how to add a method.
Nothing in this package knows of Lightning or of processes.
"""

from lightning_vrlm.gossip.mixing import Gossip, Transposed
from lightning_vrlm.optim import theory
from lightning_vrlm.optim.acc_mda import AccMDA
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.optim.alt_gdam import AltGDAm
from lightning_vrlm.optim.d_gdmax import DGDMax
from lightning_vrlm.optim.dm_hsgd import DMHSGD
from lightning_vrlm.optim.dposg import DPOSG
from lightning_vrlm.optim.dream import DREAM
from lightning_vrlm.optim.dsgda import DSGDA
from lightning_vrlm.optim.estimators import SPIDER, STORM, Estimator, LooplessSPIDER, VarianceReduced
from lightning_vrlm.optim.extragradient import Extragradient
from lightning_vrlm.optim.gt_da import GTDA
from lightning_vrlm.optim.gt_srvr import GTSRVR
from lightning_vrlm.optim.local_sgda import LocalSGDA
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.minimax_ppa import MinimaxPPA
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.precision import PRECISION
from lightning_vrlm.optim.sapd_plus import SAPDPlus
from lightning_vrlm.optim.scaffold import SCAFFOLD
from lightning_vrlm.optim.sreda import SREDA
from lightning_vrlm.optim.state import LikeX, LikeY, State
from lightning_vrlm.optim.vrlm import VRLM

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
    "DGDMax",
    "Estimator",
    "Extragradient",
    "Gossip",
    "LikeX",
    "LikeY",
    "LocalSGDA",
    "LooplessSPIDER",
    "Method",
    "MinimaxPPA",
    "Oracle",
    "Pair",
    "SAPDPlus",
    "State",
    "Transposed",
    "VarianceReduced",
    "theory",
]
