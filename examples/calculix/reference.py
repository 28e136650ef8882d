"""The footbridge's failure probability without CalculiX or torchrel."""

import numpy as np
from scipy import stats

SPAN, ALLOWED_SAG = 8.0, 0.032


def sag(E, depth, density, crowd, axle):
    """Midspan deflection of a Timoshenko beam 1 m wide, with Poisson's ratio 0."""
    line_load = crowd + 9.81 * density * depth
    bending = (5 * line_load * SPAN**4 / 384 + axle * SPAN**3 / 48) / (E * depth**3 / 12)
    shear = (line_load * SPAN**2 / 8 + axle * SPAN / 4) / (5 / 6 * E / 2 * depth)
    return bending + shear


def lognormal(mean, cov):
    return stats.lognorm(s=np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def failure_probability(nodes=32):
    """Sag is proportional to 1/E, so Pf is E's distribution function averaged over the rest."""
    gumbel_scale = 7.5e3 * np.sqrt(6) / np.pi
    others = [
        lognormal(0.255, 0.03),
        stats.uniform(2300, 300),
        stats.gamma(4, scale=500),
        stats.gumbel_r(25e3 - np.euler_gamma * gumbel_scale, gumbel_scale),
    ]
    u, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights /= weights.sum()
    tail = stats.norm.sf(abs(u))
    grid = np.ix_(*[np.where(u < 0, each.ppf(tail), each.isf(tail)) for each in others])
    conditional = lognormal(33e9, 0.10).cdf(sag(1.0, *grid) / ALLOWED_SAG)
    return float(conditional @ weights @ weights @ weights @ weights)


if __name__ == "__main__":
    print(f"Pf = {failure_probability():.4e}")
