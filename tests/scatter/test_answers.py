"""Every question, asked of a g that scatters. Most are answered from fixed runs, in one step."""

import math
import pickle
import re

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from benchmarks.questions.scatter import PROBLEMS
from tests.scatter.test_size import normals, typical
from tests.truth import assert_agrees, assert_quantile_agrees, nearly_always

pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")

PLANE = tr.Inputs.standard_normal(2)
# 3 − x1 + 0.6 z has β = 3 without its scatter, and 2.57 with it.
SIZE = 0.6
SMOOTH, COUNTED = norm.sf(3), norm.sf(3 / math.hypot(1, SIZE))


X = 1.5 * normals(120, 2, seed=0) + torch.tensor([1.5, 0.0])
Z = typical(normals(120, seed=2), X)
Y = 3 - X[:, 0] + SIZE * Z


def unused(x):
    raise AssertionError("The given runs use up the budget.")


def answer(y, *arguments, ask=tr.analyze, x=X, inputs=PLANE, **options):
    options = {"noise": "aleatory", "rtol": 0.2, "max_calls": len(x), "seed": 0} | options
    return ask(unused, inputs, *arguments, data=(x, y), vectorized=True, **options)


def model(seed, beta=3.0, size=SIZE):
    generator = np.random.default_rng(seed)
    return lambda x: beta - x[:, 0] + size * torch.from_numpy(generator.standard_normal(len(x)))


def note(result, words):
    return next((text for text in result.notes if words in text), None)


def readings(result):
    text = note(result, "with g's scatter, and")
    return [float(number) for number in re.findall(r"(?:Pf is|and) (\S+) \(", text)]


def assert_near(estimate, truth, widest=4.0):
    assert_agrees(estimate, truth)
    assert estimate.interval[1] < widest**2 * estimate.interval[0]
    assert truth / 1.8 < estimate.pf < 1.8 * truth


@pytest.fixture(scope="module")
def counted():
    return answer(Y)


def test_pf_counts_the_scatter_and_its_interval_the_error_of_the_size(counted):
    assert_near(counted, COUNTED, 2.2)
    # The Cramér–Rao bound on log Pf, for the mean and for the size of the scatter.
    beta, share = norm.isf(COUNTED), SIZE**2 / (1 + SIZE**2)
    least = norm.pdf(beta) / COUNTED * math.sqrt((share + (beta * share) ** 2 / 2) / len(X))
    assert math.log(counted.interval[1] / counted.interval[0]) > 0.85 * 2 * 1.96 * least
    assert not note(counted, "not normal")


def test_a_prediction_gives_the_chance_that_a_run_fails(counted):
    chances = pickle.loads(pickle.dumps(counted)).predict([[2.4, 0.0], [3.0, 0.0]]).probability
    assert chances.tolist() == pytest.approx([norm.sf(1), 0.5], abs=0.1)
    pool = counted.pool
    total = float(pool.weights @ counted.predict(pool.x).probability)
    assert total == pytest.approx(counted.pf, rel=0.2)


def test_an_explanation_gives_the_scatter_its_share(counted):
    found = counted.explain()
    assert found.importance["scatter of g"] == pytest.approx(SIZE**2 / (1 + SIZE**2), abs=0.08)
    assert found.sensitivity["x1"].dbeta_dmean == pytest.approx(-1 / math.hypot(1, SIZE), abs=0.1)
    assert list(found.modes[0].point) == ["x1", "x2"] and "scatter of g" in str(found)
    assert found.modes[0].beta == pytest.approx(counted.beta, abs=0.1)


@pytest.mark.parametrize("noise", [None, "estimate", SIZE])
def test_the_other_settings_leave_the_scatter_out_and_give_both_readings(noise):
    result = answer(Y, noise=noise)
    assert_near(result, SMOOTH)
    assert readings(result) == [pytest.approx(COUNTED, rel=0.6), pytest.approx(result.pf, 1e-3)]
    assert "with g&#x27;s scatter" in result._repr_html_().replace("'", "&#x27;")


