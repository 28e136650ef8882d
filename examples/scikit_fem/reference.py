"""The hook's failure probability without finite elements or torchrel.

A curved bar in plane stress has exact solutions (Golovin's) for a force through its centre of
curvature and for a pure moment. Any load on its end is a sum of the two.
"""

import numpy as np
from scipy import stats

INNER_RADIUS, ALLOWED_OPENING, POISSON = 100.0, 2.0, 0.3


def force_stresses(r, a, b):
    """Radial and hoop stress in a bar from radius a to b, per unit of tension on the section."""
    scale = a**2 - b**2 + (a**2 + b**2) * np.log(b / a)
    cubic, inverse = (a * b) ** 2 / r**3, (a**2 + b**2) / r
    return (inverse - r - cubic) / scale, (inverse - 3 * r + cubic) / scale


def moment_stresses(r, a, b):
    """The same per unit of a moment that opens the bar."""
    scale = ((b**2 - a**2) ** 2 - (2 * a * b * np.log(b / a)) ** 2) / 4
    square, logs = (a * b / r) ** 2 * np.log(b / a), b**2 * np.log(r / b) + a**2 * np.log(a / r)
    return -(logs + square) / scale, -(logs - square + b**2 - a**2) / scale


def peak_stress(depth, width, force, angle):
    """The stress on the inner edge, at the section perpendicular to the force."""
    a, b = INNER_RADIUS, INNER_RADIUS + depth
    moment = np.sin(np.radians(angle)) * (a + b) / 2
    return force / width * (force_stresses(a, a, b)[1] + moment * moment_stresses(a, a, b)[1])


def opening(modulus, depth, width, force, angle):
    """The opening, by virtual work against a unit force along the mouth."""
    a, b = INNER_RADIUS, INNER_RADIUS + depth
    along, moment = np.cos(np.radians(angle)), np.sin(np.radians(angle)) * (a + b) / 2
    work = 0
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        r = a + depth * (1 + node) / 2
        (radial, hoop), bending = force_stresses(r, a, b), moment_stresses(r, a, b)
        strains = radial - POISSON * hoop, hoop - POISSON * radial
        # The force's normal stresses go round as sin θ; its shear is `radial` times cos θ.
        own = radial * strains[0] + hoop * strains[1] + 2 * (1 + POISSON) * radial**2
        mixed = bending[0] * strains[0] + bending[1] * strains[1]
        work = work + weight * depth / 2 * r * (np.pi / 2 * along * own + 2 * moment * mixed)
    return force * work / (modulus * width)


def lognormal(mean, cov):
    return stats.lognorm(s=np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def failure_probability(nodes=12):
    """Given the geometry and the load, yield and opening are independent events."""
    u, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights /= weights.sum()
    scale = 1200 * np.sqrt(6) / np.pi
    forces = np.linspace(4000, 34_000, 10 * nodes)
    density = stats.gumbel_r.pdf(forces, 8000 - np.euler_gamma * scale, scale)
    force, depth, width, angle = np.ix_(forces, 40 + 0.8 * u, 20 + 0.5 * u, 6 * u)
    holds = lognormal(400, 0.07).sf(peak_stress(depth, width, force, angle))
    stiff = lognormal(205e3, 0.05).sf(opening(1, depth, width, force, angle) / ALLOWED_OPENING)
    return float(
        np.trapezoid(density * ((1 - holds * stiff) @ weights @ weights @ weights), forces)
    )


if __name__ == "__main__":
    print(f"Pf = {failure_probability():.4e}")
