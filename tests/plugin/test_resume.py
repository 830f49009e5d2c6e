"""A resumed run equals the uninterrupted one, with dropout, BatchNorm, a scheduler and a shuffled loader."""

import re
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from lightning_vrlm import AdaptiveVRLM, problems
from tests.support.processes import on_processes
from tests.support.training import FOR_ONE_AGENT, METHODS, Fair, Ordinary, blobs, distance, loader, trainer

FIXTURES = Path(__file__).parent / "fixtures"


class Final(L.Callback):
    def __init__(self):
        self.validations = []

    def on_validation_end(self, trainer, module):
        self.validations.append(trainer.global_step)

    def on_train_end(self, trainer, module):
        agents = {f"agents' {name}": rows for name, rows in trainer.strategy.gather_parameters().items()}
        counts = {**trainer.strategy.counters(), "step": trainer.global_step, "epoch": trainer.current_epoch}
        counts["lr"] = trainer.optimizers[0].param_groups[0]["lr"]
        self.state = {**agents, **module.state_dict(), **{k: torch.tensor(v).double() for k, v in counts.items()}}


def fit(module, resume=None, callbacks=(), data=None, **options):
    """Epochs have 7 steps with 4 agents."""
    final = Final()
    trainer(callbacks=[final, *callbacks], **options).fit(
        module, data or loader(), loader(13, 5, False), ckpt_path=resume
    )
    return final


def every_step(folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)


def save_all_methods(devices):
    return {m: fit(Fair(m, "step"), None, [every_step(m)], devices=devices, max_steps=18).state for m in METHODS}


def resume_all_methods(devices):
    return {m: fit(Fair(m, "step"), f"{m}/step=9.ckpt", devices=devices, max_steps=18).state for m in METHODS}


@pytest.mark.long
def test_every_method_resumes_exactly_and_on_any_layout():
    whole = on_processes(2, save_all_methods, 2)[0]
    for devices, tolerance in ((2, 0), (1, 1e-10)):
        for resumed in on_processes(devices, resume_all_methods, devices):
            resumed["gt_da"]["y"] = whole["gt_da"]["y"]  # It is private, so a module holds its own process's mean.
            for method in METHODS:
                assert distance(resumed[method], whole[method]) <= tolerance, (method, devices)


@pytest.mark.parametrize("method", FOR_ONE_AGENT)
def test_the_methods_for_one_agent_resume_exactly_within_their_inner_loops(method):
    whole = fit(Fair(method, "step"), None, [every_step(method)], agents=1, max_steps=14).state
    assert distance(fit(Fair(method, "step"), f"{method}/step=7.ckpt", agents=1, max_steps=14).state, whole) == 0


class SaveAt(L.Callback):
    def __init__(self, hook):
        self.paths = []

        def save(trainer, *args):
            self.paths.append(f"{len(self.paths)}.ckpt")
            trainer.save_checkpoint(self.paths[-1])

        setattr(self, hook, save)


@pytest.mark.parametrize("make", [Fair, Ordinary])
@pytest.mark.parametrize(
    ("hook", "scheduler", "options"),
    [
        ("on_train_batch_end", "plateau", {"max_epochs": 3}),
        ("on_train_batch_end", "epoch", {"max_steps": 11, "limit_val_batches": 0}),
        ("on_train_batch_start", "epoch", {"max_epochs": 3, "val_check_interval": 2}),
        ("on_validation_end", "plateau", {"max_steps": 11, "val_check_interval": 2, "check_val_every_n_epoch": None}),
        ("on_train_epoch_end", "plateau", {"max_epochs": 4}),
        ("on_train_epoch_end", "step", {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}),
        ("on_train_epoch_start", "step", {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}),
        ("on_train_batch_end", "step", {"max_epochs": 2, "accumulate_grad_batches": 3}),
    ],
)
def test_a_checkpoint_from_any_hook_resumes_exactly(make, hook, scheduler, options):
    options = {**options, "agents": 2 if make is Fair else 1, "precision": "32-true"}
    data, saver = loader(16 * options["agents"]), SaveAt(hook)
    whole = fit(make(scheduler=scheduler), None, [saver], data, **options)
    for path in saver.paths[:-1]:
        resumed = fit(make(scheduler=scheduler), path, (), data, **options)
        assert distance(resumed.state, whole.state) == 0, path
        step = torch.load(path, weights_only=True)["global_step"]
        if "accumulate_grad_batches" not in options:
            owed = hook == "on_train_batch_end"
            assert resumed.validations == [at for at in whole.validations if at > step or (owed and at == step)]


