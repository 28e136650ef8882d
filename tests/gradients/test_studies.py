"""Whole studies with gradients, and the check of the first one."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees, assert_quantile_agrees, assert_right

pytestmark = pytest.mark.filterwarnings("ignore:The budget ended", "ignore:No run gave g ≤")
INPUTS = tr.Inputs({"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.LogNormal(mean=150, cov=0.2)})
SPREAD = math.sqrt(math.log(1.01 * 1.04))
CENTRE = math.log(2) + math.log(1.04 / 1.01) / 2
PF = stats.norm.cdf(-CENTRE / SPREAD)


def margin(R, S):
    return 1 - S / R


def with_gradient(R, S):
    return margin(R, S), {"R": S / R**2, "S": -1 / R}


@pytest.fixture(scope="module")
def result():
    return tr.analyze(with_gradient, INPUTS, gradient=True, seed=0)


def test_a_study_is_right_and_can_be_explained_reported_and_verified(result, tmp_path):
    assert_right(result, PF)
    assert "and its gradient" in result.surrogate and result.history[0].n_calls == 3
    assert result.explain().modes[0].beta == pytest.approx(CENTRE / SPREAD, abs=0.05)
    result.report(tmp_path / "report.html")
    copy = pickle.loads(pickle.dumps(result))
    assert float(copy.predict([[250.0, 240.0]]).value) == pytest.approx(0.04, abs=0.005)
    assert_agrees(tr.verify(with_gradient, result), PF)


def test_hundreds_of_inputs_take_a_few_dozen_runs():
    problem = tr.Inputs.standard_normal(150)

    def ridge(u):
        return 4 + 1.25 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(1) / math.sqrt(150)

    found = tr.analyze(ridge, problem, gradient="autograd", vectorized=True, max_calls=50, seed=0)
    assert_right(found, 6.621e-6)


def test_ask_and_tell_need_no_option_and_a_resumed_study_asks_for_the_same_points(tmp_path):
    def advance(study):
        X = study.ask()
        value, gradient = with_gradient(*X.T)
        study.tell(X, value, gradient=gradient)

    unbroken = tr.Study(INPUTS, seed=1)
    tr.Study(INPUTS, seed=1, directory=tmp_path).close()
    for _ in range(7):
        advance(unbroken)
        with tr.Study.load(tmp_path) as resumed:
            advance(resumed)
    assert torch.equal(unbroken.data[0], resumed.data[0])
    assert unbroken.result().history[0].n_calls == 3


@pytest.mark.parametrize(("other", "size"), [([1, 1], 3), ({"R": 1}, 4), (None, 5)])
def test_the_design_has_a_further_run_for_each_input_that_a_margin_lacks(other, size):
    study = tr.Study(INPUTS, gradient=True, system="series", seed=0)
    for _ in range(size):
        assert not study.result().history
        ((R, S),) = X = study.ask().tolist()
        study.tell(X, [{"a": R - S, "b": R + S}], gradient=[{"a": [1, -1], "b": other}])
    assert study.result().history


def test_earlier_runs_bring_their_gradients_also_to_other_distributions(result):
    X = result.X[:6]
    value, gradient = with_gradient(*X.T)
    study = tr.Study(INPUTS)
    study.tell(X, value, gradient=gradient)
    heavier = tr.Inputs({"S": tr.LogNormal(mean=160, cov=0.2), "R": INPUTS.variables["R"]})
    for data, inputs in (((X, value, gradient), INPUTS), (study.data, INPUTS), (result, heavier)):
        count = len(result.X) if data is result else 6
        found = tr.analyze(margin, inputs, data=data, max_calls=count + 4, rtol=0.3, seed=0)
        assert "and its gradient" in found.surrogate
    assert_agrees(found, stats.norm.cdf(-(CENTRE - math.log(16 / 15)) / SPREAD))


def test_a_verdict_a_tail_a_sweep_and_a_design_learn_from_gradients():
    options = {"gradient": "autograd", "rtol": 0.2, "seed": 0}
    with ThreadPoolExecutor(2) as executor:
        verdict = tr.analyze(margin, INPUTS, target_beta=2.5, executor=executor, **options)
    assert verdict.meets_target
    tail = tr.exceedance(lambda R, S: S / R, INPUTS, 1e-3, **options)
    assert_quantile_agrees(tail.quantile(1e-3), math.exp(SPREAD * stats.norm.isf(1e-3) - CENTRE))

    def sized(R, S, A):
        return margin(A * R, S)

    curve = tr.sweep(sized, INPUTS, {"A": (1, 1.2)}, **options)
    assert_agrees(curve.at(1.1), stats.norm.cdf(-(CENTRE + math.log(1.1)) / SPREAD))
    best = tr.design(sized, INPUTS, {"A": (1, 2)}, cost=lambda A: A, target_beta=4, **options)
    assert best.parameters["A"] == pytest.approx(math.exp(4 * SPREAD - CENTRE), rel=0.03)
    assert all("and its gradient" in each.surrogate for each in (verdict, tail, curve, best))


def test_an_array_from_a_worker_process_has_components_and_a_profile():
    def g(R, S):
        return {"bars": 1 - S / R * torch.linspace(0.8, 1, 12, dtype=torch.float64)}

    found = tr.analyze(g, INPUTS, gradient="autograd", workers=1, rtol=0.2, seed=0)
    assert_right(found, PF, rtol=0.2)
    assert "and its gradient" in found.surrogate
    assert_agrees(found.components["bars[11]"], PF)
    assert int(found.profile().pf.argmax()) == 11


def test_bounds_and_collapses_are_learnt_beside_gradients():
    def g(R, S):
        if (value := margin(R, S)) <= 0:
            raise RuntimeError("collapse")
        return tr.AtLeast(0.6) if value > 0.6 else with_gradient(R, S)

    found = tr.analyze(g, INPUTS, gradient=True, on_error="failure", rtol=0.2, seed=0)
    assert_right(found, PF, rtol=0.2)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda R, S: {"R": -S / R**2, "S": 1 / R}, "sign is reversed"),
        (lambda R, S: {"R": S / R, "S": -S / R}, "logarithms"),
        (lambda R, S: {"R": -1 / R, "S": S / R**2}, "is wrong"),
        (lambda R, S: {"R": 1.5 * S / R**2, "S": -1.5 / R}, "its scale"),
        (lambda R, S: {"R": 0, "S": -1 / R}, "0 or unknown in R"),
    ],
)
def test_a_wrong_gradient_is_refused_with_its_cause_and_the_runs_are_kept(wrong, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        tr.analyze(lambda R, S: (margin(R, S), wrong(R, S)), INPUTS, gradient=True, seed=0)
    assert len(caught.value.study.data[0]) == 5


@pytest.mark.parametrize(
    "g",
    [
        lambda R, S: (margin(R, S), {"R": 1.04 * S / R**2, "S": -1.04 / R}),
        lambda R, S: (round(margin(R, S), 2), with_gradient(R, S)[1]),
        lambda R, S: (margin(R, S), {"S": -1 / R}),
    ],
    ids=["inexact", "rounded values", "incomplete"],
)
def test_a_usable_gradient_passes_the_check(g):
    assert tr.analyze(g, INPUTS, gradient=True, max_calls=7, seed=0).n_calls == 7


def test_a_resume_refuses_changed_gradients_and_can_go_on_without_the_stored_ones(tmp_path):
    def reversed_sign(R, S):
        return margin(R, S), {"R": -S / R**2, "S": 1 / R}

    with pytest.raises(ValueError, match="sign is reversed"):
        tr.analyze(reversed_sign, INPUTS, gradient=True, directory=tmp_path, seed=0)
    with pytest.raises(ValueError, match="gradient of g has changed"):
        tr.analyze(with_gradient, INPUTS, gradient=True, directory=tmp_path)
    found = tr.analyze(margin, INPUTS, gradient=False, directory=tmp_path, max_calls=10)
    assert "gradient" not in found.surrogate


def test_gradients_that_never_come_are_pointed_out():
    with pytest.raises(ValueError, match="nothing that torch can differentiate"):
        tr.analyze(lambda R, S: margin(R, S).item(), INPUTS, gradient="autograd")
    with pytest.warns(tr.ReliabilityWarning, match="No run gave a gradient"):
        tr.analyze(margin, INPUTS, gradient=True, max_calls=10, seed=0)


@pytest.mark.parametrize(
    "options",
    [{"noise": 0.1}, {"method": tr.paper_method()}, {"coarse": tr.Coarse(margin, cost=0.1)}],
)
def test_what_cannot_take_gradients_is_refused_before_any_run(options):
    with pytest.raises(ValueError, match=r"[Gg]radients"):
        tr.analyze(lambda R, S: pytest.fail("g was run"), INPUTS, gradient=True, **options)
