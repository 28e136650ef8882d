"""Ranges, probabilities and limit states that are unusual, but fair."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.analyses import PLANE
from tests.truth import assert_agrees, assert_quantile_agrees, nearly_always
from torchrel.inputs.parametric.family import Family
from torchrel.questions.designs.answer import design_notes
from torchrel.questions.designs.costs import Costs
from torchrel.questions.designs.final import FinalDesign
from torchrel.questions.quantiles import Ranking

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})


def test_a_sweep_over_huge_numbers_is_right():
    def g(x1, x2, fluence):
        return 3 - np.log10(fluence / 1e22) - x1

    curve = tr.sweep(g, PLANE, {"fluence": (1e22, 3e23)}, rtol=0.2, seed=0, batch_size=4)
    assert curve.converged
    assert_agrees(curve.at(1e23), stats.norm.sf(2))


@pytest.mark.parametrize(
    "variable",
    [lambda n: n, lambda n: round(n), lambda n: tr.Discrete({round(n): 0.5, 2 * round(n): 0.5})],
    ids=["float", "rounded", "states"],
)
@pytest.mark.parametrize("ends", [(1e22, 3e23), (1e9, 1e12), (-3e19, -1e17)])
def test_a_vast_span_of_whole_numbers_is_not_listed(variable, ends):
    family = Family(lambda n: tr.Inputs({**PLANE.variables, "n": variable(n)}), {"n": ends})
    assert isinstance(family.hull.inputs.variables["n"], tr.Normal | tr.LogNormal)


@nearly_always
def test_a_whole_distribution_is_learnt(seed):
    options = {"rtol": 0.1, "seed": seed, "batch_size": 4}
    tail = tr.exceedance(lambda x1, x2: np.exp(0.3 * x1 + 0.4 * x2), PLANE, (0.99, 0.02), **options)
    assert tail.converged and "0.99" in str(tail)
    for probability in (0.99, 0.9, 0.6, 0.3, 0.02):
        level = stats.lognorm(0.5).isf(probability)
        found = tail.quantile(probability)
        assert_quantile_agrees(found, level)
        assert_agrees(tail.at(level), probability)
        # rtol allows the median an error of 0.125 in β.
        assert np.abs(np.log(np.array(found.interval) / found.value)).max() < 0.5 * 0.2


def test_a_high_quantile_does_not_depend_on_the_sum_of_the_weights():
    values = torch.linspace(-6, 6, 24_001, dtype=torch.float64)
    weights = torch.softmax(-values.square() / 2, 0) * torch.where(values.abs() < 0.5, 1.05, 1.0)
    for beta in (-2.5, 2.5):
        assert Ranking(values, weights).quantile(beta) == pytest.approx(-beta, abs=0.003)


@pytest.mark.parametrize(
    ("g", "system", "name"),
    [
        (lambda R, S: -max(0, S - R), None, "g"),
        (lambda R, S: -float(S > R), None, "g"),
        (lambda R, S: {"stress": R - S, "spill": min(0, 250 - S)}, "series", "spill"),
        (lambda R, S: np.minimum(0, R - S * np.linspace(1, 1.2, 12)), "series", ""),
    ],
    ids=["overflow", "flag", "one of two", "array"],
)
def test_a_margin_that_is_zero_where_it_holds_is_named_at_once(g, system, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tr.analyze(g, RS, system=system, max_calls=40, seed=0)
    assert result.n_calls < 30 and result.pf > 0.99
    text = " ".join(str(each.message) for each in caught)
    assert f"{name} is exactly 0" in text and "0 counts as failure" in text
    assert "check the sign" not in text


@pytest.mark.parametrize(
    ("constraints", "n", "is_cheapest"),
    [
        (None, 4, True),
        (None, 6.9, False),
        (lambda n: n - 6, 6, True),
        (lambda n: n - 6, 6.1, False),
    ],
)
def test_only_the_cheapest_allowed_design_is_called_that(monkeypatch, constraints, n, is_cheapest):
    """With `round(n)` in g, a search ends above a step, where no margin is near its target."""
    family = Family(PLANE, {"n": (4, 12)})
    search = SimpleNamespace(costs=Costs(family, lambda n: n, constraints), cost_scale=lambda _: n)
    solution = SimpleNamespace(position=((n - 4) / 8,), cost=n)
    monkeypatch.setattr(FinalDesign, "solution", solution)
    monkeypatch.setattr(FinalDesign, "verdicts", lambda *_: [True])
    (note,) = design_notes(FinalDesign(family, search, solution, {}), "converged", {"g": 1.2})
    assert ("cheapest design that is allowed" in note.text) == is_cheapest
    assert ("rounds a parameter" in note.text) != is_cheapest
