"""Floors, ceilings and collapses are recognised, and learnt as bounds."""

import math
from types import SimpleNamespace

import pytest
import torch
from scipy.stats import norm, qmc

import torchrel as tr
from tests.analyses import PLANE, from_data, quietly
from tests.models.reference import data_of, points, tensor
from tests.truth import assert_right, nearly_always
from torchrel._base import Kind, Observations, Subsystem
from torchrel.learning.fits import Fits
from torchrel.learning.fitting.crashes import collapse_bounds
from torchrel.learning.plateaus import Plateaus, censored
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.systems import System
from torchrel.results import record_of

U = tensor(10 * qmc.Sobol(2, rng=0).random(64) - 5)
G = 3 - U[:, 0] + 0.05 * U[:, 1] ** 2
PF = norm.expect(lambda x2: norm.sf(3 + 0.05 * x2**2))


def note_on_bounds(result):
    return next((note for note in result.notes if "learnt as bounds" in note), "")


@pytest.mark.parametrize(
    ("y", "floor", "ceiling"),
    [
        (G, -math.inf, math.inf),
        (G.clamp(0, 1.5), 0, 1.5),
        (G.round(), -math.inf, math.inf),
        (G.round(decimals=1).clamp(max=4), -math.inf, 4),
        (torch.full_like(G, 2), 2, 2),
    ],
    ids=["uncut", "both", "rounded", "rounded ceiling", "constant"],
)
def test_a_plateau_is_an_extreme_value_that_repeats_more_than_the_others(y, floor, ceiling):
    found = Plateaus.of(Observations(U, y[:, None]))
    assert (found.floor.item(), found.ceiling.item()) == (floor, ceiling)


def test_runs_that_differ_only_in_a_state_or_not_at_all_form_no_plateau():
    u, y = tensor([[0, 0], [0, 1], [0, 1], [1, 0], [2, 1]]), tensor([[3], [3], [3], [2], [1]])
    assert Plateaus.of(Observations(u, y)).ceiling == 3
    for discrete in ([1], [0, 1]):
        assert Plateaus.of(Observations(u, y), discrete).ceiling == math.inf
    assert Plateaus.of(Observations(u[1:], y[1:])).ceiling == math.inf


@pytest.mark.parametrize(
    ("y", "count"),
    [
        (G.clamp(min=0), 1),
        (G.clamp(max=0.5), 1),
        (G.masked_fill(G <= 0, -999), 1),
        (G.masked_fill(G.max() == G, 1e30), 1),
        (G.clamp(min=0.5), 0),
        (G.clamp(max=0), 0),
    ],
    ids=["floor", "ceiling", "marker", "one huge marker", "safe floor", "failing ceiling"],
)
def test_each_bound_holds_for_the_uncut_g_and_has_the_sign_of_the_run(y, count):
    observed = censored(data_of(U, y[:, None]), True)[0].observed.margins(0)
    assert (
        len({*observed.kinds.tolist()} - {Kind.VALUE} if count else observed.kinds or ()) == count
    )
    assert ((observed.least > 0) == (y > 0)).all() and ((observed.most <= 0) == (y <= 0)).all()
    assert not count or ((observed.least <= G) & (observed.most >= G)).all()


@pytest.mark.parametrize(
    ("y", "words", "on_error"),
    [
        (G.clamp(min=0), "floor or a ceiling of g, at 0 ", "skip"),
        (G.clamp(max=1.5), "floor or a ceiling of g, at 1.5 ", "skip"),
        (G.masked_fill(G <= 0, math.nan), "gave no value where g is expected to fail", "failure"),
    ],
    ids=["floor", "ceiling", "collapse"],
)
@pytest.mark.parametrize("surrogate", [tr.AutoKriging(), tr.FixedKriging()], ids=["auto", "fixed"])
def test_a_cut_g_is_learnt_as_if_it_were_whole(y, words, on_error, surrogate):
    result = from_data(U, y, on_error=on_error, method=tr.Method(surrogate=surrogate))
    assert result.pf == pytest.approx(PF, rel=0.05)
    assert f"{int((y != G).sum())} " in note_on_bounds(result) and words in note_on_bounds(result)
    assert record_of(result).final.fits.crashes is None
    # The model goes on beyond the cut, but a prediction is that of g.
    assert torch.equal(result.model.marginals(U)[0] > 0, G > 0)
    assert torch.allclose(result.predict(U).value, torch.where(y.isnan(), G, y), atol=0.05)


