"""References against quadrature in SciPy, which uses neither the problem's g nor its inputs.

Each integrand is the failure probability given all inputs but one, as a function of
independent standard normals.
"""

import numpy as np
import pytest
from scipy import special, stats

from tests.problems.oracles import (
    expectation,
    gamma,
    gumbel,
    log_moments,
    lognormal,
    quantile,
    weibull,
)
from torchrel import problems

Phi = special.ndtr


def correlate(a, b, rho):
    return rho * a + np.sqrt(1 - rho**2) * b


def four_branch(across, k, reserve=0):
    outside = np.sqrt(2) * abs(across) >= k / np.sqrt(2) + reserve
    return np.where(outside, 1, 2 * Phi(-3 - reserve - 0.2 * across**2))


def resonance():
    low, high = np.sqrt(np.sort(np.roots([1, 0.24**2 - 2, 1 - 2.2**-2])))
    return lognormal(0.7, 0.2).cdf(high) - lognormal(0.7, 0.2).cdf(low)


def three_lobes():
    angle = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    radius = np.linspace(0, 9, 18_000)[:, None]
    cubic, linear = 0.004 * np.cos(3 * angle), 0.015 * np.sin(angle)
    fails = radius**2 / 25 + cubic * radius**3 + linear * radius >= 1
    return (fails * stats.rayleigh.pdf(radius)).mean() * 9


def correlated_girder(a, b):
    (m1, s1), (m2, s2) = log_moments(380e6, 0.07), log_moments(1.5e-3, 0.04)
    (m3, s3), (m4, s4) = log_moments(120e3, 0.25), log_moments(60e3, 0.4)
    rho = np.log1p(0.5 * 0.25 * 0.4) / (s3 * s4)
    load = np.exp(m3 + s3 * a) + np.exp(m4 + s4 * correlate(a, b, rho))
    spread = np.sqrt(s1**2 + s2**2 + 2 * np.log1p(-0.3 * 0.07 * 0.04))
    return Phi((np.log(load) - m1 - m2) / spread)


def corroded_pipe(a, b, c):
    size = 0.3 * 0.7 / 0.12**2 - 1
    depth = quantile(stats.beta(0.3 * size, 0.7 * size), b)
    bulging = np.hypot(1, quantile(stats.expon(scale=80), c) / 90)
    burst = 0.036 * quantile(weibull(450, 0.08), a) * (1 - depth) / (1 - depth / bulging)
    return gamma(7, 0.15).sf(burst)


def weld_fatigue(a, b):
    (m1, s1), (m2, s2), (m3, s3) = (
        log_moments(1, 0.3),
        log_moments(2e12, 0.4),
        log_moments(1.2, 0.08),
    )
    demand = np.log(quantile(gamma(2e6, 0.2), a) * quantile(weibull(22, 0.15), b) ** 3)
    return Phi((demand - m1 - m2 + 3 * m3) / np.sqrt(s1**2 + s2**2 + 9 * s3**2))


def levee(u):
    flow = np.interp(u, np.linspace(-8, 8, 4001), quantile(gamma(3, 0.5), np.linspace(-8, 8, 4001)))
    return 0.8 * flow ** (2 / 3) + 0.4 * np.sin(2.2 * flow) >= 2.1


def two_valleys():
    # One less the chance that both modes hold, which are correlated by -0.6 given the third input.
    def given(u3):
        first, second = 4 + 0.15 * u3**2, 4.2 - 0.05 * u3**2
        both = stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]]).cdf([-first, -second])
        return Phi(-first) + Phi(-second) - both

    nodes, weights = special.roots_hermitenorm(40)
    return weights @ [given(node) for node in nodes] / np.sqrt(2 * np.pi)


def sliding_wall(a, b, c):
    location, spread = log_moments(20, 0.3)
    angle = 30 + 3 * correlate(a, b, -0.5 * 0.3 / spread)
    resistance = 3 * np.exp(location + spread * a) + (180 + 60 * Phi(c)) * np.tan(np.radians(angle))
    return gumbel(105, 20).sf(resistance)


def leading_load(a, b):
    first, second = quantile(gumbel(50, 10), a), quantile(gumbel(50, 10), b)
    return lognormal(240, 0.1).cdf(0.8 * (first + second) + 0.2 * abs(first - second))


def tainted_well(a, b, c):
    velocity, decay = quantile(lognormal(25, 0.3), a), quantile(gamma(1.5, 0.15), b)
    dispersivity = 5 + 20 * Phi(c)
    # The decaying root of the steady transport equation.
    rate = 2 * decay / (velocity + np.sqrt(velocity**2 + 4 * decay * dispersivity * velocity))
    return gumbel(100, 40).sf(12 * np.exp(300 * rate))


