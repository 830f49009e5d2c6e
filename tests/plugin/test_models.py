"""Models as people write them, and parameters that change during a run."""

import gc

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from lightning_vrlm import STORM, VRLM, MinimaxModule, PerAgent
from tests.support.processes import on_processes, rank
from tests.support.training import Trace, distance, trainer


class Minimax(MinimaxModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def objective(self, batch):
        return F.mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("error", self.objective(batch))

    def configure_optimizers(self):
        return VRLM(self.parameters(), (), lr_primal=0.05, estimator=STORM(0.3))


class Ordinary(L.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    training_step = objective = Minimax.objective
    validation_step = Minimax.validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


def sequences(agent):
    generator = torch.Generator().manual_seed(agent)
    return [[torch.randn(*shape, generator=generator) for shape in ((6, 2 + agent + 3 * k, 4), (6, 1))] for k in (0, 1)]


class Net(nn.Module):
    """The plain form, which each variant below must equal."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(4, 3), nn.Linear(3, 1)

    def positions(self, length):
        return torch.arange(length).float().sin()

    def features(self, inputs):
        return self.first(inputs)

    def forward(self, inputs):
        return self.last(self.features(inputs + self.positions(inputs.shape[1])[:, None]).tanh().mean(1))


class Cached(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("cache", torch.zeros(1), persistent=False)
        self.cached = 0

    def positions(self, length):
        if length > self.cached:
            self.cache, self.cached = super().positions(length), length
        return self.cache[:length]


class Lazy(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("table", None, persistent=False)

    def positions(self, length):
        if self.table is None:
            self.table = super().positions(50)
        return self.table[:length]


class OddBuffers(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("sparse", torch.eye(3).to_sparse())
        self.register_buffer("expanded", torch.ones(1).expand(3), persistent=False)
        self.register_buffer("turned", torch.eye(4)[:3].T)
        self.register_buffer("mask", torch.ones(3, dtype=torch.bool))
        self.register_buffer("nothing", torch.zeros(0))

    def features(self, inputs):
        return self.first(inputs) @ self.sparse.to_dense() @ self.turned[:3] * self.expanded * self.mask


class Reentrant(Net):
    def features(self, inputs):
        return checkpoint(self.first, inputs.clone().requires_grad_(), use_reentrant=True)


class Recomputed(Net):
    def features(self, inputs):
        return checkpoint(self.first, inputs, use_reentrant=False)


VARIANTS = Cached, Lazy, OddBuffers, Reentrant, Recomputed


def fitted(module, agents, devices, wrap=lambda module: module, **options):
    fit = trainer(agents, devices, max_steps=5, precision="32-true", **options)
    fit.fit(wrap(module), PerAgent(sequences), PerAgent(sequences))
    fit.save_checkpoint("model.ckpt")
    (scores,) = fit.validate(module, PerAgent(sequences), verbose=False)
    return {**dict(enumerate(p.detach() for p in module.parameters())), "error": torch.tensor(scores["error"])}


def variants(kind, agents):
    expected = fitted(kind(Net()), agents, 2)
    return {variant.__name__: distance(fitted(kind(variant()), agents, 2), expected) for variant in VARIANTS}


@pytest.mark.parametrize(("kind", "agents"), [(Minimax, 4), (Ordinary, 2)])
def test_buffers_of_any_kind_and_checkpointed_parts(kind, agents):
    for errors in on_processes(2, variants, kind, agents):
        assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=1e-6)


def test_a_compiled_module_or_part_gets_aligned_parameters_and_the_same_result():
    offsets = []

    def backend(graph, example):
        def run(*inputs):
            offsets.extend(each.data_ptr() % 16 for each in inputs if isinstance(each, nn.Parameter))
            return graph(*inputs)

        return run

    expected = fitted(Minimax(Net()), 2, 1)
    for whole in (True, False):
        offsets.clear()
        module = Minimax(Net() if whole else torch.compile(Net(), backend=backend, dynamic=True))
        wrap = (lambda each: torch.compile(each, backend=backend, dynamic=True)) if whole else (lambda each: each)
        assert distance(fitted(module, 2, 1, wrap), expected) < 1e-6
        assert len(offsets) > 4 * 2 * 9 and not any(offsets)


@pytest.mark.parametrize(("kind", "agents"), [(Minimax, 3), (Ordinary, 1)])
def test_channels_last(kind, agents):
    def trained(layout):
        torch.manual_seed(0)
        module = kind(nn.Sequential(nn.Conv2d(3, 2, 3), nn.Flatten(), nn.Linear(2, 1))).to(memory_format=layout)
        data = [[torch.randn(4, 3, 3, 3).to(memory_format=layout), torch.randn(4, 1)]]
        trainer(agents, max_steps=3).fit(module, PerAgent(lambda agent: data))
        return module.state_dict()

    assert distance(trained(torch.channels_last), trained(torch.contiguous_format)) < 1e-12


class Rotating(Trace):
    """Trains one layer after another, for two steps each."""

    def __init__(self):
        super().__init__()
        self.bytes = []

    def on_train_batch_start(self, trainer, module, *args):
        for index, layer in enumerate(module.net):
            layer.requires_grad_(index == trainer.global_step // 2 % len(module.net))

    def on_train_batch_end(self, trainer, module, *args):
        if trainer.global_step in (8, 24):  # Before the gathering below, whose last message gloo may hold for a while.
            gc.collect()
            live = (each for each in gc.get_objects() if type(each) in (torch.Tensor, nn.Parameter))
            storages = [tensor.untyped_storage() for tensor in live if tensor.layout == torch.strided]
            self.bytes.append(sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()))
        super().on_train_batch_end(trainer)
        self.steps[-1] = {name: rows.numpy().copy() for name, rows in self.steps[-1].items()}


def rotate(kind, agents):
    torch.manual_seed(0)
    module, trace = kind(nn.Sequential(*(nn.Linear(150, 150) for _ in range(4)))), Rotating()
    data = PerAgent(lambda agent: [[torch.randn(3, 150), torch.randn(3, 150)]])
    trainer(agents, 2, "path", max_steps=24, callbacks=[trace]).fit(module, data)
    moved = [
        [k for k in range(4) if abs(new[f"net.{k}.weight"].mean(0) - old[f"net.{k}.weight"].mean(0)).max() > 1e-14]
        for old, new in zip(trace.steps, trace.steps[1:], strict=False)
    ]
    return moved, trace.bytes, rank()


@pytest.mark.parametrize(("kind", "agents"), [(Minimax, 3), (Ordinary, 2)])
def test_only_the_unfrozen_layer_moves_and_memory_stays_flat(kind, agents):
    for moved, (early, late), _ in on_processes(2, rotate, kind, agents):
        assert moved == [[step // 2 % 4] for step in range(1, 24)] and late <= 1.02 * early
