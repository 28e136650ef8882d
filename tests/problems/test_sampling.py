"""Each problem's g, inputs and reference against one another, by importance sampling."""

import pytest

from benchmarks.references import importance_sampling
from tests.problems.oracles import ALL_NAMES
from torchrel import problems

# The first is too thin to sample, and the second has too many margins to sample quickly.
NOT_SAMPLED = ("thin_parallel", "fan")


@pytest.mark.parametrize("name", [name for name in ALL_NAMES if name not in NOT_SAMPLED])
def test_sampling_g_gives_the_reference(name):
    problem = problems.get(name)
    pf, error = importance_sampling(problem, cov=0.015, seed=0)
    assert abs(pf - problem.pf) < 4 * error + 0.002 * pf
