import numpy as np
import pytest
from scipy import special, stats
from torch import distributions

from torchrel.inputs import Inputs
from torchrel.inputs.derived.perturb import moments, with_moment


def integrated_moments(variable):
    z = np.linspace(-10, 10, 801)
    x, weights = Inputs({"x": variable}).to_physical(z[:, None])[:, 0], special.softmax(-z * z / 2)
    mean = weights @ x.numpy()
    return mean, np.sqrt(weights @ (x.numpy() - mean) ** 2)


def test_one_moment_changes_and_everything_else_is_held(mixed):
    for name in mixed.random_names:
        mean, std = moments(mixed, name)
        assert integrated_moments(mixed.variables[name]) == pytest.approx((mean, std), rel=1e-5)
        for change in ({"mean": mean + 0.1 * std}, {"std": 1.1 * std}):
            changed = with_moment(mixed, name, **change)
            wanted = tuple(({"mean": mean, "std": std} | change).values())
            assert moments(changed, name) == wanted
            assert integrated_moments(changed.variables[name]) == pytest.approx(wanted, rel=1e-5)
            assert changed.correlation == mixed.correlation
            assert changed.names == mixed.names


def test_a_marginal_keeps_its_family_and_bounds(mixed):
    before, after = mixed.variables["beta"], with_moment(mixed, "beta", mean=0.4).variables["beta"]
    assert (type(after), after.lower, after.upper) == (type(before), before.lower, before.upper)


def test_a_foreign_distribution_is_shifted_and_stretched():
    changed = with_moment(Inputs({"x": stats.gamma(4)}), "x", std=4)
    reference, x = stats.gamma(4, loc=-4, scale=2), np.array([-5.0, -3.0, 10.0])
    np.testing.assert_allclose(changed.log_density(x[:, None]), reference.logpdf(x))
    np.testing.assert_allclose(
        changed.to_normal(x[1:, None])[:, 0], special.ndtri(reference.cdf(x[1:]))
    )


def test_moments_that_cannot_be_changed_are_refused(mixed):
    heavy = distributions.TransformedDistribution(
        distributions.StudentT(2.0), distributions.AffineTransform(0.0, 2.0)
    )
    for inputs, name, message in [
        (mixed, "missing", "no input 'missing'"),
        (mixed, "constant", "is a constant"),
        (mixed, "scipy", "std of 'scipy' must be positive"),
        (Inputs({"x": stats.cauchy()}), "x", "no finite mean"),
        (Inputs({"x": heavy}), "x", "no finite mean"),
    ]:
        with pytest.raises(ValueError, match=message):
            with_moment(inputs, name, std=-1)