def test_a_checkpoint_saved_after_the_fit_resumes_exactly_under_another_seed():
    first = trainer(max_steps=9)
    first.fit(Fair("vrlm_spider", "epoch"), loader())
    first.save_checkpoint("after.ckpt")
    whole, module = fit(Fair("vrlm_spider", "epoch"), max_epochs=3), Fair("vrlm_spider", "epoch")
    torch.manual_seed(99)
    assert distance(fit(module, "after.ckpt", max_epochs=3).state, whole.state) == 0


def test_a_module_that_looks_at_its_data_in_setup_resumes_exactly():
    class Early(Fair):
        def setup(self, stage):
            assert self.shard_sizes == [28, 28, 27, 27]

    whole = fit(Early(), None, [every_step(".")], max_steps=6)
    assert distance(fit(Early(), "step=3.ckpt", max_steps=6).state, whole.state) == 0


def test_resuming_a_finished_run_changes_nothing():
    whole, module, again = fit(Fair(), None, [every_step(".")], max_steps=3), Fair(), trainer(max_steps=3)
    again.fit(module, loader(), ckpt_path="step=3.ckpt")
    again.save_checkpoint("again.ckpt")
    assert all(torch.equal(value, whole.state[name]) for name, value in module.state_dict().items())
    assert distance(*(fit(Fair(), path, max_steps=9).state for path in ("again.ckpt", "step=3.ckpt"))) == 0


def resume_ordinary():
    options = {"agents": 3, "devices": 3, "topology": "path", "max_steps": 15}
    whole = fit(Ordinary("step"), None, [every_step(".")], **options).state
    return whole, fit(Ordinary("step"), "step=4.ckpt", **options).state


def test_each_agent_of_an_ordinary_module_gets_its_own_state_back():
    for whole, resumed in on_processes(3, resume_ordinary):
        assert whole["agents' net.0.weight"].std(0).min() > 0
        assert distance(resumed, whole) == 0


def test_the_state_dict_is_the_average_and_loads_anywhere():
    final = fit(Fair(), None, [every_step(".")], max_steps=3, precision="32-true")
    loaded = Fair.load_from_checkpoint("step=3.ckpt", weights_only=True)
    torch.testing.assert_close(loaded.net[0].weight.data, final.state["agents' net.0.weight"].mean(0))
    agents = torch.load("step=3.ckpt", weights_only=True)["gossip"]["agents"]
    means = torch.stack([agent["buffers"]["net.1.running_mean"] for agent in agents.values()])
    assert list(agents) == [0, 1, 2, 3] and means.std(0).min() > 0
    torch.testing.assert_close(loaded.net[1].running_mean, means.mean(0))
    (found,) = trainer(7, precision="32-true").validate(Fair(), loader(shuffle=False), "step=3.ckpt", False)
    inputs, labels = blobs().tensors
    assert found["val_loss"] == pytest.approx(torch.nn.functional.cross_entropy(loaded.eval()(inputs), labels).item())


@pytest.mark.parametrize(
    ("module", "agents", "message"),
    [
        (Fair(), 5, "holds 4 agents, but this run has 5"),
        (Fair("dposg"), 4, r"trained by VRLM-STORM \(as printed\), but this run uses DPOSG"),
        (Fair("vrlm_spider"), 4, "this run uses VRLM-SPIDER"),
    ],
)
def test_another_run_is_refused_with_the_way_to_start_afresh(module, agents, message):
    fit(Fair(), None, [every_step(".")], max_steps=1)
    with pytest.raises(ValueError, match=f"{message}.*load_state_dict"):
        fit(module, "step=1.ckpt", agents=agents, max_steps=2)


def test_weights_alone_and_later_formats_are_refused():
    first, module = trainer(max_steps=2), Fair()
    first.fit(module, loader())
    first.save_checkpoint("whole.ckpt")
    module.load_state_dict(Fair().state_dict())
    first.save_checkpoint("other_weights.ckpt")
    with pytest.raises(ValueError, match="no agents' state"):
        fit(Fair(), "other_weights.ckpt", max_steps=4)
    later = torch.load("whole.ckpt", weights_only=True)
    later["gossip"]["version"] = 3
    torch.save(later, "later.ckpt")
    with pytest.raises(ValueError, match="format version 3"):
        fit(Fair(), "later.ckpt", max_steps=4)


