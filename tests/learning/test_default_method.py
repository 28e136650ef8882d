"""The default method, end to end, against failure probabilities in closed form."""

import math
import random
import warnings

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import torchrel as tr
from tests.truth import assert_agrees, assert_right, nearly_always

ONE, TWO = tr.Inputs.standard_normal(1), tr.Inputs.standard_normal(2)


def parabola(x1, x2):
    return 3 - x1 + 0.1 * x2**2


PARABOLA_PF = quad(lambda t: norm.pdf(t) * norm.sf(3 + 0.1 * t**2), -9, 9)[0]


def wave(x1, x2):
    """No trend has this shape, so the initial design leaves much to the criterion."""
    return 2.5 - x1 + 0.5 * math.sin(3 * x2)


WAVE_PF = quad(lambda t: norm.pdf(t) * norm.sf(wave(0, t)), -9, 9)[0]


@pytest.mark.parametrize("beta", [-1.0, 0.0, 2.0, 6.0])
def test_any_probability_from_most_to_one_in_a_billion(beta):
    result = tr.analyze(lambda x1, x2: beta - (x1 + x2) / 2**0.5, TWO, seed=0)
    assert_right(result, norm.sf(beta))
    assert result.n_calls < 40


def test_a_tighter_tolerance_gives_a_narrower_interval():
    assert_right(tr.analyze(parabola, TWO, rtol=0.02, seed=0), PARABOLA_PF, 0.02)


def test_a_tolerance_that_no_pool_can_meet_is_not_claimed():
    method = tr.Method(pool=tr.MonteCarloPool(2000))
    with pytest.warns(tr.ReliabilityWarning, match="sampling error"):
        result = tr.analyze(lambda x1, x2: 2 - x1, TWO, method=method, seed=0)
    assert result.status == "pool_too_small"
    assert_agrees(result, norm.sf(2))
    assert 1.2 < result.interval[1] / result.interval[0] < 3


@nearly_always
def test_one_input_with_failure_on_both_sides(seed):
    assert_right(tr.analyze(lambda x1: 4.5 - abs(x1), ONE, seed=seed), 2 * norm.sf(4.5))


@nearly_always
def test_inputs_that_g_ignores_cost_little_more_than_a_call_each(seed):
    inputs = tr.Inputs.standard_normal(12)
    result = tr.analyze(lambda u: parabola(u[:, 4], u[:, 9]), inputs, vectorized=True, seed=seed)
    assert_right(result, PARABOLA_PF)
    assert result.n_calls < 50


@nearly_always
def test_a_slanted_ridge_is_learnt_as_two_planes(seed):
    inputs = tr.Inputs.standard_normal(6)
    result = tr.analyze(lambda u: 3.5 - u.sum(1).abs() / 6**0.5, inputs, vectorized=True, seed=seed)
    assert_right(result, 2 * norm.sf(3.5))
    assert "least of 2 planes" in result.surrogate


def test_inputs_of_size_1e11_beside_inputs_of_size_1e_minus_6():
    inputs = tr.Inputs(
        {"E": tr.LogNormal(mean=2e11, cov=0.1), "I": tr.LogNormal(mean=1e-6, cov=0.1)}
    )
    variance = 2 * math.log(1.01)
    pf = norm.cdf((math.log(1.1e5 / 2e5) + variance / 2) / variance**0.5)
    assert_right(tr.analyze(lambda x: x.prod(1) - 1.1e5, inputs, vectorized=True, seed=0), pf)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_g_do_not_matter(scale):
    assert_right(tr.analyze(lambda x1, x2: scale * parabola(x1, x2), TWO, seed=0), PARABOLA_PF)


@nearly_always
def test_a_mode_that_shows_only_far_out_is_found(seed):
    result = tr.analyze(lambda x1, x2: min(3.5 + x2, 10 * (3.4 - x1)), TWO, seed=seed)
    assert_right(result, 1 - norm.cdf(3.5) * norm.cdf(3.4))


@nearly_always
def test_a_lone_failure_far_out_is_followed_to_its_mode(seed):
    def g(x1, x2):
        return 4 - x2 if x1 < 3 else -1.0 - 0.1 * x2**2

    result = tr.analyze(g, TWO, rtol=0.1, seed=seed)
    assert_right(result, 1 - norm.cdf(4) * norm.cdf(3), 0.1)


