"""The pieces by which the default stopping rule earns its claim."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchrel as tr
from tests.analyses import Exact
from torchrel.models.adapters.posteriors import posterior_of
from torchrel.models.calibrated.calibration import PredictionErrors, Widened
from torchrel.models.calibrated.margins import ModelUncertainty
from torchrel.moments.estimate import interval_estimate, is_within
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.quantiles import BetaInterval
from torchrel.moments.systems import System
from torchrel.pools import importance
from torchrel.pools.domain import Domain
from torchrel.pools.draws import Draws
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import least_safe, plan_audits
from torchrel.stopping.follow_ups import follow_up
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import ModeDirections

DRAWS = Draws(0, 2, torch.device("cpu"))


def fitted(g, count=12):
    x = 3 * DRAWS.normal(DRAWS.generator("data"), count)
    return posterior_of(tr.Kriging(x, g(x).unsqueeze(1), lengthscale=8.0))


def pool_of_a_plane():
    u = DRAWS.normal(DRAWS.generator("pool"), 40_000)
    plane = fitted(lambda x: 2 - x[:, 0])
    return PoolPosterior.of(System.of([[0]]), [plane], u, torch.full_like(u[:, 0], 1 / len(u)))


def assessed(pool, u, values=None, smooth=True):
    domain, never = Domain(tr.Inputs.standard_normal(2), DRAWS), torch.zeros(len(u), dtype=bool)
    uncertainty = [ModelUncertainty(smooth=smooth)]
    return Assessment(pool, uncertainty, 256, u, never, values, never, 1, domain, Goal(0.05), True)


@given(st.floats(1e-12, 1 - 1e-9), st.floats(0, 100))
def test_an_interval_holds_its_estimate_and_stays_a_probability(pf, cov):
    low, high = interval_estimate(pf, (cov * pf) ** 2).interval
    assert 0 <= low <= pf <= high <= 1


def test_a_small_error_gives_the_normal_interval():
    estimate = interval_estimate(1e-4, 1e-7**2)
    assert estimate.interval == pytest.approx(norm.interval(0.95, 1e-4, 1e-7), rel=1e-5)
    assert is_within(estimate, 0.002)
    assert not is_within(estimate, 0.0019)


def test_a_long_record_of_errors_of_three_deviations_widens_threefold():
    record = PredictionErrors([3.0, -3.0] * 20, [0.3] * 40)
    small, large = record.factor(DRAWS.tensor([0.1, 10.0])).tolist()
    assert small == pytest.approx(3, rel=0.01)
    assert large == 1
    assert record.bias == pytest.approx(0.2)


def test_errors_within_expectation_never_narrow_but_may_show_a_bias():
    record = PredictionErrors([-0.5] * 60, [0.1] * 60)
    assert record.factor(DRAWS.tensor([0.2])).item() == 1
    assert 0.4 < record.bias <= 0.5


def test_widening_keeps_the_mean_and_the_correlations():
    plain, x = fitted(lambda x: x[:, 0].sin()), 4 * DRAWS.normal(DRAWS.generator("new"), 20)
    widened = Widened(
        plain, PredictionErrors([4.0] * 5, [float(plain.marginals(x)[1].median())] * 5), 1.0
    )
    (mean, std), (same_mean, wider) = plain.marginals(x), widened.marginals(x)
    assert torch.equal(mean, same_mean)
    assert (wider / std).min() < 2 < (wider / std).max()
    torch.testing.assert_close(
        widened.covariance_with(x)(x) / wider / wider[:, None],
        plain.covariance_with(x)(x) / std / std[:, None],
    )


def test_probes_in_a_plane_meet_nearly_every_half_space_at_their_distance():
    modes = ModeDirections.of(Domain(tr.Inputs.standard_normal(2), DRAWS))
    probes = modes.plan(modes.reach(DRAWS.tensor([[0, 0]])), 4.0, 0, 10, True, 0.01)
    angles = torch.linspace(0, 2 * math.pi, 720, dtype=torch.float64)
    reach = (torch.stack([angles.cos(), angles.sin()], 1) @ probes.T).amax(1)
    assert (reach >= 4).double().mean() > 0.95
    assert len(probes) <= 6


def test_audits_lie_on_the_limit_state_away_from_what_was_evaluated():
    u = DRAWS.normal(DRAWS.generator("pool"), 20_000)
    pool = PoolPosterior.of(
        System.of([[0]]), [fitted(lambda x: 2 - x[:, 0])], u, u[:, 0] * 0 + 5e-5
    )
    evaluated = DRAWS.tensor([[2.0, 0.0]])
    audits = plan_audits(assessed(pool, evaluated))
    assert audits[:, 0].tolist() == pytest.approx([2] * len(audits), abs=0.01)
    assert audits[:, 1].min() < -0.5 < 0.5 < audits[:, 1].max()


def test_an_evaluation_off_the_limit_state_does_not_count_as_an_audit():
    u = DRAWS.normal(DRAWS.generator("pool"), 20_000)
    both_sides = fitted(lambda x: 4 - x[:, 0] ** 2)
    pool = PoolPosterior.of(System.of([[0]]), [both_sides], u, u[:, 0] * 0 + 5e-5)
    evaluated = DRAWS.tensor([[0, 0], [2, 0.7], [2, -0.7], [-2.3, 0.7], [-2.3, -0.7]])
    audits = plan_audits(assessed(pool, evaluated, 4 - evaluated[:, 0] ** 2))
    assert (audits[:, 0] + 2).abs().min() < 0.05


@pytest.mark.parametrize("smooth", [True, False])
def test_audits_leave_no_fifth_of_an_idle_input_untried(smooth):
    pool = pool_of_a_plane()
    # All over the idle input, but far from the limit state.
    far = torch.stack([torch.full((9,), -2.0), torch.linspace(-1.3, 1.3, 9)], 1).double()
    audits = plan_audits(assessed(pool, far, smooth=smooth))
    levels = torch.special.ndtr(torch.cat([audits, far] if smooth else [audits])[:, 1])
    assert np.diff([0, *sorted(levels.tolist()), 1]).max() < 0.2
    assert len(audits) == 2 if smooth else len(audits) <= 8


def test_audits_spare_the_bands_that_hold_less_than_a_surplus():
    pool = pool_of_a_plane()
    assessment = assessed(pool, DRAWS.tensor([[-2.0, 0.0]]), smooth=False)
    audits = plan_audits(assessment, surplus=0.4)
    levels = torch.special.ndtr(audits[:, 1])
    assert np.diff([0, *sorted(levels.tolist()), 1]).max() < 0.45
    assert len(audits) == 2 < len(plan_audits(assessment))


def test_audits_for_a_pf_above_its_target_do_not_vouch_for_one_below_it():
    pool = pool_of_a_plane()
    assessment = assessed(pool, DRAWS.tensor([[2.1, 0.0]]), smooth=False)
    assessment = replace(assessment, failing=~assessment.failing)

    def judged(mark, state):
        aimed = replace(assessment, goal=Goal(0.05, mark, mark))
        return tr.IntervalStop().judge(aimed, state, False).state

    above = judged(1e-3, None)
    assert len(above.confirmation.audits) < len(judged(0.2, None).confirmation.audits)
    assert judged(0.2, above).confirmation == judged(0.2, None).confirmation


@pytest.mark.parametrize("dim", [6, 10, 20])
def test_probes_would_show_nearly_every_steep_mode_in_up_to_20_inputs(dim):
    draws = Draws(1, dim, torch.device("cpu"))
    modes = ModeDirections.of(Domain(tr.Inputs.standard_normal(dim), draws))
    probes = modes.plan(
        modes.reach(torch.zeros(1, dim).double()), 4.0, 0, min(dim + 3, 18), True, 0.03
    )
    fresh = torch.nn.functional.normalize(draws.normal(draws.generator("fresh"), 4000))
    assert ((fresh @ probes.T).amax(1) > 2.8).double().mean() > 0.9
    assert probes.abs().max() <= 5.8


@pytest.mark.parametrize(("foreseen", "slopes"), [(0, 6), (1, 0)])
def test_a_lone_failure_gets_its_slopes_unless_the_surrogate_foresaw_it(foreseen, slopes):
    draws = Draws(0, 6, torch.device("cpu"))
    x, sample = (draws.normal(draws.generator(str(size)), size) for size in (20, 20_000))
    plane = posterior_of(tr.Kriging(3 * x, 2 - 3 * x[:, :1], lengthscale=30.0))
    pool = PoolPosterior.of(System.of([[0]]), [plane], sample, sample[:, 0] * 0 + 5e-5)
    # Far from the plane's failures, and with a safe run on the way to it.
    u, values = draws.tensor([[-2, 6, 0, 0, 0, 0], [-1, 3, 0, 0, 0, 0]]), draws.tensor([-1, 2])
    assessment = replace(
        assessed(pool, u, values),
        failing=values <= 0,
        uncertainty=[ModelUncertainty(foreseen=u[:foreseen])],
        domain=Domain(tr.Inputs.standard_normal(6), draws),
    )
    assert len(follow_up(assessment, 3.0)) == slopes


@pytest.mark.parametrize(("dim", "followed"), [(20, True), (30, False)])
def test_a_lone_failure_is_not_followed_in_many_inputs(dim, followed):
    draws = Draws(0, dim, torch.device("cpu"))
    sample = draws.normal(draws.generator("pool"), 20_000)
    plane = Exact(lambda x: 2 - x[:, 0])
    pool = PoolPosterior.of(System.of([[0]]), [plane], sample, sample[:, 0] * 0 + 5e-5)
    u, values = -6 * torch.eye(1, dim, dtype=torch.float64), draws.tensor([-1])
    domain = Domain(tr.Inputs.standard_normal(dim), draws)
    assessment = replace(assessed(pool, u, values), failing=values <= 0, domain=domain)
    assert len(follow_up(assessment, 3.0)) == followed


def test_a_study_does_not_draw_again_and_again_a_sample_that_is_too_small(monkeypatch):
    # An rtol of 5 % allows Pf a coefficient of variation of 2.5 %. The surrogate is held at 2.3 %,
    # which fits beside the sampling error aimed at (0.7 %), but not beside what a sample gives.
    drawn, refine = [], tr.ImportancePool.refine
    of_surrogate = BetaInterval(2.0, 0.019, 0.019)  # At β = 2, that is 1.96 times 2.3 % of Pf.
    of_sample = property(lambda pool: (0.015 * pool.pf) ** 2)
    monkeypatch.setattr(Assessment, "quantiles", of_surrogate)
    monkeypatch.setattr(PoolPosterior, "sampling_variance", of_sample)
    monkeypatch.setattr(tr.ImportancePool, "refine", lambda *it: drawn.append(1) or refine(*it))
    monkeypatch.setattr(importance, "_MOST_POINTS", 8000)
    study = tr.Study(tr.Inputs.standard_normal(2), seed=0)
    for count in [10] + [2] * 12:
        X = study.ask(count)
        study.tell(X, 2 - X[:, 0])
        assert not study.done
    # One sample shows that the goal is out of reach. Each later step would have drawn another.
    assert len(drawn) == 1


def test_the_safe_side_is_audited_where_the_surrogate_is_least_sure():
    class Doubtful(Exact):
        """A plane that is far less certain towards −x₂, where its margin is still clear of 0."""

        def marginals(self, u):
            return self.g(u), 0.01 + 0.5 * (-(u - u.new_tensor([0, -2.4])).square().sum(1)).exp()

    sample = DRAWS.normal(DRAWS.generator("pool"), 40_000)
    weights = torch.full_like(sample[:, 0], 1 / len(sample))
    pool = PoolPosterior.of(System.of([[0]]), [Doubtful(lambda u: 2 - u[:, 0])], sample, weights)
    (point,) = least_safe(assessed(pool, sample[:1] * 0))
    assert torch.dist(point, DRAWS.tensor([0, -2.4])) < 0.5
    (second,) = least_safe(assessed(pool, point.unsqueeze(0)))
    assert torch.dist(point, second) > 0.3
