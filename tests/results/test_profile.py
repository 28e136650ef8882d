"""The blocked sums of a profile, against the same sums on the whole table of scores."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchrel.moments.estimate import Z_95
from torchrel.results.profile import profile_of


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 40), st.sampled_from([0.01, 1.0, 10.0]))
def test_blocks_give_the_sums_of_the_whole_table(seed, block, roughness):
    generator = np.random.default_rng(seed)
    steps = roughness * generator.standard_normal((200, 30))
    scores = generator.normal(3, 6, (200, 1)) + steps.cumsum(1)
    weights = generator.uniform(1e-5, 1e-4, 200)
    blocks = torch.from_numpy(scores).split(block, 1)
    profile = profile_of(("g",), (30,), torch.from_numpy(weights), blocks)

    so_far = np.minimum.accumulate(scores, 1)
    assert_allclose(profile.pf, weights @ (scores <= 0), rtol=1e-5)
    assert_allclose(profile.cumulative, weights @ (so_far <= 0), rtol=1e-5)
    sure = scores <= -Z_95
    low = weights @ sure - Z_95 * np.sqrt(weights**2 @ sure)
    assert_allclose(profile.low, low.clip(min=0), atol=1e-8)
    assert (profile.cumulative_high.numpy() > weights @ (so_far <= Z_95)).all()
