"""Families whose quantile function is slow, against quadrature of their densities."""

import math
import time

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from torchrel.inputs import Inputs


class Counted(stats.rv_continuous):
    """A logistic law that leaves its quantiles to SciPy's search, and counts the points asked."""

    calls = 0

    def _pdf(self, x):
        return stats.logistic.pdf(x)

    def _cdf(self, x):
        Counted.calls += np.size(x)
        return special.expit(x)


class Laboured(Counted):
    """The same law, with a quantile function of its own that takes 0.5 ms a point."""

    def _ppf(self, p):
        Counted.calls += np.size(p)
        end = time.process_time() + 5e-4 * np.size(p)
        while time.process_time() < end:
            pass
        return special.logit(p)


class Gapped(stats.rv_continuous):
    """Uniform on (0, 1) and (2, 3)."""

    def _pdf(self, x):
        return 0.5 * ((x < 1) | (x > 2))

    def _cdf(self, x):
        return (np.minimum(x, 1) + np.maximum(x - 2, 0)) / 2


def quantiles(inputs, z):
    return inputs.to_physical(torch.tensor(z).unsqueeze(1))[:, 0].numpy()


@pytest.mark.parametrize(
    ("distribution", "support", "deepest"),
    [
        # Towards a bound with a positive density, float64 itself ends near 7 deviations.
        (stats.vonmises(1.0), (-math.pi, math.pi), 6),
        (stats.vonmises(4.0, loc=10, scale=2), (10 - 2 * math.pi, 10 + 2 * math.pi), 5),
        (stats.norminvgauss(1.25, 0.5), (-math.inf, math.inf), 8),
        (stats.exponnorm(1.5), (-math.inf, math.inf), 8),
        (stats.gausshyper(13.8, 3.1, 2.5, 5.2), (0, 1), 8),
        (stats.Mixture([stats.Normal(), stats.Normal(mu=9, sigma=0.5)]), (-40, 40), 8),
    ],
    ids=["von Mises", "shifted", "norminvgauss", "exponnorm", "gausshyper", "two peaks"],
)
def test_the_table_is_accurate_in_the_body_and_in_both_tails(distribution, support, deepest):
    inputs = Inputs({"a": distribution})
    z = np.array([-deepest, -4.4, -3.001, -2.999, -0.77, 0.013, 1.6, 2.999, 3.001, 4.4, deepest])
    x = quantiles(inputs, z)
    for score, value in zip(z, x, strict=True):
        ends = (support[0], value) if score < 0 else (value, support[1])
        tail = integrate.quad(distribution.pdf, *ends, epsabs=0, epsrel=1e-9)[0]
        assert -special.ndtri(tail) == pytest.approx(abs(score), abs=1e-6)
    back = inputs.to_normal(torch.tensor(x).unsqueeze(1))[:, 0]
    assert back.numpy() == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize("family", [Counted, Laboured])
def test_once_the_table_stands_the_library_is_not_asked_again(family):
    distribution, z = family(name="counted")(), np.linspace(-8, 8, 20_001)
    inputs = Inputs({"a": distribution})
    quantiles(inputs, np.array([-5.0, 0.0, 5.0]))
    before = Counted.calls
    # As a sweep does for each value of its parameter.
    again = Inputs({"a": distribution, "t": 2.0})
    x = again.to_physical(torch.tensor(z).unsqueeze(1))
    again.to_normal(x)
    assert Counted.calls == before
    exact = special.log_ndtr(z) - special.log_ndtr(-z)
    assert x[:, 0].numpy() == pytest.approx(exact, abs=1e-5)


def test_a_gap_in_the_support_stays_empty():
    z = np.linspace(-2.9, 2.9, 1000)
    p = special.ndtr(z)
    x = quantiles(Inputs({"a": Gapped(a=0, b=3)()}), z)
    assert x == pytest.approx(2 * p + (p > 0.5), abs=1e-6)


def test_an_angle_beyond_the_circle_has_no_score():
    assert Inputs({"a": stats.vonmises(1.0)}).to_normal(torch.tensor([[3.5]])).isnan().all()
