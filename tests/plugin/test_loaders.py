"""Loaders that are combined, that change their size, or that must be found again after a resume."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset, WeightedRandomSampler

from lightning_vrlm import SPIDER, VRLM, AdaptiveVRLM, MinimaxModule, PerAgent, problems
from tests.support.processes import on_processes
from tests.support.training import Fair, blobs, distance, loader, trainer


def numbers(size, start=0, batch_size=2, **options):
    return DataLoader(torch.arange(start, start + size).double(), batch_size, **options)


def plain(batch):
    return {key: plain(part) for key, part in batch.items()} if isinstance(batch, dict) else batch.tolist()


class Seeing(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.x, self.trained, self.evaluated = nn.Parameter(torch.zeros(1)), [], []

    def loss(self, batch):
        parts = batch.values() if isinstance(batch, dict) else [batch]
        return sum((self.x - part / 100).square().mean() for part in parts)

    def training_step(self, batch):
        return self.loss(batch)

    def on_train_batch_start(self, batch, _):
        self.trained.append((self.current_epoch, plain(batch)))

    def validation_step(self, batch, batch_idx):
        self.evaluated.append({key: part if part is None else plain(part) for key, part in batch.items()})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class SeeingAgents(MinimaxModule):
    loss, validation_step = Seeing.loss, Seeing.validation_step

    def __init__(self):
        super().__init__()
        self.x, self.trained, self.evaluated = nn.Parameter(torch.zeros(1)), [], []

    def objective(self, batch):
        return self.loss(batch)

    def on_train_batch_start(self, batch, _):
        self.trained.append((self.current_epoch, [plain(each) for each in batch]))

    def configure_optimizers(self):
        return VRLM(self.parameters(), (), lr_primal=0.1, estimator=SPIDER(3, refresh_batches=2))


MODES = "max_size_cycle", "min_size", "max_size"


def combined(mode, short=2):
    return CombinedLoader({"long": numbers(10), "short": numbers(short, 50)}, mode)


def evaluate_combined():
    seen = {}
    for mode in MODES:
        for short in (2, 6):
            trainer(2, 2).validate(module := Seeing(), combined(mode, short), verbose=False)
            seen[mode, short] = module.evaluated
    private = {"long": PerAgent(lambda agent: numbers(4, agent)), "short": numbers(2, 50)}
    trainer(2, 2).validate(module := Seeing(), CombinedLoader(private, "max_size_cycle"), verbose=False)
    return seen, module.evaluated


def test_two_processes_evaluate_the_combined_batches_of_one():
    (first, own), (second, _) = on_processes(2, evaluate_combined)
    for mode, short in first:
        L.Trainer(accelerator="cpu", logger=False).validate(module := Seeing(), combined(mode, short), verbose=False)
        assert (first[mode, short], second[mode, short]) == (module.evaluated[::2], module.evaluated[1::2])
    assert own == [{"long": [0, 1], "short": [50, 51]}, {"long": [2, 3], "short": [50, 51]}]


@pytest.mark.parametrize(("mode", "steps"), [("max_size_cycle", 5), ("min_size", 2)])
def test_an_agent_s_own_combined_loader_trains_and_evaluates(mode, steps):
    module, data = SeeingAgents(), PerAgent(lambda agent: combined(mode, 4))
    fit = trainer(2, max_epochs=1)
    fit.fit(module, data, data)
    assert fit.global_step == steps and module.evaluated == [plain(batch) for batch, *_ in combined(mode, 4)] * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [(lambda: combined("sequential"), "list of `PerAgent`s"), (lambda: {"a": numbers(4)}, "max_size_cycle")],
)
def test_loaders_that_cannot_be_paired_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(2, max_steps=1).fit(SeeingAgents(), PerAgent(lambda agent: make()))


def follow_sizes(kind, devices, private):
    data = Subset(torch.arange(64).double(), range(8))

    class Resizing(kind):
        def on_train_epoch_start(self):
            data.indices = range([8, 64, 16][self.current_epoch])

    module, given = Resizing(), DataLoader(data, 4)
    fit = trainer(2, devices, gossip={"sync_every_n_steps": 1}, max_epochs=3)
    fit.fit(module, PerAgent(lambda agent: given) if private else given)
    return [sorted(torch.tensor([b for e, b in module.trained if e == epoch]).flatten().tolist()) for epoch in range(3)]


@pytest.mark.parametrize("private", [False, True])
def test_the_shards_follow_a_data_set_that_changes_its_size(private):
    results = on_processes(2, follow_sizes, Seeing, 2, private)
    for size, *parts in zip((8, 64, 16), *results, strict=True):
        assert sorted(parts[0] + parts[1]) == sorted([*range(size)] * (1 + private))


def test_a_problem_counts_its_groups_again_when_the_data_grows():
    data = Subset(blobs(90), range(30))

    class Growing(problems.FairClassification):
        def on_train_epoch_end(self):
            data.indices = range(90)

    problem, fit = Growing(nn.Linear(5, 3), num_groups=3), trainer(3, max_epochs=2)
    fit.fit(problem, DataLoader(data, 5))
    assert fit.global_step == 2 + 6 and problem.shard_sizes == [30] * 3 and problem.slot_sizes.tolist() == [30] * 3


def test_a_second_fit_has_a_cosine_of_its_own():
    class Recording(SeeingAgents):
        def on_train_batch_start(self, *_):
            rates.append(self.trainer.optimizers[0].param_groups[0]["lr"])

        def configure_optimizers(self):
            return AdaptiveVRLM(self.parameters(), (), lr_primal=0.03)

    rates, fit = [], trainer(2, max_epochs=2)
    fit.fit(Recording(), numbers(40))
    fit.fit_loop.max_epochs = 12
    fit.fit(Recording(), numbers(8))
    assert len(rates) == 40 and rates[20:] == pytest.approx(rates[:20]) and rates[19] < rates[0] / 10


class Stream(IterableDataset):
    def __init__(self, size):
        self.size = size

    def __iter__(self):
        return iter(100 * torch.rand(self.size, dtype=torch.float64))


class Stateful:
    """It goes on where it was, and its order does not follow the global seeds."""

    def __init__(self, size):
        self.size, self.state, self.reads = size, {"lap": 0, "next": 0}, 0

    def __len__(self):
        return self.size

    def __iter__(self):
        while self.state["next"] < self.size:
            self.state["next"] += 1
            self.reads += 1
            yield torch.tensor([10.0 * self.state["lap"] + self.state["next"]])
        self.state = {"lap": self.state["lap"] + 1, "next": 0}

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


class Skipping:
    """Like torchdata's loader around a plain sampler, it shuffles by the global seed and skips what it has given."""

    def __init__(self, size):
        self.size, self.given = size, 0

    def __len__(self):
        return self.size

    def __iter__(self):
        def rest(order):
            for number in order[self.given :]:
                self.given += 1
                yield number[None].double()
            self.given = 0

        return rest(torch.randperm(self.size))

    def state_dict(self):
        return {"given": self.given}

    def load_state_dict(self, state):
        self.given = state["given"]