@pytest.mark.parametrize(
    ("name", "make", "agents"), [("minimax", lambda: Fair("vrlm_spider", "step"), 4), ("ordinary", Ordinary, 1)]
)
def test_version_1_checkpoints_still_resume(name, make, agents):
    """The fixtures are steps 9 and 18 of one run, written by release 0.1. Never write them again."""
    resumed = fit(make(), FIXTURES / f"v1_{name}_step_9.ckpt", agents=agents, max_steps=18).state
    expected = torch.load(FIXTURES / f"v1_{name}_step_18.pt", weights_only=True)
    assert distance({key: resumed[key] for key in expected}, expected) < 1e-9


@pytest.mark.parametrize(("name", "lr_dual", "agents"), [("adaptive", None, 10), ("adaptive_lr_dual", 0.01, 3)])
def test_checkpoints_from_before_the_dual_was_tracked_resume_on_their_own_graph(name, lr_dual, agents, recwarn):
    """The fixtures are step 30 of 300, on a ring that nobody named. Never write them again."""

    def problem():
        return problems.FairClassification(torch.nn.Linear(5, 3), partial(AdaptiveVRLM, lr_dual=lr_dual), num_groups=3)

    resumed, fresh, run = problem(), problem(), trainer(agents, topology=None, max_steps=300)
    run.fit(resumed, loader(), ckpt_path=FIXTURES / f"v1_{name}_step_30.ckpt")
    trainer(agents, max_steps=300).fit(fresh, loader())
    method, dual = run.optimizers[0], run.optimizers[0].param_groups[1]
    assert run.strategy.topology.name == "ring" and not [
        each for each in recwarn if "not the checkpoint's" in str(each)
    ]
    assert (dual["lr_dual"] and dual["lr_dual"] * dual["lr"]) == lr_dual and method.estimator.beta == 0.1
    assert method.param_groups[0]["lr"] == pytest.approx(0.0003, rel=0.01)
    assert agents == 3 or method.iterates.correction_y.sum(0).abs().max() < 1e-9  # Three on a ring need none.
    objective = "train/primal_objective"
    assert resumed.diagnostics()[objective] == pytest.approx(fresh.diagnostics()[objective], rel=0.1)


def without_batch_norm(kind, *args):
    module = kind(*args)
    module.net[1] = torch.nn.Identity()
    return module


WHOLE_TRACKERS = {
    "alone": (partial(without_batch_norm, Fair, "adaptive"), 1, {}),
    "ring": (partial(without_batch_norm, Fair, "adaptive"), 8, {}),
    "rounds": (partial(without_batch_norm, Fair, "adaptive"), 3, {"gossip_every_n_steps": 6, "compression": "int8"}),
    "ordinary": (partial(without_batch_norm, Ordinary), 8, {}),
    "ordinary_rounds": (partial(without_batch_norm, Ordinary), 3, {"gossip_every_n_steps": 6}),
}


@pytest.mark.parametrize("name", WHOLE_TRACKERS)
def test_checkpoints_with_whole_trackers_resume_as_their_run_went_on(name):
    """The fixtures are step 7, with a message under way, and the end of runs of 444ffae. Never write them again."""
    (make, agents, gossip), folder = WHOLE_TRACKERS[name], FIXTURES / "v1_whole_trackers"
    resumed = fit(module := make(), folder / f"{name}.ckpt", agents=agents, gossip=gossip, max_steps=15).state
    assert distance(resumed, torch.load(folder / f"{name}_end.pt", weights_only=True)) < 1e-9
    if isinstance(module, Fair):
        assert not {"tracker", "estimate_x", "previous_x"} & module.trainer.optimizers[0].iterates.tensors().keys()


def resume_untracked():
    path, options = FIXTURES / "v1_ordinary_two_agents_step_9.ckpt", {"agents": 2, "devices": 2, "max_steps": 12}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracked = fit(Ordinary(), path, **options).state
    plain = fit(Ordinary(), path, gossip={"track_gradients": False}, **options).state
    return tracked["bytes"] / plain["bytes"], " ".join(str(each.message) for each in caught)


