"""Ready `MinimaxModule`s that train any model on its worst groups or samples, or under a fairness constraint."""

from lightning_vrlm.problems.constrained import FairnessConstrained
from lightning_vrlm.problems.groups import FairClassification, GroupDRO
from lightning_vrlm.problems.indexed import Indexed
from lightning_vrlm.problems.samples import CVaR, SparseDRO

__all__ = ["CVaR", "FairClassification", "FairnessConstrained", "GroupDRO", "Indexed", "SparseDRO"]