LOADERS = {
    "stream": lambda agent: DataLoader(Stream(6 + 4 * agent), 2),
    "sampler": lambda agent: numbers(8, sampler=WeightedRandomSampler([1, 2] * 4, 6 + 4 * agent)),
    "own generator": lambda agent: numbers(
        8, sampler=WeightedRandomSampler([1, 2] * 4, 6, generator=torch.Generator().manual_seed(agent))
    ),
    "skipping": lambda agent: Skipping(6 + 2 * agent),
    "stateful": lambda agent: Stateful(3 + 2 * agent),
    "combined": lambda agent: CombinedLoader({"a": numbers(8, shuffle=True), "b": numbers(4)}, "max_size_cycle"),
}


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("kind", [Seeing, SeeingAgents])
@pytest.mark.parametrize("length", [{"max_epochs": 3}, {"max_steps": 9}, {"max_steps": 9, "limit_train_batches": 4}])
@pytest.mark.filterwarnings("ignore:.*stream of unknown length")
def test_a_resume_from_any_step_goes_on_with_the_same_batches(name, kind, length):
    def run(path=None, **more):
        module, fit = kind(), trainer(1 if kind is Seeing else 2, **length, **more)
        fit.fit(module, PerAgent(LOADERS[name]), ckpt_path=path)
        return module, fit

    L.seed_everything(0)
    whole, fit = run(callbacks=[ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)])
    for step in range(1, fit.global_step):
        resumed, again = run(f"step={step}.ckpt")
        assert resumed.trained == whole.trained[step:] and torch.equal(resumed.x, whole.x)
        assert again.strategy.counters() == fit.strategy.counters()


