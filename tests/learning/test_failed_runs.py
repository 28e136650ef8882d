"""What runs without a value do to the estimate."""

import random

import pytest
import torch
from scipy.stats import norm

import torchrel as tr

TWO = tr.Inputs.standard_normal(2)


def diverging(where, g=lambda x1, x2: 3 - x1):
    def solver(x1, x2):
        if where(x1, x2):
            raise RuntimeError("diverged")
        return g(x1, x2)

    return solver


@pytest.mark.parametrize("seed", range(3))
def test_a_tenth_of_runs_failing_at_random_leaves_pf_within_rtol(seed):
    problem, chance = tr.problems.get("four_branch_6"), random.Random(seed)
    solver = diverging(
        lambda *_: chance.random() < 0.1, lambda *x: float(problem.g(torch.tensor([x]).double()))
    )
    result = tr.analyze(solver, TWO, seed=seed)
    assert result.converged
    assert result.n_failed > 0
    assert result.pf == pytest.approx(problem.pf, rel=0.05)
    # No point is asked again in the spot where a run failed.
    for index in result.y.isnan().nonzero()[:, 0]:
        assert ((result.X[index + 1 :] - result.X[index]).norm(dim=1) > 0.01).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_region_of_failed_runs_that_matters_is_left_undecided(seed):
    with pytest.warns(tr.ReliabilityWarning, match="left undecided"):
        result = tr.analyze(diverging(lambda x1, x2: x1 > 2.5 and x2 > 0), TWO, seed=seed)
    assert (result.status, result.converged) == ("undecided", False)
    all_safe, all_failed = norm.sf(3) / 2, (norm.sf(3) + norm.sf(2.5)) / 2
    assert result.interval[0] <= all_safe < all_failed <= result.interval[1]


def test_a_region_of_failed_runs_too_remote_to_matter_does_not_stop_convergence():
    solver = diverging(lambda x1, x2: x1**2 + x2**2 > 4.6**2, lambda x1, x2: 2 - x1)
    result = tr.analyze(solver, TWO, seed=0)
    assert result.converged
    assert result.n_failed > 1
    assert result.interval[0] <= norm.sf(2) <= result.interval[1]


def test_failed_runs_can_count_as_failures_without_entering_the_surrogate():
    result = tr.analyze(diverging(lambda x1, x2: x2 > 2.8), TWO, on_error="failure", seed=0)
    assert result.converged
    assert result.interval[0] <= 1 - norm.cdf(3) * norm.cdf(2.8) <= result.interval[1]
    assert len(result.model.train_targets) == result.n_calls - result.n_failed
