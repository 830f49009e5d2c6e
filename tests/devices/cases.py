"""Small runs that between them use every method, ready problem, link option and kind of module."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import nn
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, PerAgent, Privacy, problems, prox
from lightning_vrlm.consortium.cox import cox_loss
from tests.support.training import FOR_ONE_AGENT, METHODS, Fair, Ordinary, blobs, loader


@dataclass
class Case:
    """`agents` of 1 run under a plain Trainer. A case that is `random` draws differently in each run."""

    module: Callable
    data: Callable = loader
    agents: int = 4
    gossip: dict = field(default_factory=dict)
    callbacks: Callable = list
    trainer: dict = field(default_factory=dict)
    steps: int = 6
    random: bool = False


def steady(kind, *args):
    module = kind(*args)
    module.net[3] = nn.Identity()  # Each device has a generator of its own for dropout.
    return module


def network(outputs=3, middle=nn.Tanh):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), middle(), nn.Linear(8, outputs))


def normed(outputs=3):
    return network(outputs, partial(nn.LayerNorm, 8))


def deep(kind):
    module = kind()
    module.net = nn.Sequential(*(part for _ in range(2) for part in (nn.Linear(5, 5), nn.BatchNorm1d(5))), normed())
    return module


def two_classes():
    inputs, labels = blobs().tensors
    return DataLoader(TensorDataset(inputs, (labels > 0).long(), torch.arange(len(labels)) % 2), 8, shuffle=True)


def survival():
    inputs, labels = blobs().tensors
    targets = torch.stack([inputs[:, 0].abs(), inputs[:, 1] > 0, torch.zeros(len(labels))], 1)
    return DataLoader(TensorDataset(inputs, targets, labels), 8, shuffle=True)


def by_label():
    rows = blobs(120).tensors
    return PerAgent(lambda agent: DataLoader(TensorDataset(*(each[agent % 3 :: 3] for each in rows)), 4, shuffle=True))


class Personal(Fair):
    def configure_optimizers(self):
        groups = [{"params": self.net[:4].parameters()}, {"params": self.net[4].parameters(), "shared": False}]
        return AdaptiveVRLM(groups, [self.y], primal_prox=prox.Box(-torch.ones(1), 1), dual_prox=prox.Simplex())


class Watchful(Ordinary):
    """It has what most modules have: synced logs, a torchmetric, a hook, a buffer and a layer that it never uses."""

    def __init__(self):
        super().__init__()
        self.spare, self.accuracy = nn.Linear(2, 2), torchmetrics.Accuracy("multiclass", num_classes=3)
        self.register_buffer("seen", torch.zeros(5))

    def training_step(self, batch):
        self.seen += batch[0].mean(0)
        self.log("loss", loss := super().training_step(batch), sync_dist=True, on_epoch=True)
        return loss

    def on_train_batch_start(self, *_):
        self.seen *= 0.9

    def validation_step(self, batch, batch_idx):
        self.accuracy.update(self.net(batch[0]), batch[1])
        self.log("accuracy", self.accuracy)


class TwoOptimizers(Ordinary):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(F.cross_entropy(self.net(batch[0]), batch[1]))
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.SGD(part.parameters(), 0.05, 0.9) for part in (self.net[:2], self.net[2:])]


def private(kind):
    module = kind()
    module.net = normed()
    return module


PROBLEMS = {
    "SparseDRO": (partial(problems.SparseDRO, num_samples=110), 3, loader),
    "CVaR": (partial(problems.CVaR, num_samples=110, alpha=0.3), 3, loader),
    "FairClassification": (partial(problems.FairClassification, num_groups=3, l1=1e-3), 3, loader),
    "a class with no samples": (partial(problems.FairClassification, num_groups=4), 4, loader),
    "GroupDRO by agent": (partial(problems.GroupDRO, num_groups=4, group="agent"), 3, loader),
    "robust weights on one logit": (partial(problems.GroupDRO, num_groups=2, weights="robust"), 1, two_classes),
    "weights by size": (partial(problems.GroupDRO, num_groups=2, weights="size"), 2, two_classes),
    "FairnessConstrained": (
        partial(problems.FairnessConstrained, num_groups=2, constraint="equalized_odds", bound=0.9),
        2,
        two_classes,
    ),
}
LINKS = {
    **{code: {"compression": code} for code in ("bf16", "int8", "int4", "sign", "topk:0.1")},
    "local steps": {"gossip_every_n_steps": 2},
    "int4 and local steps": {"gossip_every_n_steps": 2, "compression": "int4"},
    "two rounds": {"gossip_rounds": 2},
    "lost links": {"link_loss": 0.3},
    "one_peer": {"topology": "one_peer", "compression": "int8"},
    "complete": {"topology": "complete"},
}
KINDS = {"minimax": partial(Fair, "adaptive"), "ordinary": Ordinary}
AVERAGING = {
    "EMA": lambda: [WeightAveraging(avg_fn=get_ema_avg_fn(0.5))],
    "SWA": lambda: [StochasticWeightAveraging(0.01, swa_epoch_start=1, annealing_epochs=1)],
}
_EPOCHS = {"max_steps": -1, "max_epochs": 3, "limit_train_batches": 2}
_PRIVACY = {"privacy": Privacy(8, 1e-5, noise_multiplier=2)}


def _problem(name, model, **options):
    kind, outputs, data = PROBLEMS[name]
    return Case(lambda: kind(model(outputs)), data, **options)


CASES = {
    **{name: Case(partial(steady, Fair, name)) for name in METHODS},
    **{name: Case(partial(steady, Fair, name), agents=1) for name in FOR_ONE_AGENT},
    **{f"{name} on a perceptron": _problem(name, network) for name in PROBLEMS},
    **{name: _problem(name, normed) for name in PROBLEMS},
    **{f"{name} alone": _problem(name, normed, agents=1) for name in PROBLEMS if "agent" not in name},
    "Cox": Case(lambda: problems.GroupDRO(normed(1), num_groups=3, loss=cox_loss), survival, agents=1),
    **{
        f"{kind} with {link}": Case(partial(deep, make), gossip=options)
        for kind, make in KINDS.items()
        for link, options in LINKS.items()
    },
    **{
        f"{kind} with {name}": Case(partial(steady, make), callbacks=callbacks, trainer=_EPOCHS)
        for kind, make in KINDS.items()
        for name, callbacks in AVERAGING.items()
    },
    **{f"{kind} with pooled BatchNorm": Case(partial(deep, make), by_label) for kind, make in KINDS.items()},
    **{f"private {kind}": Case(partial(private, make), gossip=_PRIVACY, random=True) for kind, make in KINDS.items()},
    "private groups": _problem("FairClassification", normed, gossip=_PRIVACY, random=True),
    "the probe": _problem("FairClassification", normed, steps=22),
    "the probe alone": _problem("FairClassification", normed, steps=22, agents=1),
    "a ring of 9": _problem("FairClassification", normed, agents=9),
    "accumulation and clipping": _problem(
        "FairClassification", normed, trainer={"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}
    ),
    "unshared": Case(partial(steady, Personal)),
    "unshared alone": Case(partial(steady, Personal), agents=1),
    "ordinary with logs and hooks": Case(partial(steady, Watchful)),
    "ordinary with two optimizers": Case(partial(steady, TwoOptimizers), steps=12),
    "ordinary on 2 agents": Case(partial(steady, Watchful), agents=2),
}
