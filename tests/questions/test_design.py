"""`design`, against optima in closed form."""

import math
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from msgspec.structs import replace as changed
from scipy import optimize, stats

import torchrel as tr
from tests.analyses import PLANE
from tests.truth import assert_agrees, nearly_always
from torchrel.questions.designs.search import DesignSearch

TIE = tr.Inputs({"R": tr.Normal(mean=10, std=1), "S": tr.Normal(mean=20, std=4)})
QUICK = {"rtol": 0.15, "seed": 0, "batch_size": 3}


def never(**_):
    pytest.fail("g was run")


def shifted(a, b):
    return tr.Inputs({"x": tr.Normal(mean=a, std=0.5), "y": tr.Normal(mean=b, std=2)})


def checks(x, y):
    return {"x": x - 1, "y": y - 1, "far": 60 - x - y}


@cache
def by_margin():
    """Each margin has a parameter of its own, but a constraint keeps the first from its optimum."""
    ranges, targets = {"a": (0, 10), "b": (0, 12)}, {"x": 2.0, "y": 3.0, "far": 3.0}
    return tr.design(
        checks, shifted, ranges, cost=lambda a, b: a + b, target_beta=targets,
        constraints=lambda a, b: a - 0.3 * b, **QUICK,
    )  # fmt: skip


def test_the_cheapest_design_meets_each_margins_target_and_the_constraints():
    best = by_margin()
    a, b = best.parameters.values()
    assert best.converged and best.meets_target and a >= 0.3 * b
    assert best.cost == a + b == pytest.approx(9.1, rel=0.03)
    assert best.governing == ("y",)
    for name, beta in (("x", (a - 1) / 0.5), ("y", (b - 1) / 2)):
        assert_agrees(best.components[name], stats.norm.sf(beta))
        assert best.components[name].interval[1] <= stats.norm.sf(best.targets[name])
    assert best.components["far"].interval[0] == 0


def test_a_design_explains_itself_and_can_be_pickled():
    best = by_margin()
    assert best.inputs.variables["y"].mean == best.parameters["b"]
    assert best.explain(margin="x").modes[0].point["x"] == pytest.approx(1, abs=0.02)
    assert pickle.loads(pickle.dumps(best)).to_dict() == best.to_dict()


@nearly_always
def test_the_governing_margin_is_explained_verified_and_reported_though_another_is_likelier(
    tmp_path, seed
):
    best = by_margin()
    beta = (best.parameters["b"] - 1) / 2
    (mode,) = best.explain().modes
    assert (mode.margins, mode.beta) == (("y",), pytest.approx(beta, abs=0.05))
    check = tr.verify(checks, best, calls=60, seed=seed)
    assert check.agrees
    assert_agrees(check, stats.norm.sf(beta))
    page = best.report(tmp_path / "design.html", check=check).read_text(encoding="utf-8")
    assert "y, with the target β ≥ 3" in page and "margin y alone" in page
    with pytest.raises(ValueError, match="margin must be one of 'x', 'y', 'far'"):
        best.explain(margin="z")


def test_a_system_shares_its_pf_out_by_what_safety_costs():
    def optimum(a):
        beta = stats.norm.isf(1 - stats.norm.cdf(3) / stats.norm.cdf((a - 1) / 0.5))
        return a + 1 + 2 * beta

    least = optimize.minimize_scalar(optimum, bounds=(2.51, 4), method="bounded").fun
    best = tr.design(
        checks, shifted, {"a": (0, 10), "b": (0, 12)}, cost=lambda a, b: a + b, target_beta=3,
        system=[["x"], ["y"]], **QUICK,
    )  # fmt: skip
    assert best.governing == ("system",) and 0.99 * least <= best.cost <= 1.03 * least
    # Safety costs a quarter as much in x, which at the optimum has a fifth of Pf and not half.
    a, b = best.parameters.values()
    of_x, of_y = stats.norm.sf([(a - 1) / 0.5, (b - 1) / 2])
    assert 0.08 < of_x / (of_x + of_y) < 0.35


@nearly_always
def test_the_search_leaves_the_basin_that_it_starts_in(seed):
    def g(x1, x2, a):
        return 4 * math.exp(-((a - 1.5) ** 2)) + 5 * math.exp(-((a - 6.5) ** 2) / 6) - x1

    options = QUICK | {"seed": seed}
    best = tr.design(g, PLANE, {"a": (0, 10)}, cost=lambda a: a, target_beta=3, **options)
    assert best.cost == pytest.approx(optimize.brentq(lambda a: g(3, 0, a), 0, 1.5), rel=0.1)
    assert best.X[:, 2].min() >= 0 and best.X[:, 2].max() <= 10