def test_readings_that_agree_are_not_both_given():
    result = answer(3 - X[:40, 0] + 0.03 * Z[:40], x=X[:40], noise="estimate")
    assert not note(result, "with g's scatter")


def test_a_skewed_scatter_is_warned_of():
    assert note(answer(3 - X[:, 0] - SIZE * (Z.square() - 1)), "not normal")


def test_the_scatters_of_a_system_have_the_correlation_of_their_residuals():
    paired, x = PROBLEMS["paired"], X + torch.tensor([0.0, 1.5])
    result = answer(paired.g(x, normals(120, 2, seed=2)), x=x, system="parallel")
    # Independent scatters would give 0.45 times as much.
    assert_near(result, paired.pf)
    for own in result.components.values():
        assert_near(own, norm.sf(2 / math.sqrt(1.25)))


def test_the_members_of_an_array_scatter_as_one_or_are_warned_of():
    offsets = torch.linspace(0, 1, 10, dtype=torch.float64)
    result = answer({"m": Y.unsqueeze(1) + offsets})
    assert_near(result, COUNTED)
    assert not note(result, "scatter as one")
    assert float(result.profile().pf[-1]) == pytest.approx(norm.sf(4 / math.hypot(1, SIZE)), 0.7)
    assert note(
        answer({"m": 3 - X[:, :1] + offsets + SIZE * normals(120, 10, seed=2)}), "scatter as one"
    )


def test_a_tail_counts_the_scatter():
    tail = answer(3 - Y, COUNTED, ask=tr.exceedance)
    assert_quantile_agrees(tail.quantile(COUNTED), 3.0)
    assert tail.quantile(COUNTED).value == pytest.approx(3.0, abs=0.2)


def with_capacity(**options):
    x = torch.cat([X, 3.5 + normals(120, 1, seed=5).clamp(-1, 1)], 1)
    x[-20:] = x[:20] + 1e-3 * (3.5 - x[:20]).sign()  # Twins show that the scatter is noise.
    y = x[:, 2] - x[:, 0] + SIZE * typical(Z, x)
    return answer(y, {"c": (2.5, 4.5)}, x=x, **options)


def test_a_sweep_counts_the_scatter():
    assert_near(with_capacity(ask=tr.sweep).at(3.0), COUNTED, 6)


@pytest.mark.parametrize("noise", ["aleatory", None])
def test_a_design_allows_for_scatter_that_may_be_real(noise):
    best = with_capacity(ask=tr.design, cost=lambda c: c, target_beta=3.0, noise=noise)
    capacity, total = best.parameters["c"], math.hypot(1, SIZE)
    assert 3 * total - 0.1 < capacity < 3 * total + 0.6
    assert_agrees(best.components["g"], norm.sf(capacity / total if noise else capacity))
    assert readings(best)[0] == pytest.approx(norm.sf(capacity / total), rel=0.7)


def test_the_scatter_of_a_users_model_is_read_from_its_residuals():
    def build(u, y):
        return tr.Kriging(u, y, torch.full_like(y, 0.5), lengthscale=20.0, trend="linear")

    assert_near(answer(Y, method=tr.Method(surrogate=build)), COUNTED)
    exact = tr.Method(surrogate=tr.Kriging)
    assert note(answer(Y[:12], x=X[:12], method=exact), "counts no scatter")


def test_the_papers_method_counts_the_scatter_and_warns_that_it_will_not_stop():
    with pytest.warns(tr.ReliabilityWarning, match="all of max_calls"):
        assert_near(answer(Y, method=tr.paper_method()), COUNTED)