@nearly_always
def test_pass_or_fail_works_and_says_that_a_margin_is_cheaper(seed):
    with pytest.warns(tr.ReliabilityWarning, match="continuous margin"):
        result = tr.analyze(lambda x1, x2: math.copysign(1, 2.5 - x1), TWO, seed=seed)
    assert_right(result, norm.sf(2.5))


@pytest.mark.parametrize(
    "g", [lambda x1, x2: 2.0, lambda x1, x2: 1 + x1**2, lambda x1, x2: math.exp(x1 + x2)]
)
@nearly_always
def test_a_g_that_never_fails_ends_early_and_says_how_far_it_looked(g, seed):
    with pytest.warns(tr.ReliabilityWarning, match=r"up to 8\.\d standard deviations"):
        result = tr.analyze(g, TWO, seed=seed)
    assert (result.status, result.converged) == ("no_failure_found", False)
    assert result.n_calls < 45
    assert result.interval[0] == 0 < result.interval[1] < 1e-8


@nearly_always
def test_probes_that_round_onto_a_bound_still_count_as_made(seed):
    inputs = tr.Inputs(dict.fromkeys("ab", tr.Uniform(lower=0, upper=1)))
    with pytest.warns(tr.ReliabilityWarning, match="No run gave g"):
        result = tr.analyze(lambda a, b: 3 - a - b, inputs, seed=seed, max_calls=40)
    assert result.status == "no_failure_found"


@pytest.mark.filterwarnings("ignore:Only the sign")
@pytest.mark.parametrize("g", [lambda x1, x2: -3.0, lambda x1, x2: 0.0, lambda x1, x2: -1 - x1**2])
def test_a_g_that_always_fails_has_probability_one_and_a_warning(g):
    with pytest.warns(tr.ReliabilityWarning, match="Every run gave g"):
        result = tr.analyze(g, TWO, seed=0)
    assert result.pf == pytest.approx(1, abs=1e-4)
    assert_right(result, 1)


def test_an_interval_near_one_allows_for_a_safe_region_that_the_pool_missed():
    with pytest.warns(tr.ReliabilityWarning, match="check the sign of g"):
        assert_right(tr.analyze(lambda x1, x2: -4 - x1, TWO, seed=0), norm.cdf(4))


@pytest.mark.parametrize("noise", [0.03, "estimate"])
def test_noise_is_averaged_out(noise):
    scatter = random.Random(0)

    def g(x1, x2):
        return parabola(x1, x2) + scatter.gauss(0, 0.03)

    result = tr.analyze(g, TWO, noise=noise, seed=0)
    assert_right(result, PARABOLA_PF)
    assert "with noise" in result.surrogate


@nearly_always
def test_a_spent_budget_is_a_status_with_an_honest_interval(seed):
    with pytest.warns(tr.ReliabilityWarning, match="Raise max_calls"):
        result = tr.analyze(wave, TWO, max_calls=12, seed=seed)
    assert (result.status, result.converged, result.n_calls) == ("max_calls", False, 12)
    assert_agrees(result, WAVE_PF)
    assert result.interval[1] < 0.5


@pytest.mark.parametrize("surprise", [0.0, 1.0])
def test_a_spent_budget_says_so_if_the_surrogate_does_not_fit(surprise):
    study = tr.Study(TWO, method=tr.Method(tr.FixedKriging()), max_calls=16, seed=0)
    X = study.ask(10)
    study.tell(X, 2 - X[:, 0])
    assert not study.done
    study.tell([[2, k - 2.5] for k in range(6)], [surprise * (-1) ** k for k in range(6)])
    with warnings.catch_warnings(action="ignore", category=tr.ReliabilityWarning):
        notes = study.result().notes
    assert any("does not fit g" in note for note in notes) == bool(surprise)


@pytest.mark.parametrize("name", ["wco", "u"])
@nearly_always
def test_the_criterion_can_be_replaced(name, monkeypatch, seed):
    ranked_by, rank = set(), tr.Criterion.rank

    def recorded(criterion, *arguments, **options):
        ranked_by.add(criterion)
        return rank(criterion, *arguments, **options)

    monkeypatch.setattr(tr.Criterion, "rank", recorded)
    result = tr.analyze(wave, TWO, method=tr.Method(criterion=name), rtol=0.1, seed=seed)
    assert_right(result, WAVE_PF, 0.1)
    assert ranked_by == {tr.Criterion(name)}