def mooring(a, b, c):
    (m1, s1), (m2, s2) = log_moments(900, 0.12), log_moments(1000, 0.15)
    rho = np.log1p(0.6 * 0.12 * 0.15) / (s1 * s2)
    port, starboard = np.exp(m1 + s1 * a), np.exp(m2 + s2 * correlate(a, b, rho))
    heading = np.radians(5 + 20 * c)
    usage = np.maximum(np.cos(heading + 0.9) / port, np.cos(heading - 0.9) / starboard)
    return weibull(18, 0.3).sf((0.7 * usage.clip(1e-9)) ** -0.5)


def rastrigin():
    axis = np.linspace(-7, 7, 400_000)
    term = axis**2 - 5 * np.cos(2 * np.pi * axis)
    order = np.argsort(term)
    term, weights = term[order], stats.norm.pdf(axis[order]) * (axis[1] - axis[0])
    return weights @ (1 - np.interp(10 - term, term, weights.cumsum()))


def lognormal_sum(n):
    step, size = 0.002, 2**17
    mass = lognormal(1, 0.2).pdf(step * np.arange(size)) * step
    total = np.fft.irfft(np.fft.rfft(mass) ** n)
    return 1 - np.interp(n + 0.6 * np.sqrt(n), step * (np.arange(size) + 0.5), total.cumsum())


def oscillator(force_mean, force_std):
    def integrand(a, b, c):
        stiffness = 1.1 + np.hypot(0.1, 0.01) * a
        gain = abs(2 / stiffness * np.sin(np.sqrt(stiffness / (1 + 0.05 * b)) * (1 + 0.2 * c) / 2))
        return Phi((gain * force_mean - 1.5) / np.hypot(gain * force_std, 0.15))

    return expectation(integrand, 3)


def truss():
    # Seven dimensions call for quasi-random nodes, shifted towards heavy loads.
    shift = np.array([-0.3, 0.2, 0.5, 0.9, 0.9, 0.5, 0.2])
    u = stats.qmc.MultivariateNormalQMC(shift, rng=0).random(2**16)
    (m1, s1), (m2, s2) = log_moments(2.1e11, 0.1), log_moments(1e-3, 0.1)
    spread, loads = np.hypot(s1, s2), quantile(gumbel(5e4, 7.5e3), u[:, 1:])
    diagonals = loads @ [2, 6, 10, 10, 6, 2] * np.sqrt(2) / np.exp(m1 + m2 + spread * u[:, 0])
    needed = loads @ [36, 100, 140, 140, 100, 36] / (0.12 - diagonals)
    fails = Phi((np.log(needed / 2) - m1 - m2) / spread)
    return np.mean(fails * np.exp(shift @ shift / 2 - u @ shift))


def over(dim, integrand):
    return lambda: expectation(integrand, dim)


QUADRATURE = {
    "rastrigin": rastrigin,
    "rastrigin_rotated": rastrigin,
    "four_branch_6": over(1, lambda v: four_branch(v, 6)),
    "four_branch_7": over(1, lambda v: four_branch(v, 7)),
    "four_branch_rare": over(1, lambda v: four_branch(v, 6, reserve=4)),
    "oscillator": lambda: oscillator(1, 0.2),
    "oscillator_rare": lambda: oscillator(0.6, 0.1),
    "oscillator_very_rare": lambda: oscillator(0.45, 0.075),
    "truss": truss,
    "lognormal_sum_40": lambda: lognormal_sum(40),
    "lognormal_sum_100": lambda: lognormal_sum(100),
    "curved_50": over(1, lambda v: Phi(-3.5 - 0.5 * v**2)),
    "steep": over(1, lambda v: Phi(-3 - 0.2 * v**2)),
    "hidden_mode": lambda: 1 - Phi(3.6) * Phi(3.3),
    "corner": over(1, lambda v: (Phi(-2.5 - 0.1 * v**2) - Phi((1.4 - v) / 0.3)).clip(0)),
    "jump": over(1, lambda v: np.where(v <= 2.8, Phi(-4 - 0.5 * v), 1)),
    "resonance": resonance,
    "three_lobes": three_lobes,
    "correlated_girder": over(2, correlated_girder),
    "corroded_pipe": over(3, corroded_pipe),
    "rotated_saddle_8": over(2, lambda a, b: Phi(-5.9 - 0.08 * a**2 + 0.04 * b**2)),
    "idle_kink_20": over(2, lambda a, b: Phi(-4.4 + 0.5 * abs(a) - 0.4 * b.clip(0))),
    "weld_fatigue": over(2, weld_fatigue),
    "levee": over(1, levee),
    "two_valleys": two_valleys,
    "sliding_wall": over(3, sliding_wall),
    "rotated_wave_10": over(2, lambda a, b: Phi(-3.3 - 0.5 * np.sin(a) - 0.1 * b**2)),
    "leading_load_15": over(2, leading_load),
    "tainted_well": over(3, tainted_well),
    "mooring": over(3, mooring),
}


@pytest.mark.parametrize("name", problems.names())
def test_the_reference_agrees_with_quadrature(name):
    assert problems.get(name).pf == pytest.approx(QUADRATURE[name](), rel=2e-3, abs=0)
