"""A device gives what the CPU gives: in training, after it, and after a resume. And a step seldom waits for it."""

from contextlib import ExitStack
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from lightning_vrlm import Topology
from lightning_vrlm.data.draws import leaves
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.problems.reweighting import Reweighting
from tests.devices.cases import CASES
from tests.devices.support import DEVICE, LIKE_MPS, counting_waits, needs_strategy, needs_two
from tests.support.processes import on_processes
from tests.support.training import Fair, distance, loader, trainer

PRECISION, TOLERANCE = ("32-true", 2e-3) if LIKE_MPS else ("64-true", 1e-6)
NAMES = [name for name, case in CASES.items() if case.agents == 1 or not LIKE_MPS]


class Waits(L.Callback):
    """From the start of the third step to that of the fifth, which hold an exchange and its arrival."""

    def __init__(self):
        self.steps, self._counting = [], ExitStack()

    def on_train_batch_start(self, fit, *_):
        if fit.fit_loop.epoch_loop.total_batch_idx in (2, 3):
            self.steps.append(self._counting.enter_context(counting_waits()))

    def on_train_batch_end(self, *_):
        self._counting.close()


def fitted(name, accelerator, devices=1, path=None, callbacks=(), precision=PRECISION):
    case = CASES[name]
    gossip = {"topology": "ring", **case.gossip}
    options = {"accelerator": accelerator, "precision": precision, "max_steps": case.steps, **case.trainer}
    options |= {"strategy": "auto"} if case.agents == 1 else {}
    fit = trainer(
        case.agents, devices, gossip.pop("topology"), gossip, callbacks=[*callbacks, *case.callbacks()], **options
    )
    torch.manual_seed(0)
    module = case.module()
    torch.manual_seed(0)
    fit.fit(module, case.data(), ckpt_path=path)
    return fit, module


def afterwards(name, fit, module, folder):
    """All that a user may ask for once Lightning has moved the module back to the CPU."""
    strategy, data = fit.strategy, CASES[name].data()
    found = {"average": module.state_dict(), "parameters": strategy.gather_parameters()}
    for _ in range(2):  # The first save must not disturb the agents.
        fit.save_checkpoint(f"{folder}/after.ckpt")
    if fit.is_global_zero:
        saved = torch.load(f"{folder}/after.ckpt", map_location="cpu", weights_only=True)
        agents = saved.get("gossip", {}).get("agents", {})
        found["saved"] = [[own.get(key, {}) for key in ("state", "buffers", "tensors")] for own in agents.values()]
    found["last agent"] = strategy.agent_state_dict(CASES[name].agents - 1)
    with strategy.averaged():
        found["averaged"] = {key: value.clone() for key, value in module.state_dict().items()}
    if isinstance(module, Reweighting) and not strategy.privacy:
        found["diagnostics"] = module.diagnostics()
    found["scores"] = fit.validate(module, data, verbose=False)
    return {
        f"{key} {place}": torch.as_tensor(leaf).detach().cpu().clone()
        for key, part in found.items()
        for place, leaf in enumerate(leaves(part))
        if torch.as_tensor(leaf).numel()
    }


def observe(name, accelerator, devices=1):
    """What a run leaves, its steps' waits, and how far a run that is resumed half-way ends from it."""
    folder, waits = Path(f"{name} on {devices} {accelerator}".replace(":", " ")), Waits()
    saving = ModelCheckpoint(folder, "{step}", every_n_train_steps=4, save_top_k=-1)
    fit, module = fitted(name, accelerator, devices, callbacks=[waits, saving])
    assert fit.strategy.root_device.type == accelerator
    found = afterwards(name, fit, module, folder)
    if accelerator == "cpu" or name.endswith("SWA"):  # Lightning's SWA does not resume exactly.
        return found, waits.steps, 0
    middle = min(folder.glob("step=?.ckpt"))
    resumed = fitted(name, accelerator, devices, middle)[1]
    return found, waits.steps, distance(resumed.state_dict(), module.state_dict())


def check(name, found, waits, resumed, expected):
    assert len(waits) == 2 and max(each.total() for each in waits) <= 5, waits
    assert found.keys() == expected.keys()
    if CASES[name].random:
        assert all(value.isfinite().all() for value in found.values())
    else:
        torch.testing.assert_close(found, expected, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)
        assert resumed < TOLERANCE / 1000


@pytest.mark.parametrize("name", NAMES)
def test_one_device_equals_the_cpu(name):
    check(name, *observe(name, DEVICE), observe(name, "cpu")[0])


def observe_all(names, accelerator):
    return {name: observe(name, accelerator, 2) for name in names}


@needs_two
@pytest.mark.parametrize("part", range(4))
def test_two_devices_equal_the_cpu(part):
    names = [name for name in NAMES if CASES[name].agents > 1 and "perceptron" not in name][part::4]
    found, expected = (on_processes(2, observe_all, names, each, timeout=600) for each in (DEVICE, "cpu"))
    for own, reference in zip(found, expected, strict=True):
        for name in names:
            try:
                check(name, *own[name], reference[name][0])
            except AssertionError as error:
                raise AssertionError(name) from error


@needs_strategy
@pytest.mark.parametrize("name", ["vrlm_storm", "FairClassification", "ordinary with two optimizers"])
def test_bf16_stays_near_float32(name):
    found, expected = (fitted(name, DEVICE, precision=each)[1].state_dict() for each in ("bf16-mixed", "32-true"))
    assert 0 < distance(found, expected) < 0.1


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize("agents", [4, 24])
def test_mixing_above_two_million_parameters(agents, precision):
    gossip, rows = Gossip(Topology.named("ring", agents)), torch.randn(agents, 2_100_000)
    expected = (rows + rows.roll(1, 0) + rows.roll(-1, 0)) / 3
    torch.set_float32_matmul_precision(precision)
    try:
        assert (gossip.exchange(x=rows.to(DEVICE)).x.cpu() - expected).abs().max() < 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_strategy
def test_both_gradients_share_a_dropout_mask_that_no_other_agent_or_step_has():
    masks = []

    class Probing(Fair):
        def objective(self, batch):
            masks.append(tuple(nn.functional.dropout(torch.ones(64, device=self.device)).tolist()))
            return super().objective(batch)

    trainer(2, max_steps=3, accelerator=DEVICE).fit(Probing("momentum"), loader())
    assert masks[2::2] == masks[3::2] and len(set(masks)) == 6