def test_the_surrogate_can_be_replaced_by_a_fixed_form():
    # Left to choose, the method learns a parabola by a polynomial trend or a Gaussian kernel.
    method = tr.Method(surrogate=tr.FixedKriging("matern32", "constant"))
    result = tr.analyze(parabola, TWO, method=method, rtol=0.1, seed=0)
    assert_right(result, PARABOLA_PF, 0.1)
    assert "Matérn 3/2 kernel, constant trend" in result.surrogate


def test_the_surrogate_can_be_replaced_by_a_function():
    built = []

    def build(X, Y):
        built.append(tr.Kriging(X, Y).fit())
        return built[-1]

    result = tr.analyze(parabola, TWO, method=tr.Method(surrogate=build), seed=0)
    assert_right(result, PARABOLA_PF)
    assert result.model is built[-1]


def test_the_pool_can_be_replaced():
    method = tr.Method(pool=tr.MonteCarloPool(20_000))
    result = tr.analyze(lambda x1, x2: 1 - x1, TWO, method=method, rtol=0.1, seed=0)
    assert_right(result, norm.sf(1), 0.1)
    assert result.pool.weights.tolist() == pytest.approx([1 / 20_000] * 20_000)


def test_the_stopping_rule_can_be_replaced():
    # This rule accepts any estimate that has a failure behind it, and the default would go on.
    method = tr.Method(stopping=tr.VariationStop(100.0))
    X = [[x1, x2] for x1 in (-3, 0, 4) for x2 in (-3, -1, 1, 3)]
    studies = [tr.Study(TWO, method=each, seed=0) for each in (method, None)]
    for study in studies:
        study.tell(X, [wave(*x) for x in X])
    assert [study.done for study in studies] == [True, False]


def test_the_result_is_the_weighted_sum_over_its_own_pool():
    result = tr.analyze(parabola, TWO, seed=1)
    fails = parabola(*result.pool.x.T) <= 0
    assert float(result.pool.weights[fails].sum()) == pytest.approx(result.pf, rel=0.05)


def test_cut_sets_that_share_a_margin():
    def g(x1, x2, x3):
        return {"a": 1e6 * (1.5 - x1), "b": 2 - x2, "c": 1e-3 * (1.8 - x3)}

    inputs = tr.Inputs.standard_normal(3)
    result = tr.analyze(g, inputs, system=[["a", "b"], ["a", "c"]], batch_size=2, seed=0)
    assert_right(result, norm.sf(1.5) * (1 - norm.cdf(2) * norm.cdf(1.8)))
    for name, beta in {"a": 1.5, "b": 2, "c": 1.8}.items():
        assert_agrees(result.components[name], norm.sf(beta))
        low, high = result.components[name].interval
        assert high < 1.2 * low


def test_the_same_seed_gives_the_same_run():
    first, second = (tr.analyze(parabola, TWO, seed=5) for _ in range(2))
    assert torch.equal(first.X, second.X)
    assert first.interval == second.interval


@nearly_always
def test_a_steep_mode_among_several_inputs_is_followed_by_its_slopes(seed):
    def g(u):
        return torch.minimum(3.5 - (u[:, 0] + u[:, 1]) / 2**0.5, 6 * (3.6 + u[:, 2]))

    result = tr.analyze(g, tr.Inputs.standard_normal(4), vectorized=True, seed=seed)
    assert_right(result, 1 - norm.cdf(3.5) * norm.cdf(3.6))


@nearly_always
def test_a_placeholder_too_large_to_square_does_not_break_the_fit(seed):
    result = tr.analyze(lambda x1, x2: 1e300 if x2 > 3 else 2 - x1, TWO, rtol=0.2, seed=seed)
    assert_right(result, norm.sf(2) * norm.cdf(3), 0.2)


@nearly_always
def test_a_margin_that_creeps_towards_zero_is_followed_to_its_rare_failures(seed):
    problem = tr.problems.get("weld_fatigue")
    result = tr.analyze(problem.g, problem.inputs, vectorized=True, rtol=0.3, seed=seed)
    assert_right(result, problem.pf, 0.3)


@nearly_always
def test_batches_in_many_inputs_do_not_chase_their_own_failures(seed):
    problem = tr.problems.get("lognormal_sum_40")
    options = {"batch_size": 8, "rtol": 0.2, "max_calls": 100, "seed": seed}
    assert_right(tr.analyze(problem.g, problem.inputs, vectorized=True, **options), problem.pf, 0.2)
