"""The analysis of sites that are threads of this process. Newton's method starts from an untrained model."""

from contextlib import nullcontext
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

from lightning_vrlm import problems
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.study import Study
from lightning_vrlm.consortium.analysis.terms import read_references
from lightning_vrlm.consortium.cox import cox_loss
from lightning_vrlm.consortium.poisson import PoissonLoss
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables import Encoding, Plan, agreement, read_table, splits
from lightning_vrlm.tables.coding import labelled
from lightning_vrlm.tables.support import Support
from tests.support.threads import on_gates

# Python 3.11's cached_property has one lock for all instances, which the threads would wait for within a collective.
for kind in (Study, Likelihood):
    for member in vars(kind).values():
        if isinstance(member, cached_property):
            member.lock = nullcontext()


def at_site(name, frame, plan, gate, test=None):
    """A site's splits once it has met the others, and what it has changed in its rows."""
    table, least = read_table(frame, plan), gate.least_subjects
    coding, record = agreement.agree({name: table}, plan, lambda m: gate.tell(Release.COLUMNS, m, 0), least=least)
    generalized = agreement.rows_to_train_on(coding, record, labelled(table, plan), least)
    gate.least_rows = Support.in_table(table, plan, least).least_rows
    parts = {
        "train": {name: generalized.table},
        "val": {},
        "test": {} if test is None else {name: read_table(test, plan)},
    }
    return splits.encode(SimpleNamespace(source="", notes=[]), parts, Encoding.of(coding)), generalized


def analysed(
    frames, apart=False, weights="size", l2=0.0, tests=None, threshold=None, least=10, reference=(), **options
):
    """The analysis of a linear model, with each of its terms under its name, and the model itself."""
    texts = {name for frame in frames.values() for name in frame.select_dtypes(exclude=["number", "bool"])}
    inputs = texts & set(options.get("features", texts)) - {options["target"]}
    plan, tests = Plan(**options, categorical=sorted(inputs) if apart else ()), tests or {}

    def analyse(own, gate, generalized=None):
        encoding, sizes = own.encoding, torch.tensor(list(own.encoding.rows.values()))
        loss = cox_loss if plan.event else None if own.classes else nn.MSELoss(reduction="none")
        loss = PoissonLoss() if plan.task == "count" else loss
        problem = problems.GroupDRO(nn.Linear(encoding.width, own.outputs), num_groups=len(frames), loss=loss)
        nn.init.zeros_(problem.model.weight), nn.init.zeros_(problem.model.bias)
        problem.slot_sizes = sizes.double()
        if weights == "size":
            problem.y.data = sizes / sizes.sum()
        study = Study(problem, own, gate, private=False, generalized=generalized)
        assert study.refine({"weights": weights, "l2": l2})
        found = study.analyse(read_references(reference, encoding), threshold)
        terms = {term["term"]: term for term in found["coefficients"]["terms"]}
        return found | {"terms": terms, "predict": lambda frame: problem.model(encoding.inputs(frame)).detach().numpy()}

    def analyse_apart(gate):
        name = sorted(frames)[gate.rank]
        own, generalized = at_site(name, frames[name], plan, gate, tests.get(name))
        return analyse(own, gate, generalized)

    if apart:
        return on_gates(len(frames), analyse_apart, least)[0]
    train, test = ({site: read_table(frame, plan) for site, frame in each.items()} for each in (frames, tests))
    parts = {"train": train, "val": {}, "test": test}
    return analyse(splits.encode(SimpleNamespace(source="", notes=[]), parts, Encoding.agree(train, plan)), Gate())


def assert_as_reference(terms, estimates, intervals, errors=0.01, widths=0.005):
    """Both are indexed by our terms' names. Returns the largest misses, in standard errors and in widths."""
    ours = np.array([[terms[name][key] for key in ("estimate", "lower", "upper")] for name in estimates.index])
    width = np.diff(np.asarray(intervals))[:, 0]
    misses = np.abs(ours[:, 0] - estimates.to_numpy()) / width * 3.92, np.abs((ours[:, 2] - ours[:, 1]) / width - 1)
    assert misses[0].max() < errors and misses[1].max() < widths, misses
    return [float(each.max()) for each in misses]


def design(frame, terms):
    """The columns that statsmodels needs for our terms."""

    def column(name):
        field, _, value = name.partition("=")
        if name.startswith("(site) "):
            return frame.site == name.removeprefix("(site) ")
        if name in frame or not value:
            return frame[name] if name in frame else np.ones(len(frame))
        return frame[field].astype(str) == value

    return frame[[]].assign(**{name: np.asarray(column(name), float) for name in terms})
