"""The part of a checkpoint that holds each agent's optimizers, for an ordinary module."""

from lightning.pytorch import Trainer

from lightning_vrlm.agents.copies import load_in_place
from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.checkpoints.parts import Saved
from lightning_vrlm.plugin.compat import fitting


class OptimizerStates:
    """Saves and loads each agent's optimizers and schedulers, and the gradients of an unfinished accumulation."""

    def __init__(self, trainer: Trainer, agents: OrdinaryAgents) -> None:
        self._trainer, self._module, self._agents = trainer, trainer.lightning_module, agents

    def state_dict(self) -> Saved:
        trainer, local = self._trainer, self._agents.team.placement.local
        states = {}
        half_way = self._module.automatic_optimization and fitting.accumulating(trainer)
        for row in self._agents.each():
            gradients = {name: p.grad for name, p in self._module.named_parameters() if p.grad is not None}
            states[local[row]] = {
                "gradients": gradients if half_way else {},
                "optimizers": [optimizer.state_dict() for optimizer in trainer.optimizers],
                "schedulers": [config.scheduler.state_dict() for config in trainer.lr_scheduler_configs],
            }
        return {"agents": states}

    def load_state_dict(self, saved: Saved) -> None:
        states = self._agents.own_states(saved)
        for row in self._agents.each():
            for name, gradient in states[row]["gradients"].items():
                self._module.get_parameter(name).grad = gradient.to(self._module.device)
            for optimizer, own in zip(self._trainer.optimizers, states[row]["optimizers"], strict=True):
                load_in_place(optimizer, own)
            for config, own in zip(self._trainer.lr_scheduler_configs, states[row]["schedulers"], strict=False):
                config.scheduler.load_state_dict(own)