def test_an_ordinary_checkpoint_without_trackers_goes_on_with_them():
    ratio, said = on_processes(2, resume_untracked)[0]
    assert ratio == (9 + 2 * 3) / 12 and "`track_gradients` was False, and is True" in said


@pytest.mark.parametrize("graph", ["star", "one_peer", [[0.7, 0.3, 0], [0, 0.7, 0.3], [0.3, 0, 0.7]], ["path", "star"]])
def test_a_resume_that_names_no_graph_takes_the_checkpoint_s(graph):
    options = {"agents": 3, "max_steps": 6}
    whole = fit(Fair("adaptive"), None, [every_step(".")], topology=graph, **options).state
    with pytest.raises(ValueError, match="Name the graph") if graph == ["path", "star"] else nullcontext():
        assert distance(fit(Fair("adaptive"), "step=3.ckpt", topology=None, **options).state, whole) == 0


class Small(Fair):
    def __init__(self):
        super().__init__("adaptive")
        self.net[3] = torch.nn.Identity()

    def objective(self, batch):
        self.log("weight", self.y[0])
        return super().objective(batch)

    def on_train_end(self):
        self.described = self.trainer.strategy.describe_gradients()


def test_batched_agents_resume_exactly_and_equal_looped_ones():
    options, modules = {"agents": 9, "max_steps": 6, "gossip": {"pool_batch_norm": False}}, [Small() for _ in range(3)]
    whole, looped = (
        fit(modules[0], None, [every_step(".")], **options).state,
        options["gossip"] | {"batch_agents": False},
    )
    assert distance(fit(modules[1], "step=3.ckpt", **options).state, whole) == 0
    assert distance(fit(modules[2], **options | {"gossip": looped}).state, whole) < 1e-9
    assert [module.described for module in modules] == ["batched"] * 2 + ["looped, because `batch_agents` is False"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"topology": "star"}, "the graph was"),
        ({"gossip": {"gossip_rounds": 2}}, "`gossip_rounds` was 1, and is 2"),
        ({"data": loader(batch_size=5)}, "the batch size was 4, and is 5"),
        ({"data": DataLoader(blobs(110, seed=1), 4, shuffle=True)}, "the data of agents 0-3 has changed"),
        ({"gradient_clip_val": 1}, "`gradient_clip_val` was None"),
        ({}, None),
    ],
)
def test_a_resume_says_what_differs_from_its_checkpoint(change, message, recwarn):
    fit(Fair(), None, [every_step(".")], max_steps=1)
    fit(Fair(), "step=1.ckpt", max_steps=2, **change)
    said = [str(warning.message) for warning in recwarn if "not the checkpoint's" in str(warning.message)]
    assert [message in text for text in said] == [True] * bool(message)


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_cut_checkpoint_is_named(kept):
    fit(Fair(), None, [every_step(".")], max_steps=1)
    whole = Path("step=1.ckpt").read_bytes()
    Path("cut.ckpt").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(ValueError, match=r"cut\.ckpt is cut short"):
        fit(Fair(), "cut.ckpt", max_steps=2)


class Peak(L.Callback):
    """What a save and a resume add to the resident memory at its highest."""

    def begin(self):
        Path("/proc/self/clear_refs").write_text("5")
        self.before = self.read("VmRSS")

    def read(self, key):
        return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    def on_fit_start(self, *args):
        self.loading = self.read("VmHWM") - self.before

    def on_train_end(self, trainer, module):
        self.begin()
        trainer.save_checkpoint("large.ckpt")
        self.saving = self.read("VmHWM") - self.before


def peaks():
    found = []
    for path in (None, "large.ckpt"):
        module, peak = Fair(), Peak()
        module.net = torch.nn.Sequential(torch.nn.Linear(5, 30_000), torch.nn.Linear(30_000, 3))
        peak.begin()
        trainer(18, 3, max_steps=1, callbacks=[peak]).fit(module, loader(), ckpt_path=path)
        found.append(peak.loading if path else peak.saving)
    return [extra / Path("large.ckpt").stat().st_size for extra in found]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_leader_needs_little_more_memory_than_the_file():
    assert max(on_processes(3, peaks)[0]) < 1.5
