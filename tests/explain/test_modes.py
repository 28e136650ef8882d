import math

import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm

import torchrel as tr
from tests.analyses import PLANE, explain_exactly
from torchrel.problems._standard import branches, corner_sides, rastrigin


def coordinates(mode):
    return list(mode.point.values())


@pytest.mark.parametrize("dim", [1, 2, 40])
def test_a_half_space_has_one_mode_at_the_foot_of_its_normal(dim):
    alpha = torch.nn.functional.normalize(torch.arange(1.0, dim + 1).double(), dim=0)
    (mode,) = explain_exactly([lambda u: 3 - u @ alpha], tr.Inputs.standard_normal(dim)).modes
    assert coordinates(mode) == pytest.approx((3 * alpha).tolist(), abs=2e-3)
    assert (mode.beta, mode.share) == pytest.approx((3, 1), abs=1e-3)


@pytest.mark.parametrize("as_system", [False, True])
def test_the_four_branches_are_four_modes_with_their_own_shares(as_system):
    margins = [lambda u, k=k: branches(u, 6)[:, k] for k in range(4)]
    modes = explain_exactly(
        margins if as_system else [lambda u: branches(u, 6).amin(1)], PLANE
    ).modes
    assert [mode.beta for mode in modes] == pytest.approx([3] * 4, abs=1e-3)
    assert len({tuple(x > 0 for x in coordinates(mode)) for mode in modes}) == 4
    flat = norm.cdf(-3) / tr.problems.get("four_branch_6").pf
    shares = [flat, flat, 0.5 - flat, 0.5 - flat]
    assert [mode.share for mode in modes] == pytest.approx(shares, abs=0.01)


@pytest.mark.parametrize("dim", [1, 20])
def test_opposite_tails_are_two_modes(dim):
    margin = [lambda u: (2.8 - u[:, 0]) * (3.6 + u[:, 0])]
    near, far = explain_exactly(margin, tr.Inputs.standard_normal(dim)).modes
    assert (near.point["x1"], far.point["x1"]) == pytest.approx((2.8, -3.6), abs=1e-3)
    assert far.share / near.share == pytest.approx(norm.cdf(-3.6) / norm.cdf(-2.8), rel=0.1)


@pytest.mark.parametrize("ripple", [0.0, 0.02])
def test_a_ring_of_equally_likely_points_is_one_mode(ripple):
    margin = [lambda u: 3 - u.norm(dim=1) + ripple * torch.sin(3 * u[:, 0])]
    (mode,) = explain_exactly(margin, PLANE).modes
    assert mode.beta == pytest.approx(3 - ripple, abs=0.01)


def test_a_strongly_curved_limit_state_is_one_mode():
    (mode,) = explain_exactly([lambda u: 3 - u[:, 0] + 4 * u[:, 1] ** 2], PLANE).modes
    assert coordinates(mode) == pytest.approx([3, 0], abs=5e-3)


@pytest.mark.parametrize("as_system", [False, True])
def test_a_parallel_pair_is_most_likely_to_fail_at_its_corner(as_system):
    constraint = {"type": "ineq", "fun": lambda u: -corner_sides(torch.tensor(u)).numpy()}
    best = minimize(lambda u: u @ u, [4.0, 3.0], constraints=constraint).x
    if as_system:
        margins = [lambda u, k=k: corner_sides(u)[:, k] for k in range(2)]
        (mode,) = explain_exactly(margins, PLANE, cut_sets=[[0, 1]]).modes
        assert mode.margins == ("g1", "g2")
    else:
        (mode,) = explain_exactly([lambda u: corner_sides(u).amax(1)], PLANE).modes
    assert coordinates(mode) == pytest.approx(best, abs=0.02)


def test_islands_behind_one_another_are_modes_of_their_own():
    modes = explain_exactly([rastrigin], PLANE).modes
    points = torch.tensor([coordinates(mode) for mode in modes])
    assert len(modes) > 12
    assert rastrigin(points).abs().max() < 0.05
    assert sum(mode.share for mode in modes) == pytest.approx(1, abs=0.08)


def test_a_cut_set_that_contains_another_is_no_mode():
    margins = [lambda u: 2.5 - u[:, 0], lambda u: -u[:, 1]]
    (mode,) = explain_exactly(margins, PLANE, cut_sets=[[0], [0, 1]]).modes
    assert mode.margins == ("g1",)


def test_the_point_is_in_physical_units_with_its_constants():
    inputs = tr.Inputs({"R": tr.LogNormal(mean=300, cov=0.1), "c": 7})
    (mode,) = explain_exactly([lambda u: 3 + u[:, 0]], inputs).modes
    sigma = math.sqrt(math.log(1.01))
    expected = 300 * math.exp(-(sigma**2) / 2 - 3 * sigma)
    assert mode.point == pytest.approx({"R": expected, "c": 7}, rel=1e-4)


def test_when_the_medians_fail_they_are_the_most_likely_failure():
    explanation = explain_exactly([lambda u: -1 - u[:, 0]], PLANE, beta=-1.0)
    assert explanation.modes[0].beta == pytest.approx(0, abs=1e-3)
    assert "medians fail" in explanation.notes[0]
    assert explanation.sensitivity["x1"].dbeta_dmean == pytest.approx(-1, rel=0.05)
