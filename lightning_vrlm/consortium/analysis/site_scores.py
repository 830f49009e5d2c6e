"""One site's scores on its own test rows, and what it observed against what was predicted. None is a collective."""

import numpy as np
from scipy import stats
from scipy.special import logit, softmax

from lightning_vrlm.consortium.analysis.concordance import count_pairs
from lightning_vrlm.consortium.analysis.scores import Score, index_score, mean, share
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.consortium.calibration import Calibration
from lightning_vrlm.privacy import blurring
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables.coding import Coding, Outcome


def of_site(
    outputs: np.ndarray, targets: np.ndarray, coding: Coding, own: Calibration, threshold: float | None, least: int
) -> dict[str, Score]:
    """One site's scores by name.

    `observed` is its outcome, `predicted` is what the shared model expects, and `calibrated` is what that model expects
    with the site's own calibration.

    Args:
        least: The scores are blurred in runs of so many rows, before they are counted on each side of the threshold.
    """
    if coding.outcome is Outcome.TIME:
        pairs, events = count_pairs(targets[:, 0], targets[:, 1], outputs[:, 0]), float(targets[:, 1].sum())
        observed = Score(events, *np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [events, events + 1])))
        expected = Score(float(own.cumulative_hazard(outputs, targets[:, 0]).sum()))
        return {"c_index": index_score(pairs.value, pairs.error), "observed": observed, "calibrated": expected}
    if not coding.classes:
        return _of_numbers(outputs[:, 0], targets, coding, own)
    found = {}
    chances = {"predicted": softmax(outputs, 1).mean(0), "calibrated": softmax(outputs + own.shift, 1).mean(0)}
    labels = [1] if coding.outcome is Outcome.TWO_CLASSES else range(len(coding.classes))
    for label in labels:
        suffix = "" if coding.outcome is Outcome.TWO_CLASSES else f"/{label}"
        found[f"observed{suffix}"] = share((targets == label).sum(), len(targets))
        found |= {f"{name}{suffix}": Score(float(each[label])) for name, each in chances.items()}
    if coding.outcome is Outcome.CLASSES:
        return found | {"accuracy": share((outputs.argmax(1) == targets).sum(), len(targets))}
    margins = outputs[:, 1] - outputs[:, 0]
    pairs = count_pairs(np.zeros(len(targets)), targets, margins)
    found["auroc"] = index_score(pairs.value, pairs.error)
    if threshold is not None:
        without, having = (blurring.blurred(margins[targets == label], least) for label in (0, 1))
        for prefix, cut in (("", logit(threshold)), ("calibrated_", logit(threshold) - np.diff(own.shift)[0])):
            found[f"{prefix}sensitivity"] = share((having >= cut).sum(), len(having))
            found[f"{prefix}specificity"] = share((without < cut).sum(), len(without))
    return found


def _of_numbers(outputs: np.ndarray, targets: np.ndarray, coding: Coding, own: Calibration) -> dict[str, Score]:
    truth, predicted = targets * coding.target.deviation + coding.target.mean, coding.in_own_units(outputs)
    errors = np.abs(predicted - truth)
    alone = Totals(Gate(), Release.SCORES, 0)  # Its sums cover this site only.
    margin = stats.t.ppf(0.975, len(truth) - 1) * stats.sem(truth) if len(truth) > 1 else np.nan
    return {
        "rmse": Score(*np.sqrt(mean(errors**2, np.zeros(0), alone)[:3])),
        "observed": Score(*truth.mean(dtype=float) + np.array([0, -margin, margin])),
        "predicted": Score(float(predicted.mean())),
        "calibrated": Score(float(coding.in_own_units(outputs + own.shift[0]).mean())),
    }
