"""Designs from stock, against trying every combination in closed form."""

import itertools
import json
import math
import pickle
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrel as tr
from tests.analyses import PLANE
from tests.truth import assert_agrees, nearly_always
from torchrel.cli.main import main
from torchrel.inputs import Family, joint_of
from torchrel.inputs.parametric.hull import Embedding
from torchrel.questions.designs.costs import Costs
from torchrel.questions.designs.stock import Neighbourhood

LINE = tr.Inputs.standard_normal(1)
AREAS = {"small": 1.1, "medium": 1.7, "large": 2.9}
QUICK = {"rtol": 0.15, "seed": 0, "batch_size": 3}


def never(**_):
    pytest.fail("g was run")


def test_a_point_of_any_design_gives_g_exactly_the_listed_values_and_what_follows_from_them():
    def inputs(section, A, n, t):
        derived = {"area": AREAS[section], "rows": n // 2, "weight": n * t}
        return tr.Inputs({"x": tr.Normal(mean=A, cov=0.1), "A": A, **derived})

    sizes = [0.1 + 0.2, 12.3, 8, 1e5 / 7]
    ranges = {"section": tr.Choice(AREAS), "A": tr.Choice(sizes), "n": range(12, 3, -1)}
    family = Family(inputs, ranges | {"t": (1, 2), "grade": tr.Choice(["S235", "S355"])})
    hull, origin = family.hull.inputs, torch.zeros(1, 1, dtype=torch.float64)
    for position in np.random.default_rng(0).random((40, 5)).tolist():
        values, member = family.values(position), family.at(position)
        x = hull.to_physical(joint_of(hull).snap(Embedding(member, family.hull)(origin)))[0]
        exact = {"A": values["A"], "area": AREAS[values["section"]], "rows": values["n"] // 2}
        exact["grade"] = values["grade"]
        for found in (hull.arguments(x), member.arguments(member.to_physical(origin)[0])):
            assert repr({name: found[name] for name in exact}) == repr(exact)
            assert found["weight"] == pytest.approx(values["n"] * values["t"])
        assert float(x[1]) in sizes and type(values["n"]) is int


@dataclass
class Exact:
    """Stands for a `SlackModel`, with one slack in closed form."""

    function: object
    slacks: np.ndarray

    def __call__(self, designs):
        return np.array([[self.function(**each)] for each in designs])

    def thinned(self, stride):
        return self


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.booleans())
def test_the_search_solves_a_knapsack_and_a_product_without_trying_all(seed, is_product):
    rng = np.random.default_rng(seed)
    sizes, prices, needs = np.sort(rng.uniform(1, 4, (4, 9))), *rng.uniform(1, 3, (2, 4))

    def slack(a, b, c, d):
        if is_product:
            return 3 - needs[0] * 8 / (a * b) - needs[1] * 4 / (c * d**0.5)
        return needs.sum() / 2.3 - needs[0] / a - needs[1] / b - needs[2] / c - needs[3] / d

    def cost(a, b, c, d):
        return prices[0] * a * (b if is_product else 1) + prices[1] * b + prices[2] * c + d

    every = np.array(list(itertools.product(*sizes))).T
    least = np.where(slack(*every) >= 0, cost(*every), np.inf).min()
    family = Family(LINE, dict(zip("abcd", map(tr.Choice, sizes), strict=True)))
    costs, best, looked_at = Costs(family, cost, None), (1.0,) * 4, set()

    def at(position):
        looked_at.add(position)
        return family.values(position)

    while least < math.inf:
        model = Exact(slack, np.array([slack(**at(best))]))
        found = Neighbourhood(costs, at, best, model, 0, 0, costs.cost(best), True).shortlist(())
        if not found or slack(**at(found[0])) < 0:
            assert costs.cost(best) == pytest.approx(least) and len(looked_at) < 9**4 / 5
            break
        best = found[0]


def test_listed_values_are_moved_until_they_meet_constraints_that_few_of_them_meet():
    family = Family(LINE, dict.fromkeys("abc", range(1, 40)))
    costs = Costs(family, lambda a: a, lambda a, b, c: [a + b - 2 * c, 2 * c - a - b, a - 30])
    found = [tuple(family.values(position).values()) for position in costs.candidates]
    assert found and all(a + b == 2 * c and a >= 30 for a, b, c in found)


@nearly_always
def test_names_counts_and_a_length_are_chosen_together_resumed_checked_and_reported(
    tmp_path, capsys, seed
):
    seen = []

    def g(x1, area, n, t, finish):
        seen.append((area, n, finish))
        return {"plate": area + t - x1 - 1, "bolts": 0.45 * n - x1}

    def solve(**options):
        return tr.design(
            g,
            lambda section: tr.Inputs({**LINE.variables, "area": AREAS[section]}),
            {
                "section": tr.Choice(AREAS),
                "n": range(4, 13),
                "t": (1, 3),
                "finish": tr.Choice(["bare", "painted"]),
            },
            cost=lambda section, n, t, finish: AREAS[section] ** 2 / 2 + n + 2 * t + len(finish),
            constraints=lambda n: n - 7,
            target_beta=3,
            **QUICK | {"seed": seed, "directory": tmp_path / str(seed)} | options,
        )

    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        assert solve(max_calls=10).at(n=12).meets_target is None
    best = solve()
    expected = {"section": "medium", "n": 7, "t": pytest.approx(2.33, abs=0.05), "finish": "bare"}
    assert best.parameters == expected and best.meets_target and best.governing == ("plate",)
    assert best.origins.count("stored") == 10

    calls, fewer, thicker = len(seen), best.at(n=6), best.at(section="large", t=1.7)
    assert (fewer.meets_target, fewer.meets_constraints, fewer.cost) == (
        False,
        False,
        best.cost - 1,
    )
    assert_agrees(fewer.components["bolts"], stats.norm.sf(2.7))
    assert thicker.meets_target and thicker.parameters == expected | {"section": "large", "t": 1.7}
    assert best.at().components == best.components and len(seen) == calls
    for wrong, message in [({"n": 13}, "one of"), ({"t": 4}, "wider"), ({"m": 1}, "parameters")]:
        with pytest.raises((TypeError, ValueError), match=message):
            best.at(**wrong)
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(best)).at(n=8)

    tr.verify(g, best, calls=40, seed=seed)
    assert all(a in AREAS.values() and type(n) is int and type(f) is str for a, n, f in seen)
    assert "section = medium, n = 7" in best.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert json.dumps(best.to_dict()["ranges"]["finish"]) == '{"choice": ["bare", "painted"]}'
    main(["status", str(tmp_path / str(seed))])
    assert "n among 9 values" in " ".join(capsys.readouterr().out.split())


