"""Measuring `AdaptiveVRLM`'s default primal step size, and handing it to the method and its schedulers.

`optim/step_search.py` chooses the trials and `agents/trials.py` runs them. This file decides when, and on what data.

- The probe runs before a step whenever the method asks for it: at the start, and again after many more parameters have
  been unfrozen. A checkpoint holds the result, so a resume does not probe again.
- It is left out with under 20 steps to go, and the fit does not call it under differential privacy. The method's first
  guess is then used, as it is if the trials show no best step size.
- The trials read the coming batches ahead and work on copies, so the run's data and random streams stay as they were.
- The result is rounded to the two digits that are printed, so that passing the printed value gives the same run.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info

from lightning_vrlm import randomness
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.trials import Trials
from lightning_vrlm.data.batches import Batches, Prepare
from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.optim.step_search import SCORING_STEPS, TRAINING_STEPS, Outcome, best_factor
from lightning_vrlm.optim.step_size import first_step_size
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.planning_rounds import plan_rounds

FEWEST_STEPS = 20  # A shorter run only tries things out, and a probe would take several times as long.
_USUAL_STEPS = 1000  # what a run counts as if its length is unknown, or if a scheduler has an end of its own


def probe(trainer: Trainer, agents: MinimaxAgents, loader: TrainingLoader, prepare: Prepare, seed: int) -> None:
    """Measure the step size and the agents' heterogeneity, if the method needs either. It is then a collective."""
    method = agents.method
    if not isinstance(method, AdaptiveVRLM):
        return
    unmeasured = method.step_size.needs_measuring(bool(trainer.lr_scheduler_configs))
    if not (unmeasured or method.plan.undecided):
        return
    steps = fitting.last_step(trainer) - trainer.global_step
    if steps < FEWEST_STEPS:
        return
    coming = loader.look_ahead(TRAINING_STEPS + SCORING_STEPS if unmeasured else 2)

    def batches(step: int) -> Batches:
        # The run trains on them afterwards, and a hook may change a batch in place.
        return Batches(loader.data, copy.deepcopy(coming[step % len(coming)].draws), prepare)

    seed = randomness.derive(seed, "probe")
    if method.plan.undecided:
        plan_rounds(method, agents, Trials(agents, batches, seed), trainer.global_step, steps)
    if unmeasured:
        _measure_step_size(trainer, method, agents, Trials(agents, batches, seed), steps)


def _measure_step_size(
    trainer: Trainer, method: AdaptiveVRLM, agents: MinimaxAgents, trials: Trials, steps: float
) -> None:
    step_size = method.step_size
    if trainer.lr_scheduler_configs or math.isinf(steps):
        steps = _USUAL_STEPS
    guess = step_size.guess()
    probed = {id(method.param_groups[place]) for place in step_size.places}

    def trial(factor: float) -> Outcome:
        groups = (group for group, _ in method.primal.blocks)
        step_sizes = [factor * guess if id(group) in probed else first_step_size(group) for group in groups]
        return trials.run([method.plan.local_share * each for each in step_sizes])

    start = trials.begin(method.duals.for_trials(agents.state.y))
    factor = None
    if math.isfinite(start):
        factor = best_factor(trial, start, steps, step_size.smoothing, bool(method.dual.blocks))
    if factor and method.plan.one_step_a_round:
        # A run that accumulates each round lengthens its steps itself, and the trials' local steps say little about it.
        factor = min(factor, 1)
    found = guess if factor is None else float(f"{factor * guess:.2g}")
    rescale(trainer, step_size.factors_for(found))
    step_size.measurement = {
        "lr_primal": found,
        "conclusive": factor is not None,
        "entries": step_size.own_entries,
        "steps": trials.steps,
        "samples": sum(agents.team.gather(trials.samples)),
    }
    rank_zero_info(describe(step_size.measurement))


def describe(measurement: Mapping[str, Any], option: str = "lr_primal") -> str:
    """Return the line that tells the user the result. `option` is the name under which they can pass it."""
    step_size, cost = f"{option}={measurement['lr_primal']:.2g}", f"{measurement['steps']} trial steps"
    if measurement["conclusive"]:
        return f"Measured {step_size}, in {cost} on {measurement['samples']:,} samples. Pass it to skip them."
    return f"{cost} showed no best step size, as is usual in a GAN, so {step_size} follows from the model's size."


def rescale(trainer: Trainer, factors: Mapping[int, float]) -> None:
    """Multiply the step sizes of the parameter groups with these indices, in the schedulers' own records too."""
    groups = trainer.optimizers[0].param_groups
    schedulers = fitting.schedulers(trainer)
    for place, factor in factors.items():
        for key in groups[place].keys() & {"lr", "initial_lr"}:
            groups[place][key] *= factor
        for scheduler in schedulers:
            if len(getattr(scheduler, "base_lrs", ())) > place:
                scheduler.base_lrs[place] *= factor
