"""Per-site checkpoints in a Trainer script."""

import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_vrlm import load_network
from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.commands import merge as merge_command
from lightning_vrlm.transport import values
from tests.plugin.test_resume import FIXTURES, fit
from tests.support.processes import on_processes, rank
from tests.support.training import Fair, Ordinary, distance, loader, network, trainer

APART = {"per_site_checkpoints": True}


def last(folder, every=4):
    return [
        ModelCheckpoint(folder, every_n_train_steps=every, save_top_k=0, save_last=True, enable_version_counter=False)
    ]


def torn_and_resumed():
    """The second process fails to write its part of step 8."""
    found, save = [], AtomicCheckpointIO.save_checkpoint

    def failing(io, checkpoint, path, **options):
        if rank() == 1 and checkpoint["global_step"] == 8:
            raise OSError("full")
        save(io, checkpoint, path, **options)

    for make, agents in ((Fair, 4), (Ordinary, 2)):
        options, folder = {"agents": agents, "devices": 2, "max_steps": 13, "gossip": APART}, make.__name__
        whole = fit(make(scheduler="step"), **options).state
        with mock.patch.object(values, "send", side_effect=AssertionError("an agent's state left its process")):
            with (
                mock.patch.object(AtomicCheckpointIO, "save_checkpoint", failing),
                pytest.raises(OSError, match="full"),
            ):
                fit(make(scheduler="step"), None, last(folder), **options)
            steps = sorted(part.save[0] for part in per_site.beside(Path(folder, "last.ckpt")))
            resumed = fit(make(scheduler="step"), "last", last(folder), **options)
        found.append((steps, whole, resumed.state, resumed.validations))
    return found


def test_a_torn_save_loses_nothing_older_and_the_parts_merge(capsys):
    for results in on_processes(2, torn_and_resumed):
        for steps, whole, resumed, _ in results:
            assert steps == [4, 4, 8] and distance(whole, resumed) == 0
    files = per_site.beside(Path("Fair/last.ckpt"))
    held = [(part.save[0], list(torch.load(part.path, weights_only=True)["gossip"]["agents"])) for part in files]
    assert held == [(12, [0, 1]), (12, [2, 3])] and len(os.listdir("Fair")) == 3
    load_network("Fair/last.ckpt", network())

    for place, part in enumerate(files):
        os.mkdir(f"site{place}"), shutil.copy(part.path, f"site{place}")
    with pytest.raises(SystemExit):
        merge_command.main(["site0", "--out", "whole.ckpt"])
    assert "step 12 lacks agents 2-3" in capsys.readouterr().err
    with pytest.raises(FileNotFoundError, match=r"no step of site0/last.ckpt in common"):
        fit(Fair(scheduler="step"), "site0/last.ckpt", max_steps=13)
    merge_command.main(["site0", "site1", "--out", "whole.ckpt"])
    for path in ("whole.ckpt", "Fair/last.ckpt", files[1].path):  # on one process, and without the option
        assert distance(fit(Fair(scheduler="step"), path, max_steps=13).state, results[0][1]) < 1e-10


def test_the_best_checkpoint_keeps_its_parts_and_no_others():
    best = ModelCheckpoint("best", monitor="val_loss", save_last="link")
    fitting = trainer(max_epochs=3, callbacks=[best], gossip=APART)
    fitting.fit(module := Fair(), loader(), loader(13))
    assert len([name for name in os.listdir("best") if "agents=" in name]) == 1
    (scores,) = fitting.validate(module, loader(13), ckpt_path="best", verbose=False)
    assert scores["val_loss"] == pytest.approx(float(best.best_model_score))
    resumed = fit(Fair(), "best/last.ckpt", max_epochs=4)
    assert distance(resumed.state, fit(Fair(), max_epochs=4).state) == 0


def test_format_2_still_opens():
    shutil.copytree(FIXTURES / "v2_parts", "old")
    options = {"gossip": {"compression": "int8"}}
    opened = trainer(max_steps=9, **options)
    opened.fit(Fair("adaptive", "step"), loader(), ckpt_path="old/last.ckpt")
    stored = per_site.joined(
        [torch.load(part.path, weights_only=True) for part in per_site.beside(Path("old/last.ckpt"))]
    )
    state = opened.optimizers[0].iterates.tensors()
    for agent, own in stored["gossip"]["agents"].items():
        kept = {name: row for name, row in own["state"].items() if name not in ("pull", "size", "own_size")}
        kept["correction_x"] = kept.pop("tracker") - kept["estimate_x"]
        assert len(kept) == 9 and all(torch.equal(state[name][agent], row) for name, row in kept.items())
    # The release that wrote it went on under another dual rule, so only the model stays close to its step 18.
    resumed = fit(Fair("adaptive", "step"), "old/last.ckpt", max_steps=18, **options).state
    expected = {key: value for key, value in torch.load("old/step_18.pt", weights_only=True).items() if "net" in key}
    assert distance({key: resumed[key] for key in expected}, expected) < 2e-3
