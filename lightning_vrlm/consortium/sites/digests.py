"""Digests by which a site notices that its training data has changed."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import fingerprint
from lightning_vrlm.data.draws import length
from lightning_vrlm.tables import Plan, agreement
from lightning_vrlm.tables.columns import number_key
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.reading import Table


def of_arrays(*arrays: np.ndarray) -> str:
    return _digest(np.ascontiguousarray(each).reshape(-1).view(np.uint8).data for each in arrays)


def of_table(table: Table, plan: Plan) -> str:
    """A digest of what the used columns' cells mean, so that saving the table in another format changes nothing."""
    keys = {*agreement.wanted_columns(table, plan), *(name_key(name) for name in (plan.event, plan.subject) if name)}
    parts: list[bytes] = []
    for key in sorted(keys):
        column = table.column(key)
        used, places = np.unique(column.codes, return_inverse=True)
        texts = column.texts
        cells = zip(texts.keys(used), texts.numbers[used], texts.bounds[used], texts.missing[used], strict=True)
        meanings = []
        for text, number, bound, missing in cells:
            if missing:
                meanings.append("")
            elif np.isfinite(number):
                meanings.append(f"{bound:+.0f} {number_key(number)}")
            else:
                meanings.append(text)
        distinct, order = np.unique(np.array(meanings, object), return_inverse=True)
        parts += [json.dumps([key, *distinct]).encode(), order[places].astype("<i8").tobytes()]
    return _digest(parts)


def of_loader(loader: Any) -> str:
    """A digest of a loader's data set, or an empty string if that has no length.

    It covers all of a `TensorDataset`. Of any other, it covers the length and what is not random in a few examples.
    """
    dataset, rows = getattr(loader, "dataset", None), None
    if not (size := length(dataset)):
        return ""
    if type(dataset) is Subset:
        rows = torch.as_tensor(dataset.indices)
        dataset = dataset.dataset
    if type(dataset) is TensorDataset:
        tensors = (each.cpu() if rows is None else each.cpu()[rows] for each in dataset.tensors)
        return of_arrays(*(each.detach().contiguous().view(-1).view(torch.uint8).numpy() for each in tensors))
    with randomness.preserved():
        samples = fingerprint(loader.dataset, torch.arange(size)) if hasattr(dataset, "__getitem__") else {}
    return _digest([json.dumps([size, [f"{value:.4g}" for value in samples.values()]]).encode()])


def _digest(parts: Iterable[bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()