@pytest.mark.parametrize("sign", [1, -1], ids=["ceiling", "floor"])
@pytest.mark.parametrize(("limit", "is_bound"), [(4.0, True), (1.0, False)])
def test_a_plateau_that_moves_with_an_input_is_a_bound_if_it_cannot_change_pf(
    sign, limit, is_bound
):
    y = sign * ((3 - U[:, 0]).clamp(max=limit) - 0.4 * U[:, 1])
    training, found = censored(data_of(U, y[:, None]), True)
    assert training.is_censored == is_bound
    if is_bound:
        assert torch.equal(training.observed.kinds[:, 0] != Kind.VALUE, 3 - U[:, 0] > limit)
        uncut = sign * (3 - U[:, :1] - 0.4 * U[:, 1:])
        assert ((training.observed.least <= uncut) & (training.observed.most >= uncut)).all()
        assert torch.allclose(found.clamped(U, uncut)[:, 0], y)


@pytest.mark.parametrize("wave", [torch.sin, torch.cos])
def test_runs_on_a_line_in_the_sine_or_cosine_of_an_angle_form_no_ramp(wave):
    def has_ramp(waves, angles):
        def space(u):
            return torch.stack([u[:, 0], *(each(u[:, 1]) for each in waves)], 1)

        y = (3 - U[:, 0]).clamp(max=4) - 0.4 * wave(U[:, 1])
        training = data_of(U, y[:, None], spaces={"physical": space}, angles=angles)
        return censored(training, True)[1] is not None

    assert has_ramp([wave], angles=())  # The same values, if that coordinate is a plain input.
    assert not has_ramp([torch.sin, torch.cos], angles=(1,))


def test_a_time_limit_less_a_skewed_input_is_recognised_and_named():
    inputs = tr.Inputs({"a": tr.Normal(mean=6, std=1.2), "needed": tr.LogNormal(mean=2, cov=0.15)})
    X = inputs.to_physical(U[:24])
    data = X, X[:, 0].clamp(max=6) - X[:, 1]
    result = quietly(lambda a, needed: None, inputs, data=data, max_calls=24)
    count = int((X[:, 0] > 6).sum())
    assert f"{count} lay on a floor or a ceiling of g that moves with needed" in note_on_bounds(
        result
    )


def test_crashes_in_a_region_of_their_own_get_a_classifier_beside_those_that_are_bounds():
    apart = U[:, 0] < -3
    result = from_data(U, G.masked_fill(apart | (G <= 0), math.nan), on_error="failure")
    assert list(record_of(result).sources.collapses) == (G <= 0).nonzero()[:, 0].tolist()
    assert result.predict([[-4.5, 0], [0, 0], [4, 0]]).probability.round().tolist() == [1, 0, 1]


class Vague:
    """The margin 3 − x₁, too uncertain to call any single crash near it separate."""

    def marginals(self, u):
        return 3 - u[:, 0], torch.ones_like(u[:, 0])


def bounds_of_crashes(first_crash, last_value):
    margin = SimpleNamespace(posterior=Vague(), fitted=FittedSurrogate(Vague(), ""))
    u, valued = (
        torch.stack([torch.linspace(*ends, 20), torch.zeros(20)], 1).double()
        for ends in ((first_crash, 4), (0, last_value))
    )
    domain, subsystem = SimpleNamespace(circles=None), Subsystem("g", torch.tensor([0]))
    fits = Fits(domain, System.of([[0]]), [subsystem], [margin], None)
    return collapse_bounds(fits, Observations(u, torch.zeros_like(u[:, :1])), valued)


def test_crashes_are_no_bounds_if_many_lie_where_g_is_predicted_positive():
    assert bounds_of_crashes(first_crash=2.95, last_value=2.94).are(Kind.AT_MOST).all()
    assert bounds_of_crashes(first_crash=2.0, last_value=1.99) is None


def test_crashes_are_no_bounds_while_they_could_begin_anywhere_up_to_the_least_value():
    assert bounds_of_crashes(first_crash=3.0, last_value=2.0).are(Kind.MISSING).all()