def test_a_stateful_loader_is_not_read_again_and_a_full_pass_leaves_its_place():
    class Surveying(SeeingAgents):
        def on_train_batch_end(self, *_):
            assert len(list(self.local_batches())) == 5

    fit = trainer(1, max_steps=4)
    fit.fit(SeeingAgents(), PerAgent(lambda agent: Stateful(50)))
    fit.save_checkpoint("four.ckpt")
    source = Stateful(50)
    trainer(1, max_steps=5).fit(SeeingAgents(), PerAgent(lambda agent: source), ckpt_path="four.ckpt")
    assert source.reads == 1
    modules = Surveying(), SeeingAgents()
    for module in modules:
        trainer(1, max_steps=9).fit(module, PerAgent(lambda agent: Stateful(5)))
    assert modules[0].trained == modules[1].trained


@pytest.mark.filterwarnings("ignore:This run is not the checkpoint")
def test_a_loader_s_state_is_not_given_to_data_of_another_size():
    fit = trainer(1, max_steps=7)
    fit.fit(SeeingAgents(), PerAgent(lambda agent: Stateful(50)))
    fit.save_checkpoint("seven.ckpt")
    source = Stateful(5)
    trainer(1, max_steps=9).fit(SeeingAgents(), PerAgent(lambda agent: source), ckpt_path="seven.ckpt")
    assert source.state == {"lap": 0, "next": source.reads}


def test_a_weight_for_each_sample_is_not_resumed_on_other_samples():
    def fit(seed, steps, **more):
        run = trainer(2, max_steps=steps)
        run.fit(problems.SparseDRO(nn.Linear(5, 3), num_samples=40), DataLoader(blobs(40, seed), 4), **more)
        return run

    fit(0, 3).save_checkpoint("three.ckpt")
    with pytest.raises(ValueError, match="`y` has an entry for each of the earlier samples"):
        fit(1, 6, ckpt_path="three.ckpt")


def test_a_resume_on_other_data_keeps_the_weights_and_starts_its_estimates_there():
    class Mean(MinimaxModule):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(torch.zeros(1))

        def objective(self, batch):
            return (self.x - batch[0]).square().mean() / 2

        def configure_optimizers(self):
            return VRLM(self.parameters(), (), lr_primal=0.5, estimator=SPIDER(1000))

    def data(value):
        return DataLoader(TensorDataset(torch.full((8,), value)), 2)

    (fit := trainer(2, max_steps=1)).fit(Mean(), data(2.0))
    fit.save_checkpoint("one.ckpt")
    with pytest.warns(UserWarning, match="the data of agents 0-1 has changed"):
        trainer(2, max_steps=2).fit(module := Mean(), data(7.0), ckpt_path="one.ckpt")
    assert module.x.item() == pytest.approx(1 + 0.5 * (7 - 1))


def test_a_state_dict_taken_before_the_fit_follows_the_weights():
    class Comparing(L.Callback):
        def on_train_batch_end(self, _, module, *__):
            assert distance(early, dict(module.named_parameters())) == 0

    module = Fair().double()
    early = {name: parameter.detach() for name, parameter in module.named_parameters()}
    trainer(2, max_steps=3, callbacks=[Comparing()]).fit(module, loader())
    assert distance(early, dict(module.named_parameters())) == 0 < distance(early, dict(Fair().named_parameters()))
