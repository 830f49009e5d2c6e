"""`FairnessConstrained`, against rates counted by hand and the best rule that meets the bound."""

from contextlib import suppress

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import ConstraintError, PerAgent, problems
from tests.support.training import trainer


def people(groups=2, rows=6000):
    """The first input tells the outcome and differs by group, and the last ones tell the group."""
    generator = torch.Generator().manual_seed(0)
    group = torch.arange(rows) * 3 % 10 % groups
    merit = torch.randn(rows, generator=generator) + 1.2 * group / (groups - 1) - 0.8
    labels = (merit + 0.7 * torch.randn(rows, generator=generator) > 0).long()
    return torch.column_stack([merit, nn.functional.one_hot(group)]).double(), labels, group


def gap(decisions, labels, groups, constraint):
    among = {"demographic_parity": [labels >= 0], "equal_opportunity": [labels == 1]}.get(
        constraint, [labels == 0, labels == 1]
    )
    rates = torch.tensor([[decisions[rows & (groups == g)].double().mean() for g in groups.unique()] for rows in among])
    return float((rates.amax(1) - rates.amin(1)).max())


def fit(problem, columns, agents=4, steps=600):
    """The shards are split by group and by label, and unequal."""
    order = (2 * columns[2] + columns[1]).argsort()
    shards = order.tensor_split([len(order) * cut**2 // agents**2 for cut in range(1, agents)])
    sets = [TensorDataset(*(column[rows] for column in columns)) for rows in shards]
    run = trainer(agents, max_steps=steps)
    run.fit(problem, PerAgent(lambda agent: DataLoader(sets[agent], 128, shuffle=True)))
    return run.test(problem, DataLoader(TensorDataset(*columns), 1000), verbose=False)[0]


def best_thresholds(columns, constraint, bound):
    """The best accuracy under the bound, by a search over two groups' thresholds."""
    (merit, *_), labels, groups = columns[0].T, *columns[1:]
    rules = (merit > cuts[groups] for cuts in torch.cartesian_prod(*[torch.linspace(-0.8, 0.8, 33)] * 2))
    return max(
        float((rule == labels).double().mean()) for rule in rules if gap(rule, labels, groups, constraint) <= bound
    )


@pytest.mark.parametrize(
    ("constraint", "groups", "outputs", "bound"),
    [("demographic_parity", 2, 1, 0.05), ("equal_opportunity", 2, 2, 0.05), ("equalized_odds", 3, 1, 0.08)],
)
def test_the_decisions_meet_the_bound_on_sites_that_each_lack_a_group(constraint, groups, outputs, bound):
    columns, model = people(groups), nn.Linear(1 + groups, outputs)
    scores = fit(problems.FairnessConstrained(model, num_groups=groups, constraint=constraint, bound=bound), columns)
    logits = model(columns[0])
    decisions = logits[:, 0] > 0 if outputs == 1 else logits.argmax(1)
    assert scores["test/constraint_gap"] == pytest.approx(gap(decisions, *columns[1:], constraint))
    assert scores["test/constraint_gap"] <= bound < gap(columns[0][:, 0] > 0, *columns[1:], constraint)
    assert scores["test/accuracy"] > (best_thresholds(columns, constraint, bound) - 0.01 if groups == 2 else 0.78)


def test_a_bound_that_holds_anyway_costs_nothing():
    problem = problems.FairnessConstrained(nn.Linear(3, 1), num_groups=2, constraint="demographic_parity", bound=0.9)
    inputs, labels, _ = columns = people()
    assert fit(problem, columns, steps=300)["test/accuracy"] > ((inputs[:, 0] > 0) == labels).double().mean() - 0.005
    assert not problem.y.any()


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"constraint": "parity"}, None, "must be one of 'demographic_parity'"),
        ({"bound": 2}, None, "from 0 to 1"),
        ({"num_groups": 201}, None, "from 2 to 200"),
        ({"num_groups": 3}, None, r"groups \['2'\] have no training sample"),
        ({"constraint": "equal_opportunity"}, lambda x, y, g: (x, y * g, g), "no training sample of class 1"),
        ({}, lambda x, y, g: (x, 2 * y - 1, g), "0 or 1"),
        ({}, lambda x, y, g: (x, y, g + 1), "Number the groups from 0"),
        ({"model": nn.Linear(3, 3)}, None, "one or two logits"),
    ],
)
def test_what_has_no_meaning_is_refused(options, change, message):
    usual = {"model": nn.Linear(3, 1), "num_groups": 2, "constraint": "demographic_parity", "bound": 0.1}
    with pytest.raises(ValueError, match=message):
        fit(problems.FairnessConstrained(**usual | options), change(*people()) if change else people(), steps=1)


def with_a_tiny_group(seed):
    torch.manual_seed(seed)
    groups, inputs = torch.multinomial(torch.tensor([0.7, 0.26, 0.04]), 800, True), torch.randn(800, 4).double()
    inputs[:, 0] += 0.7 * groups
    return inputs, (torch.rand(800) < (1.5 * inputs[:, 0] + inputs[:, 1] - 1).sigmoid()).long(), groups


def fit_pooled(model, columns, **options):
    problem = problems.FairnessConstrained(model, **options)
    trainer(1, max_steps=100).fit(problem, DataLoader(TensorDataset(*columns), 400, shuffle=True))


def log_loss(logits, labels):
    return nn.functional.binary_cross_entropy_with_logits(logits, labels.double()).item()


def test_a_tiny_group_s_bound_is_met_by_a_model_that_beats_a_constant_or_else_is_refused():
    met = 0
    for seed in range(3):
        (inputs, labels, groups), model = with_a_tiny_group(seed), nn.Linear(4, 1)
        with suppress(ConstraintError):
            fit_pooled(model, (inputs, labels, groups), num_groups=3, constraint="equalized_odds", bound=0.05)
            logits, constant = model(inputs)[:, 0], labels.double().mean().logit().expand(800)
            assert gap(logits > 0, labels, groups, "equalized_odds") <= 0.055
            assert log_loss(logits, labels) < log_loss(constant, labels)
            met += 1
    assert met >= 2


def test_a_repair_that_would_throw_the_model_away_is_an_error_and_is_not_made(monkeypatch):
    def turn_it_round(x, start, bound, measure, slopes):
        return -x, measure(-x)._replace(rates=0 * start.rates)

    monkeypatch.setattr(problems.constrained, "best_feasible", turn_it_round)
    columns, model = with_a_tiny_group(0), nn.Linear(4, 1)
    with pytest.raises(ConstraintError, match=r"no better than a constant.*raise `bound`"):
        fit_pooled(model, columns, num_groups=3, constraint="equalized_odds", bound=0.05)
    assert log_loss(model(columns[0])[:, 0], columns[1]) < 0.6
