"""Launches and faults, on real processes."""

import os
import signal
import time
import warnings
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_vrlm import STORM, VRLM, DivergenceError
from tests.support import faulty_run
from tests.support.processes import Command, on_processes, rank, run, survivors, wait_for
from tests.support.quadratic import Quadratic, loaders
from tests.support.training import Fair, Ordinary, Trace, distance, loader, trainer

SCRIPT = "-m", "tests.support.faulty_run"
TORCHRUN = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"


def weights(resume=None, ordinary=False):
    return faulty_run.train(resume=resume, ordinary=ordinary)[1]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    os.chdir(tmp_path_factory.mktemp("uninterrupted"))
    return on_processes(2, weights)[0]


def saved_step():
    return torch.load("saved/last.ckpt", weights_only=True)["global_step"]


@pytest.mark.parametrize("launch", ["popen", "spawn", "fork", "torchrun"])
@pytest.mark.long
def test_every_launch_gives_the_same_average(uninterrupted, launch):
    run(*((*TORCHRUN, *SCRIPT) if launch == "torchrun" else (*SCRIPT, launch)))
    # The parent of spawned or forked processes keeps its module in float32.
    assert distance(torch.load("final.pt"), uninterrupted) <= (1e-7 if launch in ("spawn", "fork") else 0)


@pytest.mark.parametrize(
    "case", [("popen", "terminate", 1), ("fork", "terminate_all", 0), ("fork", "terminate_parent", 1)], ids=str
)
def test_sigterm_saves_stops_and_resumes_exactly(uninterrupted, case):
    with Command(*SCRIPT, *case) as process:
        assert process.wait(120) == 0, process.log.read_text()
        wait_for(lambda: not survivors(process), 30)
    assert saved_step() == 8 and not Path("final.pt").exists()
    assert "Traceback" not in process.log.read_text()
    assert distance(on_processes(2, weights, "last")[0], uninterrupted) == 0


def terminate_ordinary():
    whole = weights(ordinary=True)
    os.makedirs("second", exist_ok=True), os.chdir("second")
    with pytest.raises(SIGTERMException):
        faulty_run.train(fault="terminate", rank=0, ordinary=True)
    return saved_step(), distance(weights("last", ordinary=True), whole)


def test_sigterm_with_an_ordinary_module():
    assert on_processes(2, terminate_ordinary) == [(8, 0)] * 2


def test_sigterm_without_a_checkpoint_callback_spares_other_runs():
    class Terminate(L.Callback):
        def on_train_batch_start(self, trainer, *args):
            if trainer.global_step == 2:
                os.kill(os.getpid(), signal.SIGTERM)

    Path("checkpoints").mkdir()
    Path("checkpoints/last.ckpt").write_text("another run's")
    with pytest.raises(SIGTERMException):
        trainer(strategy="auto", max_steps=9, callbacks=[Terminate()]).fit(Fair(), loader())
    assert Path("checkpoints/last.ckpt").read_text() == "another run's"
    assert torch.load("checkpoints/last-v1.ckpt", weights_only=True)["global_step"] == 3


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (("popen", "kill", 0), "lost its connection to process 0 (agents 0-1)"),
        (("popen", "raise", 1), "KeyError: 'the cause'"),
        (("popen", "hang", 1), "heard nothing from process 1 (agents 2-3) for 3 s"),
        (("fork", "kill", 1), "process 1"),
        (("fork", "full_disk", 0), "File too large. Earlier checkpoints are intact"),
        (("fork", "kill_in_save", 0), ""),
    ],
    ids=str,
)
@pytest.mark.long
def test_a_failure_ends_every_process_and_keeps_the_last_checkpoint(uninterrupted, case, cause):
    with Command(*SCRIPT, *case) as process:
        assert process.wait(120) != 0
        wait_for(lambda: not survivors(process), 30)
    assert time.time() - float(Path("struck").read_text()) < 30
    assert cause in process.log.read_text()
    assert Path("saved/.last.ckpt.partial").exists() == (case[1] == "kill_in_save")
    assert saved_step() == 5
    assert distance(on_processes(2, weights, "last")[0], uninterrupted) == 0


