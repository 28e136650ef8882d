"""`verify`: a Pf from g alone, which catches a result that is wrong."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.analyses import PLANE, quietly
from tests.bookkeeping import small_budgets
from tests.truth import assert_agrees, nearly_always


def plane(x):
    return 3 - x[:, 0]


@cache
def result():
    return quietly(plane, PLANE, vectorized=True, rtol=0.1)


def check(g, seed=0, **options):
    return tr.verify(g, result(), vectorized=True, seed=seed, **options)


@nearly_always
def test_a_sound_result_is_confirmed_by_as_many_runs_as_were_asked_for(seed):
    found = check(plane, seed=seed, calls=100)
    assert found.agrees and found.converged and found.n_calls == 100 and "agrees" in repr(found)
    assert_agrees(found, stats.norm.sf(3))
    assert found.interval[1] < 2 * found.interval[0]


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda x: plane(x) - 0.3, stats.norm.sf(2.7)),
        (lambda x: plane(x) + 0.3, stats.norm.sf(3.3)),
        (lambda x: plane(x).minimum(3 + x[:, 1]), 1 - stats.norm.cdf(3) ** 2),
    ],
)
def test_the_estimate_is_unbiased_for_a_g_that_the_surrogate_is_wrong_about(g, truth):
    with pytest.warns(tr.ReliabilityWarning, match="contradict"):
        found = [check(g, seed) for seed in range(40)]
    estimates = np.array([each.pf for each in found])
    # The draws share one pool, whose own error is a few per cent where it was not aimed.
    assert abs(estimates.mean() - truth) < 4 * estimates.std() / math.sqrt(40) + 0.1 * truth
    assert sum(each.agrees is False for each in found) >= 32


@nearly_always
def test_runs_without_a_value_widen_the_interval_to_both_readings(seed):
    with pytest.warns(tr.ReliabilityWarning, match="gave no value"):
        found = check(
            lambda x: plane(x).masked_fill((x[:, 0] > 3) & (x[:, 1] > 0), torch.nan), seed=seed
        )
    assert found.pf == pytest.approx(stats.norm.sf(3) / 2, rel=0.3)
    assert found.interval[1] > 0.9 * stats.norm.sf(3)


@small_budgets
def test_a_verification_resumes_in_its_own_directory_and_in_no_other(tmp_path):
    first, again = (check(plane, calls=40, directory=tmp_path) for _ in range(2))
    assert again.pf == first.pf and set(again.origins) == {"stored"}
    with pytest.raises(ValueError, match="directory of its own"):
        check(plane, seed=1, calls=40, directory=tmp_path)


def test_bad_arguments_are_refused_before_any_run():
    with pytest.raises(ValueError, match="at least 30"):
        check(pytest.fail, calls=5)
    with pytest.raises(TypeError, match="a Result or a Design"):
        tr.verify(plane, PLANE)
    with pytest.raises(ValueError, match="no Pf to verify"):
        tr.verify(plane, tr.Study(PLANE).result())
