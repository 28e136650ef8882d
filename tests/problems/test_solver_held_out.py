"""The held-out problems whose g is noisy or jumps, against quadrature. Sampling checks them all."""

import numpy as np
import pytest
from scipy import integrate

from tests.problems.oracles import expectation, gumbel, lognormal, quantile, weibull
from torchrel import problems


def noisy_notch(a, b, c):
    radius, diameter = quantile(lognormal(3, 0.2), a), 40 + 0.6 * b
    modulus = np.pi * diameter**3 / 32 / (1 + 0.25 * np.sqrt(diameter / radius))
    return lognormal(520, 0.08).cdf(quantile(weibull(900e3, 0.2), c) / modulus)


def slipping_joint(force):
    slips = expectation(lambda u: lognormal(0.45, 0.15).cdf(force / (500 + 40 * u)), 1)
    strength = lognormal(270, 0.12)
    failure = slips * strength.cdf(4 / 3 * force) + (1 - slips) * strength.cdf(force)
    return failure * gumbel(100, 22).pdf(force)


def test_quadrature_gives_the_reference_of_the_notch_without_its_noise():
    assert problems.get("noisy_notch").pf == pytest.approx(expectation(noisy_notch, 3), rel=1e-4)


def test_quadrature_gives_the_reference_of_the_slipping_joint():
    forces = np.linspace(50, 550, 51)
    pf = integrate.trapezoid([slipping_joint(force) for force in forces], forces)
    assert problems.get("slipping_joint").pf == pytest.approx(pf, rel=1e-4)