def test_where_no_design_is_safe_enough_it_says_so_and_gives_the_safest():
    with pytest.warns(tr.ReliabilityWarning, match="No design in the ranges is safe enough"):
        best = tr.design(
            lambda R, S, a: a * R - S,
            TIE,
            {"a": (1, 3)},
            cost=lambda a: a,
            target_beta=3.8,
            **QUICK,
        )
    assert (best.status, best.converged, best.meets_target) == ("infeasible", False, False)
    assert best.parameters == {"a": pytest.approx(3)}
    assert best.components["g"].beta == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("left", [0.0, 0.04])
def test_a_shortfall_that_only_a_small_sample_saw_does_not_make_a_design_infeasible(
    left, monkeypatch
):
    def from_a_shortfall(search, track, optimism=0.0):
        found = search.descend(*search.limits(changed(track, shortfall=0.08), optimism))
        return replace(found, track=changed(found.track, shortfall=left))

    monkeypatch.setattr(DesignSearch, "follow", from_a_shortfall)
    best = tr.design(
        lambda x1, x2, a: a - x1, PLANE, {"a": (0, 6)}, cost=lambda a: a, target_beta=3, **QUICK
    )
    assert best.converged and best.meets_target and 2.95 < best.cost < 3.1


def test_of_many_margins_the_ones_that_govern_are_found():
    # The members that come nearest to failure are all the first parameter's.
    needs = np.r_[np.linspace(4, 5, 20), np.linspace(-1, 0, 10)]

    def g(x1, x2, a, b):
        return {"stress": np.r_[np.full(20, a), np.full(10, b)] - needs - x1}

    ranges = {"a": (5, 10), "b": (2, 10)}
    best = tr.design(g, PLANE, ranges, cost=lambda a, b: a + b, target_beta=3, **QUICK)
    assert best.cost == pytest.approx(11, rel=0.025) and len(best.components) == 30
    assert {"stress[19]", "stress[29]"} <= set(best.governing)


@pytest.mark.parametrize("budget", [3, 11])
@nearly_always
def test_a_spent_budget_is_a_status_with_the_best_design_so_far(budget, seed):
    with pytest.warns(tr.ReliabilityWarning):
        best = tr.design(
            lambda R, S, a: a * R - S, TIE, {"a": (1, 9)}, cost=lambda a: a, target_beta=3,
            max_calls=budget, seed=seed,
        )  # fmt: skip
    assert (best.status, best.meets_target) == ("max_calls", None) and "max_calls" in repr(best)
    expected = optimize.brentq(lambda a: 10 * a - 20 - 3 * math.hypot(a, 4), 1, 9)
    assert best.cost == pytest.approx(expected if budget > 10 else math.nan, rel=0.1, nan_ok=True)


def test_the_runs_of_a_design_serve_an_analysis_of_it_only_where_their_constants_agree():
    inputs = tr.Inputs({**TIE.variables, "a": 3.60817})
    X = torch.tensor([[9, 25, 3.60817], [10, 20, 3.61], [11, 30, 3.60932]], dtype=torch.float64)
    with pytest.warns(tr.ReliabilityWarning):
        result = tr.analyze(never, inputs, data=(X, [7.5, 16.1, 9.7]), max_calls=2)
    assert result.y.tolist() == [7.5, 16.1] and "1 of the 3 runs" in result.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": 3.0}, "function of the parameters"),
        ({"cost": lambda t: t}, "Name its arguments as the ranges"),
        ({"cost": lambda a: [a, a]}, "one number"),
        ({"cost": lambda a: math.nan}, "must be finite"),
        ({"constraints": lambda a: a < 2}, "kept ≥ 0"),
        ({"constraints": lambda a: -a}, "No parameters in the ranges meet"),
        ({"target_beta": 1e-3}, "pass 3.090"),
        ({"target_beta": {"g": 3}, "system": "series"}, "one number"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.design(never, TIE, {"a": (1, 3)}, **{"cost": lambda a: a, "target_beta": 3} | arguments)


@pytest.mark.parametrize(("targets", "message"), [({"z": 3}, "names 'z'"), ({"x": 3}, "no entry")])
def test_targets_that_do_not_fit_the_margins_stop_the_study_and_keep_its_run(targets, message):
    with pytest.raises(ValueError, match=message) as raised:
        tr.design(
            checks, shifted, {"a": (0, 9), "b": (0, 9)}, cost=lambda a: a, target_beta=targets
        )
    assert len(raised.value.study.data[0]) == 1
