import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchrel.inputs import Gamma, Gumbel, Inputs, LogNormal, Normal, Uniform, Weibull

UNIT = Normal(mean=0, std=1)
ABC = {"a": UNIT, "fixed": 2, "b": UNIT, "c": UNIT}


def normal_correlation(a, b, rho):
    """Reads it off the map: u = (1, 0) gives the second variable the score r."""
    u = torch.tensor([1.0, 0.0], dtype=torch.float64)
    x = Inputs({"a": a, "b": b}, {("a", "b"): rho}).to_physical(u)
    return Inputs({"b": b}).to_normal(x[1:]).item()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.01, 3), st.floats(0.01, 3), st.floats(-0.999, 0.999))
def test_lognormal_pairs_match_their_closed_form(cov_a, cov_b, r):
    product = math.sqrt(math.log1p(cov_a**2) * math.log1p(cov_b**2))
    rho = math.expm1(r * product) / (cov_a * cov_b)
    found = normal_correlation(LogNormal(mean=1, cov=cov_a), LogNormal(mean=9, cov=cov_b), rho)
    assert found == pytest.approx(r, abs=1e-9)


@pytest.mark.parametrize("rho", [-0.999, 0.3, 0.95])
def test_uniform_pairs_match_their_closed_form(rho):
    found = normal_correlation(Uniform(lower=0, upper=1), stats.uniform(3, 2), rho)
    assert found == pytest.approx(2 * math.sin(math.pi * rho / 6), abs=1e-9)


def test_samples_have_the_pearson_correlations_that_were_asked_for():
    variables = {
        "a": Gumbel(mean=1, std=2),
        "b": Weibull(mean=1, cov=0.9),
        "c": stats.triang(0.2),
        "d": Gamma(mean=1, cov=0.8),
    }
    matrix = np.array([[1, 0.6, -0.4, 0], [0.6, 1, 0, 0.3], [-0.4, 0, 1, 0], [0, 0.3, 0, 1]])
    u = stats.qmc.MultivariateNormalQMC(np.zeros(4), rng=0).random(2**16)
    x = Inputs(variables, matrix).to_physical(torch.from_numpy(u))
    np.testing.assert_allclose(torch.corrcoef(x.T), matrix, atol=2e-3)


def test_pairs_arrays_tensors_and_labelled_tables_mean_the_same():
    matrix = [[1, 0, 0.5], [0, 1, -0.25], [0.5, -0.25, 1]]
    table = pd.DataFrame(matrix, index=list("abc"), columns=list("abc"))
    pairs = {("c", "b"): -0.25, ("a", "c"): 0.5, ("c", "a"): 0.5, ("a", "b"): 0}
    for form in (pairs, matrix, torch.tensor(matrix), table.loc[list("bca"), list("cab")]):
        assert Inputs(ABC, form).correlation == {("a", "c"): 0.5, ("b", "c"): -0.25}


@pytest.mark.parametrize(
    ("correlation", "error", "message"),
    [
        ({("a", "z"): 0.1}, ValueError, "unknown input 'z'"),
        ({("a", "fixed"): 0.1}, ValueError, "'fixed' is a constant"),
        ({("a", "a"): 0.1}, ValueError, "with itself"),
        ({("a", "b"): 1.0}, ValueError, "strictly between"),
        ({("a", "b"): math.nan}, ValueError, "finite"),
        ({("a", "b"): "high"}, TypeError, "must be a number"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, ValueError, "twice"),
        ({"ab": 0.1}, TypeError, "pairs of names"),
        (0.3, ValueError, "3 × 3"),
        (np.eye(4), ValueError, "no constants"),
        ([[1, 0], [0]], TypeError, "square matrix"),
        (4 * np.eye(3), ValueError, "covariance"),
        (np.eye(3) + np.eye(3, k=1) / 2, ValueError, "symmetric"),
        (np.full((3, 3), math.nan), ValueError, "finite"),
        (pd.DataFrame(np.eye(3), columns=list("abz")), ValueError, "columns"),
    ],
)
def test_a_malformed_correlation_is_refused_with_the_cause(correlation, error, message):
    with pytest.raises(error, match=message):
        Inputs(ABC, correlation)


def test_contradictory_correlations_name_only_the_inputs_involved():
    pairs = {("a", "b"): 0.9, ("b", "c"): 0.9, ("d", "a"): 0.1}
    with pytest.raises(ValueError, match=r"not positive definite.* among 'a', 'b', 'c' contra"):
        Inputs({"d": UNIT, **ABC}, pairs)


def test_a_correlation_that_the_marginals_cannot_reach_gives_the_range():
    skewed = LogNormal(mean=1, cov=1)
    with pytest.raises(ValueError, match=r"between -0\.5 and 1\."):
        Inputs({"a": skewed, "b": skewed}, {("a", "b"): -0.6})
    with pytest.raises(ValueError, match="not positive definite in normal space"):
        Inputs(dict.fromkeys("abc", skewed), 1.4 * np.eye(3) - 0.4)


def test_a_variable_without_a_variance_cannot_be_correlated():
    with pytest.raises(ValueError, match="'b' has no finite variance"):
        Inputs({"a": UNIT, "b": stats.t(2)}, {("a", "b"): 0.3})
