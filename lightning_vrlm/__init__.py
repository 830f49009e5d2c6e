"""Decentralized minimax training for PyTorch Lightning.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that a command which trains nothing
does not wait for Lightning.
"""

from typing import Any

import lazy_loader
import wrapt

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _gossip() -> Any:
    return __getattr__("GossipStrategy")()


@wrapt.when_imported("lightning.pytorch.strategies")
def _register(strategies: Any) -> None:
    """Let a Trainer take `strategy="gossip"`, whichever of the two packages is imported first."""
    description = "Gossip with one agent in each process"
    strategies.StrategyRegistry.register("gossip", _gossip, description=description, override=True)
