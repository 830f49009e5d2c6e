"""Groups with `"shared": False`, and methods with no dual."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, PerAgent
from lightning_vrlm.optim import Method
from tests.support.processes import on_processes
from tests.support.training import METHODS, trainer

OFFSETS = torch.tensor([-1.0, 0.5, 2.0, 0.5], dtype=torch.float64)


def site(agent):
    """Every site's targets are 3 · input, plus an offset of its own."""
    inputs = torch.linspace(-1, 1, 5, dtype=torch.float64) + 0.1 * agent
    return DataLoader(TensorDataset(inputs, 3 * inputs + OFFSETS[agent]), 5)


class Line(MinimaxModule):
    def __init__(self, make, width=1):
        super().__init__()
        self.offset, self.slope, self.make = nn.Parameter(torch.zeros(width)), nn.Parameter(torch.zeros(1)), make

    def objective(self, batch):
        return (self.slope * batch[0] + self.offset[0] - batch[1]).square().mean()

    def validation_step(self, batch):
        self.log("error", self.objective(batch))

    def predict_step(self, batch):
        return self.offset.item()

    def configure_optimizers(self):
        groups = [{"params": self.offset, "shared": False}, {"params": self.slope}]
        return self.make(groups, (), lr_primal=0.1, lr_dual=None)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_fits_a_private_offset_without_a_dual(name):
    fit = trainer(max_steps=400 if name in ("adaptive", "precision", "momentum") else 120)
    make = AdaptiveVRLM if name == "adaptive" else METHODS[name]  # Weight decay would move the optimum.
    fit.fit(Line(make), PerAgent(site))
    found = fit.strategy.gather_parameters()
    assert (found["offset"][:, 0] - OFFSETS).abs().max() < 0.02 and (found["slope"] - 3).abs().max() < 0.02


@pytest.mark.parametrize("name", METHODS)
def test_a_private_group_adds_no_bytes(name):
    fits = [trainer(max_steps=2) for _ in range(2)]
    for fit, width in zip(fits, (1, 100), strict=True):
        fit.fit(Line(METHODS[name], width), PerAgent(site))
    assert fits[0].strategy.counters()["bytes"] == fits[1].strategy.counters()["bytes"] > 0


def evaluate(devices):
    module, fit = Line(METHODS["vrlm_spider"]), trainer(4, devices, max_steps=120, check_val_every_n_epoch=120)
    fit.fit(module, PerAgent(site), PerAgent(site))
    errors = {"in fit": float(fit.callback_metrics["error"])}
    fit.save_checkpoint("line.ckpt")
    errors["after"] = fit.validate(module, PerAgent(site), verbose=False)[0]["error"]
    errors["plain loader"] = fit.validate(module, site(0), verbose=False)[0]["error"]
    predicted, kept = fit.predict(module, PerAgent(site)), module.offset.item()
    module.load_state_dict({"offset": torch.zeros(1), "slope": torch.tensor([3.0])})
    errors["other weights"] = fit.validate(module, PerAgent(site), verbose=False)[0]["error"]
    errors["from file"] = trainer(4, devices).validate(Line(None), PerAgent(site), "line.ckpt", False)[0]["error"]
    return errors, predicted, kept


@pytest.mark.parametrize("devices", [1, 2])
def test_an_agent_s_data_meets_its_own_values_and_all_else_the_mean(devices):
    results = on_processes(devices, evaluate, devices)
    expected = {"in fit": 0, "after": 0, "from file": 0, "plain loader": 1.5**2, "other weights": 5.5 / 4}
    for errors, _, kept in results:
        assert errors == pytest.approx(expected, abs=1e-2) and kept == pytest.approx(0.5, abs=1e-2)
    assert [value for result in results for value in result[1]] == pytest.approx(OFFSETS.tolist(), abs=1e-2)
    assert torch.load("line.ckpt", weights_only=True)["state_dict"]["offset"].item() == results[0][2]
    with pytest.warns(UserWarning, match="uses their mean"):
        trainer(3).validate(Line(None), PerAgent(site), "line.ckpt", False)


def test_a_method_must_say_which_columns_it_exchanges():
    class Vague(Method):
        def update(self, state, oracle, gossip):
            gossip.exchange(weights=state.x)

    with pytest.raises(ValueError, match="Call it `weights_x`"):
        trainer(max_steps=1).fit(Line(Vague), PerAgent(site))