def hang_before_a_review():
    class Stall(L.Callback):
        def on_train_batch_end(self, trainer, *args):
            time.sleep(4 if rank() and trainer.global_step == 4 else 0)

    options = {"gossip": {"sync_every_n_steps": 4, "gossip_timeout": 2}, "callbacks": [Stall()]}
    with pytest.raises(RuntimeError) as caught:
        trainer(4, 2, max_steps=9, **options).fit(Fair(), loader())
    return str(caught.value)


def test_a_hang_outside_the_gossip_times_out_too():
    assert "heard nothing from process 1 (agents 2-3)" in on_processes(2, hang_before_a_review)[0]


class Poisoned(Fair):
    def objective(self, batch):
        poison = self.value if self.agent == 2 and self.global_step == 6 else 1
        return super().objective(batch)["objective"] * poison


class PoisonedOrdinary(Ordinary):
    def training_step(self, batch):
        return super().training_step(batch) * (self.value if rank() == 2 and self.global_step == 6 else 1)


def poison():
    outcomes = []
    for make, value, sync in ((Poisoned, torch.nan, 50), (Poisoned, torch.inf, 4), (PoisonedOrdinary, torch.nan, 50)):
        module, saving = make(), ModelCheckpoint(f"{len(outcomes)}", "{step}", every_n_train_steps=5)
        module.value = value
        with pytest.raises(DivergenceError) as caught:
            trainer(3, 3, max_steps=40, callbacks=[saving], gossip={"sync_every_n_steps": sync}).fit(module, loader())
        outcomes.append((str(caught.value), os.listdir(saving.dirpath)))
    return outcomes


def test_a_non_finite_agent_stops_all_and_replaces_no_checkpoint():
    for outcomes in on_processes(3, poison):
        for message, files in outcomes:
            assert (
                "at step 7, on agent 2." in message and "Lower the step sizes" in message and files == ["step=5.ckpt"]
            )


def warnings_of(steps, module=Quadratic, **options):
    method = partial(VRLM, **{"lr_primal": 0.03, "lr_dual": 0.05, "estimator": STORM(1), "mix_dual": True, **options})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(3, max_steps=steps).fit(module(lambda x, y, **_: method(x, y)), loaders(full=True))
    return [str(warning.message) for warning in caught if issubclass(warning.category, RuntimeWarning)]


def test_a_finite_blow_up_names_the_step_size():
    (primal,), (dual,) = warnings_of(40, lr_primal=1.5), warnings_of(40, lr_dual=3, lr_primal=0.001)
    assert "blowing up" in primal and "Lower `lr_primal`" in primal and "Lower `lr_dual`" in dual


def test_duals_that_stay_apart_are_reported():
    (message,) = warnings_of(420, mix_dual=False, lr_lagrange=1e-6)
    assert "do not agree" in message and "lr_lagrange" in message


def test_a_healthy_run_is_not_warned_even_if_its_optimum_is_far_away():
    class Far(Quadratic):
        def objective(self, batch):
            return super().objective(batch) - 300 * self.x.diff().sum()

    assert warnings_of(420) == warnings_of(100, Far) == []


def test_after_an_exception_a_single_process_keeps_the_average_and_can_save_it():
    class Fail(Trace):
        def on_train_batch_start(self, trainer, *args):
            assert trainer.global_step < 3

    module, trace = Fair(), Fail()
    fit = trainer(max_steps=9, callbacks=[trace])
    with pytest.raises(AssertionError):
        fit.fit(module, loader())
    fit.save_checkpoint("rescued.ckpt")
    saved = torch.load("rescued.ckpt", weights_only=True)
    torch.testing.assert_close(saved["state_dict"]["net.0.weight"], trace.steps[-1]["net.0.weight"].mean(0))
    assert "gossip" not in saved


def terminate_late():
    with pytest.raises(SIGTERMException):
        trainer(4, 2, max_steps=9, callbacks=[faulty_run.Strike("terminate", 1)]).fit(Fair(), loader())
    return torch.load("checkpoints/last.ckpt", weights_only=True)["global_step"]


def test_a_sigterm_after_the_last_review_still_stops_the_script():
    assert on_processes(2, terminate_late) == [9, 9]
