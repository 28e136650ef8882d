"""What runs without a value do to the estimate."""

import random

import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests.truth import assert_right, nearly_always

TWO = tr.Inputs.standard_normal(2)


def diverging(where, g=lambda x1, x2: 3 - x1):
    def solver(x1, x2):
        if where(x1, x2):
            raise RuntimeError("diverged")
        return g(x1, x2)

    return solver


@nearly_always
def test_a_tenth_of_runs_failing_at_random_leaves_pf_right(seed):
    problem, chance = tr.problems.get("four_branch_6"), random.Random(seed)
    solver = diverging(
        lambda *_: chance.random() < 0.1, lambda *x: float(problem.g(torch.tensor([x]).double()))
    )
    result = tr.analyze(solver, TWO, seed=seed)
    assert_right(result, problem.pf)
    assert result.n_failed > 0
    # No point is asked again in the spot where a run failed.
    for index in result.y.isnan().nonzero()[:, 0]:
        assert ((result.X[index + 1 :] - result.X[index]).norm(dim=1) > 0.01).all()


@nearly_always
def test_a_region_of_failed_runs_that_matters_is_left_undecided(seed):
    with pytest.warns(tr.ReliabilityWarning, match="left undecided"):
        result = tr.analyze(diverging(lambda x1, x2: x1 > 2.5 and x2 > 0), TWO, seed=seed)
    assert (result.status, result.converged) == ("undecided", False)
    all_safe, all_failed = norm.sf(3) / 2, (norm.sf(3) + norm.sf(2.5)) / 2
    # An interval that ignored the region would miss each of these by a factor of 2 or more.
    assert result.interval[0] <= 1.2 * all_safe and all_failed <= 1.2 * result.interval[1]


@nearly_always
def test_a_region_of_failed_runs_too_remote_to_matter_does_not_stop_convergence(seed):
    solver = diverging(lambda x1, x2: x1**2 + x2**2 > 4.6**2, lambda x1, x2: 2 - x1)
    result = tr.analyze(solver, TWO, seed=seed)
    assert_right(result, norm.sf(2))
    assert result.n_failed > 1


@nearly_always
def test_a_separate_region_of_failed_runs_can_count_as_failure(seed):
    result = tr.analyze(diverging(lambda x1, x2: x2 > 2.8), TWO, on_error="failure", seed=seed)
    assert_right(result, 1 - norm.cdf(3) * norm.cdf(2.8))