def test_discrete_inputs_are_run_again_and_again():
    inputs = tr.Inputs({"k": tr.Discrete({0: 0.9, 2: 0.1})})
    options = {"vectorized": True, "batch_size": 20, "max_calls": 42, "seed": 0}
    result = tr.analyze(model(0), inputs, noise="aleatory", **options)
    assert_agrees(result, 0.9 * norm.sf(3 / SIZE) + 0.1 * norm.sf(1 / SIZE))
    assert result.n_calls == 42 and 0 < result.interval[0] < result.interval[1] < 0.1
    with pytest.raises(ValueError, match="each point only once"):
        tr.verify(unused, result)


@pytest.mark.parametrize("noise", ["aleatory", "estimate"])
def test_a_verification_counts_the_scatter(counted, noise):
    result = counted if noise == "aleatory" else answer(Y, noise=noise)
    check = tr.verify(model(3), result, 1500, vectorized=True)
    assert_near(check, COUNTED, 2)
    assert check.agrees and bool(note(check, "include g's scatter")) == (noise == "estimate")


def verdict(target, noise, seed, **shape):
    options = {"vectorized": True, "batch_size": 10, "max_calls": 300, "rtol": 0.3, "seed": seed}
    return tr.analyze(model(seed, **shape), PLANE, noise=noise, target_beta=target, **options)


@pytest.mark.parametrize(("target", "noise"), [(1.2, "estimate"), (5.0, "aleatory")])
@nearly_always
def test_a_clear_verdict_comes_despite_noise(target, noise, seed):
    result = verdict(target, noise, seed)
    assert result.meets_target is (target < 3) and result.n_calls < 100


@nearly_always
def test_a_target_that_is_met_only_without_undeclared_scatter_is_left_open(seed):
    # β is 6 without the scatter, and 3.3 with it.
    result = verdict(4.5, None, seed, beta=6.0, size=1.5)
    assert (result.meets_target, result.status) == (None, "undecided")
    assert readings(result)[0] > norm.sf(4.5) > result.interval[1]


def test_given_rows_that_scatter_are_not_taken_for_those_of_another_model():
    def g(x):
        return 3 - x[:, 0] + 3 * normals(len(x), seed=int(1e3 * x.abs().sum()))

    options = {"vectorized": True, "seed": 0, "max_calls": 66, "batch_size": 3}
    result = tr.analyze(
        g, PLANE, noise="aleatory", data=(X[:60], (3 - X[:, 0] + 3 * Z)[:60]), **options
    )
    sources = tr.results.record_of(result).sources
    assert sources.checked and not sources.set_aside


def test_a_study_that_counts_scatter_resumes_exactly(tmp_path):
    def g(x):
        return 3 - x[:, 0] + SIZE * (1e4 * x.sum(1)).sin()

    options = {"vectorized": True, "batch_size": 1, "seed": 0, "noise": "aleatory"}
    whole = tr.analyze(g, PLANE, max_calls=13, **options)
    tr.analyze(g, PLANE, max_calls=11, directory=tmp_path, **options)
    resumed = tr.analyze(g, PLANE, max_calls=13, directory=tmp_path, **options)
    assert torch.equal(resumed.X, whole.X) and resumed.interval == whole.interval


def test_a_kernel_that_may_be_interpolating_noise_gets_one_twin_run():
    def gaps_of_the_next_run(y):
        study = tr.Study(PLANE, target_beta=4.5, seed=0)
        study.tell(X[:24], y)
        return torch.cdist(study.ask(3), X[:24])

    gaps = gaps_of_the_next_run(6 - X[:24, 0] + 1.5 * Z[:24])
    assert ((gaps > 1e-4) & (gaps < 5e-3)).sum() == 1
    gaps = gaps_of_the_next_run(6 - X[:24, 0] + 0.1 * X[:24, 1] ** 2)
    assert not ((gaps > 1e-4) & (gaps < 5e-3)).any()


def test_the_size_is_learnt_through_a_floor():
    assert_near(answer(Y.clamp(min=0)), COUNTED)


def test_a_report_has_both_readings_and_names_the_assumption(counted, tmp_path):
    page = counted.report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert "scatter of g" in page and "is not normal" in page and "without." in page
