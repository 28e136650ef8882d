"""Inputs on which a question could claim too much, or never end."""

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.analyses import PLANE, quietly
from tests.truth import assert_agrees, assert_quantile_agrees, nearly_always

QUICK = {"rtol": 0.3, "seed": 0, "batch_size": 4, "max_calls": 50}
PLAIN = tr.Method(pool=tr.MonteCarloPool())

pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def test_many_margins_with_a_mild_target_do_not_hide_one_with_a_strict_target():
    def g(x1, x2, t):
        return {"sag": t - x1 + np.linspace(0, 0.2, 17), "stress": 4.3 + 0.05 * t - x2}

    targets = {"sag": 1.5, "stress": 4.7}
    best = tr.design(g, PLANE, {"t": (0, 20)}, cost=lambda t: t, target_beta=targets, **QUICK)
    assert best.meets_target and best.governing == ("stress",) and 7 < best.cost < 10


def test_a_pool_too_small_to_see_the_target_never_says_that_it_is_met():
    result = quietly(lambda x1, x2: 4.3 - x1, PLANE, target_beta=4.7, method=PLAIN, max_calls=20)
    assert not result.meets_target and result.interval[1] > stats.norm.sf(4.3)
    with pytest.raises(ValueError, match="cannot resolve a probability of 1e-09"):
        tr.sweep(lambda x1, x2, t: pytest.fail("g was run"), PLANE, {"t": (1, 5)}, method=PLAIN)


@nearly_always
def test_a_solver_that_fails_for_thin_designs_does_not_hold_up_a_thicker_one(seed):
    def g(x1, x2, t):
        return t - x1 if t > 3 else None

    options = QUICK | {"seed": seed}
    best = tr.design(g, PLANE, {"t": (0, 8)}, cost=lambda t: t, target_beta=3.8, **options)
    assert best.converged and best.n_failed and best.cost == pytest.approx(3.8, rel=0.04)


@nearly_always
def test_a_quantile_that_lies_on_the_floor_of_a_response_is_that_floor(seed):
    options = QUICK | {"max_calls": 16, "seed": seed}
    tail = tr.exceedance(lambda x1, x2: max(0.0, x1 - 3), PLANE, (1e-2, 1e-4), **options)
    assert tail.quantile(1e-2).value == pytest.approx(0, abs=1e-9) and "a floor" in repr(tail.notes)
    rare = tail.quantile(1e-4)
    assert_quantile_agrees(rare, stats.norm.isf(1e-4) - 3)
    assert 0 <= rare.value < 3


def test_a_steep_curve_is_resolved_between_its_first_nodes_and_rises_on_beyond_them():
    inputs = tr.Inputs({"R": tr.Normal(mean=5.15, std=0.05)})
    curve = tr.sweep(lambda R, h: R - h, inputs, {"h": (0, 10)}, min_pf=1e-4, **QUICK)
    for h in (5.02, 5.1, 5.15):
        found = curve.at(h)
        assert_agrees(found, stats.norm.cdf(h, 5.15, 0.05))
        assert found.interval[1] < 2 * found.interval[0]
    total = curve.integrate(tr.Normal(mean=8, std=3))
    assert_agrees(total, stats.norm.cdf(2.85 / 3))
    assert total.interval[1] < total.interval[0] + 0.02


@nearly_always
def test_before_its_probes_a_curve_allows_for_a_mode_that_no_run_has_met(seed):
    def g(x1, x2, x3, x4, x5, x6, t):
        return min(10 + 0.1 * t + 0.5 * x1, 40 * (t - (x2 + x3 + x4 - x5 - x6) / 5**0.5))

    curve = tr.sweep(g, tr.Inputs.standard_normal(6), {"t": (3.5, 4.5)}, max_calls=12, seed=seed)
    assert curve.at(3.5).interval[1] > stats.norm.sf(3.5)


def test_a_count_that_a_parameter_sets_reaches_g_whole():
    def inputs(n):
        return tr.Inputs({**PLANE.variables, "n": round(n)})

    curve = tr.sweep(lambda x1, x2, n: n - x1, inputs, {"n": (2, 6)}, max_calls=9, seed=0)
    assert set(curve.X[:, 2].tolist()) == {2, 3, 4, 5, 6}


@nearly_always
def test_a_verification_allows_for_what_lies_beyond_the_bounds(seed):
    result = quietly(lambda x1, x2: 3.5 - x1, PLANE, bounds={"x2": (-2, None)}, rtol=0.3)
    check = tr.verify(lambda x1, x2: 3.5 - x1, result, np.int64(40), seed=seed)
    assert check.interval[1] > stats.norm.cdf(-2) and check.agrees is None
