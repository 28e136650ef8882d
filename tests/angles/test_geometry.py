"""Designs, probes, audits, the pool and the explanation on a circle, with an exact surrogate."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.analyses import Exact, explain_exactly
from torchrel.explain.explanation import relative_to
from torchrel.models.calibrated.margins import ModelUncertainty
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools import Domain, Draws
from torchrel.questions.probability import Probability
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import plan_audits
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import plan_probes
from torchrel.stopping.untried import untried_bands, untried_headings

NORMAL, UNIFORM = tr.Normal(mean=0, std=1), tr.Uniform(lower=0, upper=360)
GRID = np.arange(0.25, 360, 0.5)


def with_heading(heading=UNIFORM, others=2, period=360):
    variables = {"heading": heading} | {f"x{j + 1}": NORMAL for j in range(others)}
    return tr.Inputs(variables, periodic={"heading": period})


def one_way(heading, weak=0.0):
    """β at each heading, in degrees."""
    return 4 - torch.cos(torch.deg2rad(heading - weak))


def two_ways(heading):
    return 4 - torch.cos(torch.deg2rad(2 * heading)) - 0.1 * torch.cos(torch.deg2rad(heading))


def margin(inputs, beta=one_way):
    scale = 360 / inputs.periodic["heading"]
    return lambda u: beta(scale * inputs.to_physical(u)[:, 0]) - u[:, 1]


def domain_of(inputs):
    return Domain(inputs, Draws(0, inputs.dim, torch.device("cpu")))


def pool_of(inputs, beta=one_way):
    predict = partial(PoolPosterior.of, System.of([[0]]), [Exact(margin(inputs, beta))])
    draws, state, none = domain_of(inputs).draws, None, inputs.sample(1)[:0]
    for step in range(3):
        pool, state = tr.ImportancePool().draw(predict, draws, state, step, none)
    return pool


def assessed(x, beta=one_way):
    """A study of a uniform heading, whose runs are at the physical points `x`."""
    inputs = with_heading()
    u, never = inputs.to_normal(x), torch.zeros(len(x), dtype=torch.bool)
    uncertainty, pool = [ModelUncertainty(smooth=True)], pool_of(inputs, beta)
    return Assessment(
        pool, uncertainty, 256, u, never, None, never, 1, domain_of(inputs), Goal(0.05), True
    )


def headings_of(u):
    return with_heading().to_physical(u)[:, 0].numpy()


def widest_gap(headings):
    ordered = np.sort(np.asarray(headings) % 360)
    return np.diff(ordered, append=ordered[0] + 360).max()


def off(heading, target):
    return abs((heading - target + 180) % 360 - 180)


@pytest.mark.parametrize("heading", [UNIFORM, tr.Normal(mean=350, std=50)])
def test_the_initial_design_goes_round_the_circle_and_stays_wide(heading):
    inputs = with_heading(heading)
    u = Probability(inputs).initial_design(tr.ImportancePool(), domain_of(inputs), 10, 0)
    assert not u[0].any()
    assert widest_gap(inputs.to_physical(u)[:, 0]) == pytest.approx(40, abs=0.1)
    assert u[:, 1:].norm(dim=1).max() == pytest.approx(5)


def test_an_angle_that_keeps_to_a_sector_has_true_tails():
    inputs = with_heading(tr.Normal(mean=350, std=10))
    domain, pool = domain_of(inputs), tr.ImportancePool()
    design = Probability(inputs).initial_design(pool, domain, 10, 0)
    assert torch.equal(design, pool.design(domain.draws, 10, 0))


def test_probes_spread_round_the_circle_while_other_inputs_are_extreme():
    probes = plan_probes(assessed([[180, 0, 0], [0, 3, 0]]), 2e-4, 0, None)
    assert probes[:, 1:].norm(dim=1).min() > 3.5
    loaded = probes[probes[:, 1] > 2.5]
    assert widest_gap([*headings_of(loaded), 0]) <= 65


def test_a_heading_counts_as_tried_across_the_seam_but_only_by_a_run_that_goes_far():
    far = [[heading, 4, 0] for heading in (355, 50, 105, 160, 215, 255, 300)]
    study = assessed(far)
    assert not len(untried_headings(study, 2e-4, study.u[:0]))
    far[3][1] = 1
    (added,) = headings_of(untried_headings(assessed(far), 2e-4, study.u[:0]))
    assert off(added, 160) < 5


def test_a_band_across_the_seam_is_one_band():
    """Each side of the seam holds an eighth of the limit state, which alone needs no run."""
    inputs, headings = with_heading(), np.arange(45.0, 320, 30)
    study = assessed([[heading, 3, 0] for heading in headings])
    candidates = inputs.to_normal([[heading, 3, 0] for heading in GRID])
    (audit,) = headings_of(untried_bands(study, candidates, 0.0))
    assert off(audit, 0) < 20


def test_audits_lie_on_the_limit_state_where_the_failures_face():
    audits = plan_audits(assessed([[180, 0, 0]]))
    assert margin(with_heading())(audits).abs().max() < 0.01
    assert np.median(off(headings_of(audits), 0)) < 45


@pytest.mark.parametrize("others", [2, 12])
def test_the_pool_is_about_as_efficient_across_the_seam_as_opposite_it(others):
    inputs = with_heading(others=others)
    across, opposite = (pool_of(inputs, partial(one_way, weak=weak)) for weak in (0, 180))
    truth = stats.norm.sf(one_way(torch.tensor(GRID))).mean()
    assert across.pf == pytest.approx(truth, rel=5 * across.sampling_cov)
    assert across.sampling_cov < 2 * opposite.sampling_cov


def test_the_explanation_does_not_depend_on_where_the_seam_is():
    inputs = with_heading()
    found = {
        w: explain_exactly([margin(inputs, partial(one_way, weak=w))], inputs) for w in (0, 130)
    }
    for weak, explanation in found.items():
        (mode,) = relative_to(explanation, {"heading": 90}).modes
        assert off(mode.point["heading"], weak) < 2
        assert (mode.beta, mode.alpha["x1"], mode.alpha["heading"]) == pytest.approx(
            (3, -1, 0), abs=2e-3
        )
        assert math.isnan(mode.ratio["heading"]) and math.isnan(mode.partial_factor["heading"])
        assert math.isnan(explanation.sensitivity["heading"].dbeta_dmean)
        assert not explanation.notes
    # The slope of β per deviation of the heading, and the limit state's weight at each heading.
    slope = np.sin(np.radians(GRID)) * math.pi / math.sqrt(3)
    weights = stats.norm.pdf(one_way(torch.tensor(GRID))) * np.hypot(1, slope)
    share = np.average(slope**2 / (1 + slope**2), weights=weights)
    assert [each.importance["heading"] for each in found.values()] == pytest.approx(
        [share] * 2, abs=0.03
    )


def test_two_weak_directions_are_two_modes_with_their_shares():
    inputs = with_heading()
    north, south = explain_exactly([margin(inputs, two_ways)], inputs).modes
    assert off(north.point["heading"], 0) < 2 and off(south.point["heading"], 180) < 2
    chances = stats.norm.sf(two_ways(torch.tensor(GRID)))
    assert north.share == pytest.approx(chances[off(GRID, 0) < 90].sum() / chances.sum(), abs=0.02)


def test_the_design_heading_is_the_circular_mean_and_counts_as_far_as_it_is_rare():
    inputs, law = with_heading(tr.Normal(mean=300, std=50)), stats.norm(300, 50)
    (mode,) = explain_exactly([margin(inputs, partial(one_way, weak=40))], inputs).modes
    headings = np.arange(0.0, 600)
    weights = law.pdf(headings) * stats.norm.sf(one_way(torch.tensor(headings), 40))
    mean = np.degrees(np.angle(weights @ np.exp(1j * np.radians(headings))))
    assert off(mode.point["heading"], mean) < 2
    score = (mode.point["heading"] - 300) / 50
    assert -mode.alpha["heading"] * mode.beta == pytest.approx(score, abs=0.01)


def test_neighbouring_sectors_across_the_seam_are_one_mode():
    inputs = with_heading(tr.Discrete(dict.fromkeys(range(0, 360, 45), 1 / 8)))
    found = [explain_exactly([margin(inputs, partial(one_way, weak=w))], inputs) for w in (10, 145)]
    assert [[mode.point["heading"] for mode in each.modes] for each in found] == [[0], [135]]
    assert found[0].importance == pytest.approx(found[1].importance, abs=0.03)
