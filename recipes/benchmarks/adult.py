"""`FairnessConstrained` on the Adult census data, with sex as the group and the agents split by it."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import lightning as L
import pandas as pd
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from lightning_vrlm import GossipStrategy, PerAgent, problems

_SEX, _INCOME = 9, 14
_CASES = [
    ("demographic_parity", 1.0),
    ("demographic_parity", 0.01),
    ("equal_opportunity", 0.01),
    ("equalized_odds", 0.02),
]


def table(root: str | None) -> Iterator[list[str]]:
    """Logistic regression on the official split, as means over 3 seeds."""
    folder = Path(root or ".") / "adult"
    if not (folder / "adult.data").exists():
        raise SystemExit(f"Error: {folder} holds no adult.data. Pass the folder above it as --data-root.")
    train, test = _read(folder)
    yield ["Constraint", "Bound", "Training gap", "Test gap", "Test accuracy, %"]
    for constraint, bound in _CASES:
        runs = [_scores(train, test, constraint, bound, seed) for seed in range(3)]
        own, other, accuracy = map(mean, zip(*runs, strict=True))
        yield [f"`{constraint}`", f"{bound:g}", f"{own:.3f}", f"{other:.3f}", f"{100 * accuracy:.1f}"]


def _read(folder: Path) -> tuple[TensorDataset, TensorDataset]:
    train, test = (
        pd.read_csv(folder / name, header=None, skipinitialspace=True, comment="|")
        for name in ("adult.data", "adult.test")
    )
    rows = pd.concat([train, test])
    labels, groups = rows.pop(_INCOME).str.startswith(">"), rows[_SEX] == "Male"
    numbers = rows.select_dtypes("number").columns
    rows[numbers] = (rows[numbers] - train[numbers].mean()) / train[numbers].std()
    inputs = torch.tensor(pd.get_dummies(rows).to_numpy("float32"))
    whole = TensorDataset(inputs, *(torch.tensor(column.to_numpy()).long() for column in (labels, groups)))
    return TensorDataset(*whole[: len(train)]), TensorDataset(*whole[len(train) :])


def _scores(train: TensorDataset, test: TensorDataset, constraint: Any, bound: float, seed: int) -> list[float]:
    L.seed_everything(seed, verbose=False)
    shards = train.tensors[2].argsort(stable=True).tensor_split(8)
    model = torch.nn.Linear(train.tensors[0].shape[1], 1)
    problem = problems.FairnessConstrained(model, num_groups=2, constraint=constraint, bound=bound)
    trainer = harness.trainer(GossipStrategy(agents=8), 1, 1000)
    trainer.fit(problem, PerAgent(lambda agent: DataLoader(TensorDataset(*train[shards[agent]]), 64, shuffle=True)))
    own, other = (trainer.test(problem, DataLoader(rows, 2000), verbose=False)[0] for rows in (train, test))
    return [own["test/constraint_gap"], other["test/constraint_gap"], other["test/accuracy"]]
