"""A quiet Trainer, and small modules that exercise what makes resuming hard."""

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import (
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
    GossipStrategy,
    LocalSGDA,
    MinimaxModule,
    MinimaxPPA,
    SAPDPlus,
    prox,
)
from lightning_vrlm.optim import LooplessSPIDER

METHODS = {
    "vrlm_storm": lambda *sides, **rest: VRLM(*sides, estimator=STORM(0.2, 3), lr_lagrange=0.05, **rest),
    "vrlm_spider": lambda *sides, **rest: VRLM(*sides, estimator=SPIDER(5), mix_dual=True, **rest),
    "dposg": DPOSG,
    "dm_hsgd": lambda *sides, **rest: DMHSGD(*sides, estimator=STORM(0.2, None), **rest),
    "gt_srvr": lambda *sides, **rest: GTSRVR(*sides, estimator=SPIDER(5, 2), **rest),
    "momentum": lambda *sides, **rest: VRLM(*sides, estimator=STORM(0.2), mix_dual=True, momentum=0.9, **rest),
    "adaptive": lambda *sides, lr_primal, lr_dual, **rest: AdaptiveVRLM(*sides, weight_decay=0.1, **rest),
    "gt_da": lambda *sides, **rest: GTDA(*sides, ascent_steps=1, batches=2, **rest),
    "d_gdmax": lambda *sides, **rest: DGDMax(*sides, ascent_steps=1, batches=1, **rest),
    "dream": lambda *sides, **rest: DREAM(*sides, estimator=LooplessSPIDER(0.3, 2), **rest),
    "precision": lambda *sides, **rest: PRECISION(*sides, estimator=SPIDER(5, 2), **rest),
    "dsgda": DSGDA,
    "local_sgda": lambda *sides, **rest: LocalSGDA(*sides, proximal=0.1, **rest),
    "scaffold": SCAFFOLD,
    "extragradient": Extragradient,
}
FOR_ONE_AGENT = {
    "acc_mda": AccMDA,
    "alt_gdam": AltGDAm,
    "minimax_ppa": MinimaxPPA,
    "sreda": lambda *sides, **rest: SREDA(*sides, period=2, **rest),
    "sapd_plus": lambda *sides, **rest: SAPDPlus(*sides, inner_steps=4, **rest),
}


def trainer(agents=4, devices=1, topology="ring", gossip=None, **options):
    defaults = {
        "accelerator": "cpu",
        "precision": "64-true",
        "logger": False,
        "enable_checkpointing": any(
            isinstance(c, L.pytorch.callbacks.Checkpoint) for c in options.get("callbacks", [])
        ),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    strategy = GossipStrategy(topology, agents, **(gossip or {}))
    return L.Trainer(**{"strategy": strategy, "devices": devices, **defaults, **options})


def blobs(samples=110, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(samples) % 3
    return TensorDataset(torch.randn(samples, 5, generator=generator) + 2 * F.one_hot(labels, 5), labels)


def loader(samples=110, batch_size=4, shuffle=True, **options):
    return DataLoader(blobs(samples), batch_size, shuffle=shuffle, **options)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, 3))


class Evaluated(L.LightningModule):
    def forward(self, inputs):
        return self.net(inputs)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.cross_entropy(self.net(batch[0]), batch[1]))

    def predict_step(self, batch):
        return self.net(batch[0])


class Fair(Evaluated, MinimaxModule):
    def __init__(self, method="vrlm_storm", scheduler=None, lr=0.05):
        super().__init__()
        self.net, self.y = network(), nn.Parameter(torch.full((3,), 1 / 3))
        self.method, self.scheduler, self.lr = method, scheduler, lr

    def objective(self, batch):
        inputs, labels = batch
        losses = F.cross_entropy(self.net(inputs), labels, reduction="none")
        return {"objective": 3 * (self.y[labels] * losses).mean() - self.y.square().sum(), "loss": losses.mean()}

    def configure_optimizers(self):
        steps = {"lr_primal": self.lr, "lr_dual": 0.02, "primal_prox": prox.L1(1e-3), "dual_prox": prox.Simplex()}
        method = (METHODS | FOR_ONE_AGENT)[self.method](self.net.parameters(), [self.y], **steps)
        return scheduled(method, self.scheduler)


class Ordinary(Evaluated):
    def __init__(self, scheduler=None):
        super().__init__()
        self.net, self.scheduler = network(), scheduler

    def training_step(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return scheduled(torch.optim.Adam(self.parameters(), 0.02), self.scheduler)


def scheduled(optimizer, kind):
    if kind is None:
        return optimizer
    if kind == "plateau":
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.9, factor=0.5)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": "val_loss"}}
    return [optimizer], [{"scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9), "interval": kind}]


class Trace(L.Callback):
    """Every agent's parameters after each step."""

    def __init__(self):
        self.steps = []

    def on_train_batch_end(self, trainer, *args):
        self.steps.append(trainer.strategy.gather_parameters())


def distance(one, other):
    assert one.keys() == other.keys()
    return max(float((one[name].double() - other[name].double()).abs().max()) for name in one)