@nearly_always
def test_a_size_just_above_the_target_is_proved_and_one_on_it_is_named_but_not_chosen(seed):
    def solve(*sizes):
        options = {"cost": lambda a: a, "target_beta": 3, **QUICK, "seed": seed}
        return tr.design(lambda x1, x2, a: a - x1, PLANE, {"a": tr.Choice(sizes)}, **options)

    # At this rtol the interval is about ± 0.015 in β, and a third of that when it is narrowed.
    proved = solve(2, 2.985, 3.01, 4)
    assert proved.parameters == {"a": 3.01} and proved.meets_target and not proved.notes
    passed_over = solve(2, 3, 4)
    assert passed_over.parameters == {"a": 4} and passed_over.meets_target
    assert "too close to its target to call: a = 3," in passed_over.notes[0]


def test_runs_between_the_listed_values_count_but_are_not_made_again():
    x, a = np.linspace(-4, 5, 12), np.resize([1.5, 2.5, 1.2], 12)

    def g(x1, a):
        assert a in (1, 2)
        return a - x1

    with pytest.warns(tr.ReliabilityWarning) as warned:
        best = tr.design(
            g, LINE, {"a": range(1, 3)}, cost=lambda a: a, target_beta=3,
            data=({"x1": x, "a": a}, a - x), **QUICK,
        )  # fmt: skip
    assert best.origins.count("given") == 12 and not best.n_failed
    assert (best.status, best.parameters) == ("infeasible", {"a": 2})
    assert any("No design in the ranges" in str(each.message) for each in warned)


def test_a_stored_design_from_stock_resumes_with_all_its_runs(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "records" / "choices", tmp_path / "study")
    ranges = {"finish": tr.Choice(["bare", "painted"]), "n": range(4, 13)}
    with pytest.warns(tr.ReliabilityWarning, match="no estimate yet|below the initial design"):
        best = tr.design(
            never, LINE, ranges, cost=lambda n: n, target_beta=3, max_calls=4,
            directory=tmp_path / "study", assume_unchanged=True,
        )  # fmt: skip
    runs = best.to_frame()
    assert best.origins == ("stored",) * 4 and {*runs["finish"]} == {"bare", "painted"}
    assert runs["g"].tolist() == pytest.approx((0.45 * runs["n"] - runs["x1"]).tolist())


def test_a_design_that_rounds_and_spends_its_budget_is_told_of_range():
    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        best = tr.design(
            lambda x1, n: 0.45 * round(n) - x1, LINE, {"n": (4, 12)}, cost=lambda n: n,
            target_beta=3, max_calls=10, seed=0,
        )  # fmt: skip
    assert any("rounds a parameter" in note and "range(4, 13)" in note for note in best.notes)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda: tr.Choice(3), "takes a list"),
        (lambda: tr.Choice("IPE200"), "takes a list"),
        (lambda: tr.Choice([1, 1.0]), "at least two"),
        (lambda: tr.Choice([1, "two"]), "all numbers or all strings"),
        (lambda: tr.Choice({"a", "b"}), "no order"),
        (lambda: tr.Choice([1, math.nan]), "finite"),
        (lambda: tr.Choice([(1, 2), (3, 4)]), "Give each a name"),
        (lambda: range(4, 4), "leaves out its upper end"),
        (lambda: range(10**30), "as a pair"),
        (lambda: [8, 10, 14], r"also takes Choice"),
    ],
)
def test_bad_values_are_refused_before_any_run(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.design(never, LINE, {"a": values()}, cost=lambda a: 1, target_beta=3)


def test_a_fault_at_any_one_listed_value_shows_before_any_run():
    prices = {size: size for size in range(1, 1000) if size != 777}
    with pytest.raises(KeyError, match="777"):
        tr.design(never, LINE, {"a": range(1, 1000)}, cost=lambda a: prices[a], target_beta=3)
