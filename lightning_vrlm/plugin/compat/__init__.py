"""Every use of a private Lightning name, one file per concern.

Lightning's loops assume that all processes hold one model and take equally many batches. The subclasses here lift
that, and call the strategy's `current_fit` where gossip has work to do. `adapt` puts them on one Trainer's own objects,
so nothing is patched globally. tests/plugin/test_compat.py pins each name.
"""

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import Strategy

from lightning_vrlm.plugin.compat import evaluating, fitting, signals


def adapt(trainer: Trainer) -> None:
    """Give this Trainer's loops and connectors their subclasses, and keep it from adding a `DistributedSampler`."""
    trainer._accelerator_connector.use_distributed_sampler = False
    for concern in (fitting, evaluating, signals):
        concern.adapt(trainer)


def replace_strategy(trainer: Trainer, strategy: Strategy) -> None:
    trainer._accelerator_connector.strategy = strategy
