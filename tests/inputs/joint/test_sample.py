import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr

VARIABLES = {
    "R": stats.lognorm(0.2, scale=300),
    "L": 2.5,
    "S": stats.gumbel_r(150, 20),
    "soil": tr.Discrete({"sand": 0.7, "clay": 0.3}),
}
INPUTS = tr.Inputs(VARIABLES, {("R", "S"): 0.5})


def test_a_sample_has_the_declared_distributions_and_correlation():
    x = INPUTS.sample(20_000)
    assert (x.shape, x.dtype) == ((20_000, 4), torch.float64)
    R, L, S, soil = x.numpy().T
    for name, column in (("R", R), ("S", S)):
        assert stats.kstest(column, VARIABLES[name].cdf).pvalue > 1e-4
    assert (L == 2.5).all() and soil.mean() == pytest.approx(0.3, abs=0.015)
    assert np.corrcoef(R, S)[0, 1] == pytest.approx(0.5, abs=0.03)


def test_the_seed_alone_decides_the_sample_and_no_global_state_moves():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), np.random.get_state()[2]
    assert INPUTS.sample(5).equal(INPUTS.sample(5, seed=0))
    assert not INPUTS.sample(5).equal(INPUTS.sample(5, seed=1))
    assert not INPUTS.sample(5, seed=None).equal(INPUTS.sample(5, seed=None))
    np.testing.assert_equal((torch.get_rng_state().numpy(), *np.random.get_state()[1:3]), before)


@pytest.mark.parametrize(("n", "seed"), [(0, 0), (2.5, 0), (5, -1), (5, "a")])
def test_a_wrong_count_or_seed_is_refused(n, seed):
    with pytest.raises((TypeError, ValueError), match=r"^(n|seed) must be"):
        INPUTS.sample(n, seed=seed)
