"""Groups with `"shared": False`, and methods with no dual."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, PerAgent
from lightning_vrlm.data.draws import leaves
from lightning_vrlm.optim import Method
from tests.support.processes import on_processes, run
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
def test_an_agent_s_data_meets_its_own_values_and_all_else_its_process_s_mean(devices):
    results = on_processes(devices, evaluate, devices)
    means = OFFSETS.view(devices, -1).mean(1).tolist()
    expected = {"in fit": 0, "after": 0, "from file": 0, "plain loader": (means[0] + 1) ** 2, "other weights": 5.5 / 4}
    for (errors, _, kept), mean in zip(results, means, strict=True):
        assert errors == pytest.approx(expected, abs=1e-2) and kept == pytest.approx(mean, abs=1e-2)
    assert [value for result in results for value in result[1]] == pytest.approx(OFFSETS.tolist(), abs=1e-2)
    assert torch.load("line.ckpt", weights_only=True)["state_dict"]["offset"].item() == results[0][2]
    with pytest.raises(ValueError, match="`agents=`"):
        trainer(3).validate(Line(None), PerAgent(site), "line.ckpt", False)
    assert trainer(3).validate(Line(None), site(0), "line.ckpt", False)[0]["error"] > 0.1


def evaluate_after_a_fork():
    module, fit = Line(METHODS["vrlm_spider"]), trainer(4, 2, gossip={"start_method": "fork"}, max_steps=120)
    fit.callbacks.append(saver := ModelCheckpoint(".", every_n_train_steps=120))
    fit.fit(module, PerAgent(site))
    with pytest.raises(Exception, match="forked processes, pass a `ckpt_path`"):
        fit.validate(module, PerAgent(site), verbose=False)
    assert fit.validate(module, PerAgent(site), saver.best_model_path, False)[0]["error"] < 1e-2


@pytest.mark.long
def test_private_values_that_ended_with_their_processes_are_not_replaced_by_their_mean():
    run("-c", "from tests.optim.test_sharing import *; evaluate_after_a_fork()", fresh=True)


def sizes_sent():
    """The largest message of fits, validations, saves and a resume, where a private parameter has 10,000 entries."""
    sizes = []

    def noting(call):
        def noted(*arguments, **options):
            sizes.extend(leaf.nbytes for leaf in leaves([arguments, options]) if isinstance(leaf, torch.Tensor))
            return call(*arguments, **options)

        return noted

    for name in ("all_reduce", "all_gather", "broadcast", "gather", "scatter", "send", "all_gather_into_tensor"):
        setattr(torch.distributed, name, noting(getattr(torch.distributed, name)))
    module, data = Line(METHODS["vrlm_spider"], 10_000), PerAgent(site)
    (fit := trainer(2, 2, max_steps=3, callbacks=[ModelCheckpoint(".", save_last=True)])).fit(module, data, data)
    fit.validate(module, data, verbose=False)
    trainer(2, 2).validate(module, site(0), verbose=False)
    trainer(2, 2, max_steps=5).fit(module, data, data, ckpt_path="last.ckpt")
    unasked = max(sizes)
    fit.strategy.gather_parameters()
    return unasked, max(sizes)


def test_private_values_leave_their_process_only_when_they_are_gathered():
    assert all(unasked < 40_000 <= gathered for unasked, gathered in on_processes(2, sizes_sent))


def test_a_method_must_say_which_columns_it_exchanges():
    class Vague(Method):
        def update(self, state, oracle, gossip):
            gossip.exchange(weights=state.x)

    with pytest.raises(ValueError, match="Call it `weights_x`"):
        trainer(max_steps=1).fit(Line(Vague), PerAgent(site))
