"""The private names that plugin/compat/ leans on are live in Lightning, so that an upgrade fails here first."""

import inspect
import sys
from unittest import mock

import lightning as L
import torch
from lightning.pytorch.callbacks import BasePredictionWriter, ModelCheckpoint

from lightning_vrlm.plugin.compat import evaluating, fitting, metrics, stepping
from tests.plugin.test_multi_agent_loop import Game
from tests.support.training import Fair, Ordinary, loader, trainer


class Writer(BasePredictionWriter):
    def write_on_epoch_end(self, *args):
        pass


def test_lightning_calls_every_override():
    """A hook that Lightning has renamed, or no longer calls, would be skipped without an error."""
    overrides = {
        inspect.unwrap(getattr(member, "fget", member)).__code__: f"{kind.__name__}.{name}"
        for file in (evaluating, fitting, metrics, stepping)
        for _, kind in inspect.getmembers(file, inspect.isclass)
        if kind.__module__ == file.__name__ and kind.__base__.__module__.startswith("lightning")
        for name, member in vars(kind).items()
        if inspect.isfunction(member) or isinstance(member, property)
    }
    # Lightning calls this one only on several processes, where test_faults.py would hang without it.
    assert hasattr(L.Trainer().fit_loop.epoch_loop, "_broadcast_sigterm_tensor")
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        saving = ModelCheckpoint(".", "saved", every_n_train_steps=2)
        trainer(2, max_steps=2, callbacks=[saving]).fit(Fair(scheduler="step"), loader(16), loader(4))
        resumed = trainer(2, max_steps=3, callbacks=[Writer("epoch")])
        resumed.fit(Fair(scheduler="step"), loader(16), loader(4), ckpt_path="saved.ckpt")
        resumed.predict(Fair(), loader(4, shuffle=False))
        for ordinary in (Ordinary(), Game()):
            trainer(2, max_steps=1).fit(ordinary, loader(16))
    finally:
        sys.setprofile(None)
    missed = {name for code, name in overrides.items() if code not in called}
    assert len(overrides) > 20 and missed <= {"_AgentEpochLoop._broadcast_sigterm_tensor"}


def test_a_plain_trainer_is_left_as_it_was():
    before = type(L.Trainer().fit_loop), vars(type(L.Trainer().fit_loop)).copy()
    trainer(2, max_steps=1).fit(Fair(), loader(16))
    assert (type(L.Trainer().fit_loop), vars(type(L.Trainer().fit_loop))) == before


def test_slurm_requeue_waits_for_the_end_of_the_step(monkeypatch):
    class Signal(L.Callback):
        def on_train_batch_start(self, trainer, *args):
            if trainer.global_step == 2:
                trainer._signal_connector._slurm_sigusr_handler_fn(10, None)

    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with mock.patch("lightning.pytorch.trainer.connectors.signal_connector.call", return_value=0) as scontrol:
        trainer(max_steps=5, callbacks=[Signal()]).fit(Fair(), loader())
    scontrol.assert_called_once_with(["scontrol", "requeue", "7"])
    assert torch.load("hpc_ckpt_1.ckpt", weights_only=True)["global_step"] == 3