@pytest.mark.parametrize("count", [2, 12], ids=["separate", "array"])
def test_a_crash_is_put_down_to_the_margin_that_fails_there(count):
    angles = torch.linspace(0, 2, count, dtype=torch.float64)
    y = 3.2 - U @ torch.stack([angles.cos(), angles.sin()])
    crashed = (y <= 0).any(1)
    result = from_data(
        U, y.masked_fill(crashed[:, None], math.nan), system="series", on_error="failure"
    )
    assert len(record_of(result).sources.collapses) == crashed.sum()
    assert torch.allclose(result.predict(U).value, y, atol=0.05)


def test_the_members_of_an_array_each_have_their_own_plateaus():
    shifts = torch.linspace(0, 2, 12, dtype=torch.float64)
    y = (G[:, None] + shifts * (1 + 0.2 * U[:, 1:])).clamp(min=0).minimum(3 + shifts)
    result, new = from_data(U, y, system="series"), points(20, seed=1) + tensor([2.5, 0])
    assert result.pf == pytest.approx(PF, rel=0.05) and "of 12 margins" in note_on_bounds(result)
    expected = (3 - new[:, :1] + 0.05 * new[:, 1:] ** 2 + shifts * (1 + 0.2 * new[:, 1:])).clamp(
        min=0
    )
    assert torch.allclose(result.predict(new).value, expected.minimum(3 + shifts), atol=0.05)


def test_a_ceiling_leaves_no_chance_of_failure_at_the_runs_on_it():
    """Values that all lie near the limit state leave the scale of g open, but not its sign."""
    near = G.abs().argsort()[:5]
    u, y = torch.cat([0.5 * U[:10], U[near]]), torch.cat([torch.full((10,), 0.5).double(), G[near]])
    fitted = tr.AutoKriging().fit(censored(data_of(u, y[:, None]), True)[0].margins(0), None)[0]
    mean, std = fitted.posterior.marginals(u[:10])
    assert (mean / std).min() > 6


def test_a_member_of_an_array_is_as_unsure_beyond_its_bounds_as_its_own_model():
    u = U[:24]
    y = (G[:24, None] + torch.sin(u[:, 1:] + torch.linspace(0, 1, 10).double())).clamp(min=0)
    result = from_data(u, y, system="series")
    extreme, new = record_of(result).final.fits.margins[0].fitted, tensor([[4.5, -2.0], [3.5, 2.0]])
    mean, std = extreme.posterior.marginals(new)
    for k, column in enumerate(extreme.extreme.columns_at(new).tolist()):
        own_mean, own_std = extreme.member(column).posterior.marginals(new[k : k + 1])
        assert float(mean[k] / std[k]) == pytest.approx(float(own_mean / own_std), rel=0.02)


@nearly_always
def test_a_response_that_is_zero_nearly_everywhere_is_followed_to_its_failures(seed):
    inputs = tr.Inputs.standard_normal(3)
    result = tr.analyze(
        lambda x1, x2, x3: 0.3 - max(0, 0.6 * x1 + 0.8 * x2 - 4), inputs, rtol=0.2, seed=seed
    )
    assert_right(result, norm.sf(4.3), 0.2)
    assert result.n_calls <= 50


def test_a_marker_for_a_second_way_to_fail_is_learnt_as_a_branch_of_certain_sign():
    result = from_data(U, (2.5 - U[:, 0]).masked_fill(U[:, 1] > 2.5, -1))
    probability = result.predict([[-3, 4.5], [-3, 0]]).probability
    assert "jump" in result.surrogate and probability.tolist() == pytest.approx([1, 0], abs=0.01)


@nearly_always
def test_a_solver_that_crashes_before_its_margin_reaches_zero_is_found_out(seed):
    def g(x1, x2):
        return 3 - x1 if x1 < 2.7 else None

    result = tr.analyze(g, PLANE, on_error="failure", rtol=0.3, seed=seed)
    assert_right(result, norm.sf(2.7), 0.3)
    assert result.pf > 1.5 * norm.sf(3)


@nearly_always
def test_an_early_crash_is_found_out_although_the_first_fit_is_exact(seed):
    # The limit state is so remote that the audits are planned before any run has crashed.
    def g(x1, x2, x3):
        margin = 6 - (x1 + 2 * x2 + 2 * x3) / 3
        return margin if margin > 0.5 else None

    inputs = tr.Inputs.standard_normal(3)
    result = tr.analyze(g, inputs, on_error="failure", rtol=0.3, seed=seed)
    assert_right(result, norm.sf(5.5), 0.3)
