"""The analysis of sites that are threads of this process. Newton's method starts from an untrained model."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

from lightning_vrlm import problems
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.study import Study
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.consortium.cox import cox_loss
from lightning_vrlm.tables import Encoding, Plan, read_table, splits

# Python 3.11's cached_property has one lock for all instances, which the threads would wait for within a collective.
for kind in (Study, Likelihood):
    for member in vars(kind).values():
        if isinstance(member, cached_property):
            member.lock = nullcontext()


def on_threads(count, function):
    """`function(rank, totals)` for each site, and all that any has put into a sum."""
    barrier, board, sent = threading.Barrier(count, timeout=30), [None] * count, []

    def run(rank):
        def gather(value):
            board[rank] = value
            barrier.wait()
            told = list(board)
            barrier.wait()
            return told

        def all_reduce_(tensor):
            sent.append(own := tensor.clone())
            tensor.copy_(sum(gather(own)))

        transport = SimpleNamespace(all_reduce_=all_reduce_, device="cpu")
        place = SimpleNamespace(rank=rank)
        try:
            return function(
                rank, Totals(SimpleNamespace(gather=gather, alone=False, placement=place, transport=transport))
            )
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(run, rank) for rank in range(count)]
    for future in sorted(futures, key=lambda each: isinstance(each.exception(), threading.BrokenBarrierError)):
        future.result()
    return [future.result() for future in futures], sent


def analysed(frames, apart=False, weights="size", l2=0.0, tests=None, threshold=None, **options):
    """The analysis of a linear model, with each of its terms under its name, and the model itself."""
    plan = Plan(**options)
    tables, tests = (
        {site: read_table(frame, plan) for site, frame in each.items()} for each in (frames, tests or frames)
    )
    encoding, sizes = Encoding.agree(tables, plan), torch.tensor([len(frames[site]) for site in sorted(frames)])

    def analyse(sites, totals):
        parts = {"train": {s: tables[s] for s in sites}, "val": {}, "test": {s: tests[s] for s in sites}}
        own = splits.encode(SimpleNamespace(source="", notes=[]), parts, encoding)
        loss = cox_loss if plan.event else None if own.classes else nn.MSELoss(reduction="none")
        problem = problems.GroupDRO(nn.Linear(encoding.width, own.outputs), num_groups=len(frames), loss=loss)
        nn.init.zeros_(problem.model.weight), nn.init.zeros_(problem.model.bias)
        problem.slot_sizes = sizes.double()
        if weights == "size":
            problem.y.data = sizes / sizes.sum()
        study = Study(problem, own, totals, {"weights": weights, "l2": l2}, private=False)
        assert study.refine()
        found = study.analyse(threshold, None)
        terms = {term["term"]: term for term in found["coefficients"]["terms"]}
        return found | {"terms": terms, "predict": lambda frame: problem.model(encoding.inputs(frame)).detach().numpy()}

    if not apart:
        return analyse(list(frames), Totals(None))
    return on_threads(len(frames), lambda rank, totals: analyse([sorted(frames)[rank]], totals))[0][0]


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
        if name in frame or not value:
            return frame[name].fillna(frame[name].mean()) if name in frame else np.ones(len(frame))
        return frame[field].isna() if value == "(missing)" else frame[field].astype(str) == value

    return frame[[]].assign(**{name: np.asarray(column(name), float) for name in terms})
