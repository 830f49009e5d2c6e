"""The metrics follow from what the loss says of the outputs, or from `task`. scikit-learn is the reference."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from sklearn import metrics
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm.problems import FairnessConstrained, GroupDRO
from tests.support.training import trainer

RANDOM = torch.Generator().manual_seed(0)
LOGITS = 2 * torch.randn(60, 3, 4, 5, generator=RANDOM, dtype=torch.float64)
NOISY = LOGITS + 2 * torch.randn(LOGITS.shape, generator=RANDOM, dtype=torch.float64)


def focal(logits, targets):
    losses = F.binary_cross_entropy_with_logits(logits, targets, reduction="none")
    return (1 - (-losses).exp()) ** 2 * losses


def scores(outputs, targets, **options):
    data = DataLoader(TensorDataset(outputs, targets, torch.arange(len(targets)) % 2), 7)
    found = trainer(2).test(GroupDRO(nn.Identity(), num_groups=2, **options), data, verbose=False)[0]
    return {key.removeprefix("test/"): value for key, value in found.items()}


@pytest.mark.parametrize(
    ("squash", "options"),
    [
        (True, {"loss": nn.BCELoss(reduction="none")}),
        (True, {"loss": partial(F.binary_cross_entropy, reduction="none")}),
        (True, {"loss": lambda chances, targets: (chances - targets).square(), "task": "probability"}),
        (False, {"loss": focal, "task": "binary"}),
    ],
)
def test_two_classes_get_an_accuracy_and_an_auroc(squash, options):
    margins, labels = LOGITS[:, :1, 0, 0], (NOISY[:, 0, 0, 0] > 0).double()
    found = scores(margins.sigmoid() if squash else margins, labels, **options)
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(labels, margins > 0)) and "r2" not in found
    assert found["auroc"] == pytest.approx(metrics.roc_auc_score(labels, margins))


def test_an_own_loss_on_labels_must_name_its_task():
    with pytest.raises(ValueError, match='task="binary"'):
        scores(LOGITS[:, 0, 0, 0], (NOISY[:, 0, 0, 0] > 0).double(), loss=focal)
    found = scores(LOGITS[:, 0, 0, 0], NOISY[:, 0, 0, 0], loss=lambda one, other: (one - other).abs())
    assert found["r2"] == pytest.approx(metrics.r2_score(NOISY[:, 0, 0, 0], LOGITS[:, 0, 0, 0]))
    with pytest.raises(ValueError, match="one output for each target"):
        scores(LOGITS[:, :, 0, 0], NOISY[:, :, 0, 0].argmax(1), task="binary")


def test_the_default_loss_is_not_given_chances():
    for model, options in (
        (nn.Sequential(nn.Linear(2, 1), nn.Sigmoid()), {}),
        (nn.Linear(2, 1), {"task": "probability"}),
    ):
        with pytest.raises(ValueError, match=r"takes logits.*BCELoss"):
            GroupDRO(model, num_groups=2, **options)


def test_labels_that_an_own_loss_masks_are_not_scored():
    logits, gaps = LOGITS[..., 0, 0], NOISY[..., 0, 1] > 1
    labels, options = (NOISY[..., 0, 0] > 0).double(), {"loss": lambda a, b: focal(a, b.clamp(0, 1)), "task": "binary"}
    right = ((logits > 0) == labels)[~gaps].double().mean().item()
    assert scores(logits, labels.masked_fill(gaps, -100), **options)["accuracy"] == pytest.approx(right)
    with pytest.raises(ValueError, match="Mark gaps by"):
        scores(logits, labels.masked_fill(gaps, -1), **options)
    classes, gaps = NOISY.argmax(1), NOISY[:, 0] > 3
    found = scores(
        LOGITS, classes.masked_fill(gaps, 255), loss=lambda a, b: F.cross_entropy(a, b % 3, reduction="none")
    )
    assert found["accuracy"] == pytest.approx((LOGITS.argmax(1) == classes)[~gaps].double().mean().item())


@pytest.mark.parametrize("column", [False, True])
def test_every_labelled_pixel_counts(column):
    labels = NOISY.argmax(1).masked_fill(NOISY[:, 0] > 3, -100)
    found, right = scores(LOGITS, labels[:, None] if column else labels), LOGITS.argmax(1) == labels
    assert found["accuracy"] == pytest.approx(right[labels >= 0].double().mean().item())
    assert found["group_accuracy/1"] == pytest.approx(right[1::2][labels[1::2] >= 0].double().mean().item())
    assert found["class_accuracy/2"] == pytest.approx(right[labels == 2].double().mean().item())


@pytest.mark.parametrize("part", [(..., 0, 0), (slice(None), slice(1))])
def test_every_label_of_a_sample_and_every_pixel_of_a_mask_counts(part):
    found = scores(LOGITS[part], (NOISY[part] > 0).double(), loss=nn.BCEWithLogitsLoss(reduction="none"))
    assert found["accuracy"] == pytest.approx(((LOGITS[part] > 0) == (NOISY[part] > 0)).double().mean().item())


def test_chances_as_targets_and_several_numbers_are_scored():
    outputs, noisy = LOGITS[..., 0, 0], NOISY[..., 0, 0]
    accuracy = metrics.accuracy_score(noisy.argmax(1), outputs.argmax(1))
    assert scores(outputs, noisy.softmax(1))["accuracy"] == pytest.approx(accuracy)
    found = scores(outputs, noisy, loss=nn.MSELoss(reduction="none"))
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(noisy, outputs))


def test_a_poisson_model_s_errors_are_those_of_its_rates():
    outputs, counts = LOGITS[:, 0, 0, 0] / 4, (NOISY[:, 0, 0, 0] / 4).exp().round()
    found = scores(outputs, counts, loss=nn.PoissonNLLLoss(reduction="none"))
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(counts, outputs.exp()))


class Stop(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == 25


def test_a_sigmoid_classifier_that_stops_early_meets_its_bound():
    groups = torch.arange(400) % 2
    inputs = torch.randn(400, 2, generator=torch.Generator().manual_seed(1)) + groups[:, None]
    data = DataLoader(TensorDataset(inputs, (inputs.sum(1) > 1).float(), groups), 16, shuffle=True)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())
    model[0].weight.data.fill_(1), model[0].bias.data.fill_(-1)
    options = {"constraint": "demographic_parity", "bound": 0.05, "loss": nn.BCELoss(reduction="none")}
    trainer(2, max_steps=1000, callbacks=[Stop()]).fit(FairnessConstrained(model, num_groups=2, **options), data)
    decided = (model(inputs.double())[:, 0] > 0.5).double()
    assert abs(decided[groups == 0].mean() - decided[groups == 1].mean()) <= 0.05
