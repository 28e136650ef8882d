"""Structures under a load with a heading.

Each reference is a quadrature over the heading and the load, given which the resistance has a
closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats

import torchrel as tr

RESISTANCE_COV, MODEL_COV = 0.1, 0.08


@dataclass(frozen=True)
class Directional:
    """g = 1 − m · demand(load, heading) / R, for a lognormal resistance R and model factor m.

    `demand` takes the heading in radians. It may give several values, along a last axis, which are
    then the margins of an array with one resistance.
    """

    heading: Any
    load: Any
    demand: Callable[[Any, Any], Any]
    resistance: float
    period: float = 360.0

    def inputs(self, periodic: bool) -> tr.Inputs:
        variables = {
            "R": tr.LogNormal(mean=self.resistance, cov=RESISTANCE_COV),
            "m": tr.LogNormal(mean=1, cov=MODEL_COV),
            "load": self.load,
            "heading": self.heading,
        }
        return tr.Inputs(variables, periodic={"heading": self.period} if periodic else None)

    def g(self, R: float, m: float, load: float, heading: float) -> Any:
        margins = 1 - m * self.demand(load, heading * 2 * math.pi / self.period) / R
        return {"leg": margins} if np.ndim(margins) else margins

    def pf(self, points: int = 1201) -> float:
        """By the trapezoidal rule in the normal scores of the load and the heading."""
        z = np.linspace(-8, 8, points)
        u = torch.tensor(np.stack([0 * z, 0 * z, z, z], 1))
        R, m, load, heading = self.inputs(False).to_physical(u).numpy().T
        demand = self.demand(load[:, None], heading * 2 * math.pi / self.period)
        demand = demand.reshape(points, points, -1).max(2).clip(min=1e-300)
        deviation = math.sqrt(math.log1p(RESISTANCE_COV**2) + math.log1p(MODEL_COV**2))
        weights = special.softmax(-(z**2) / 2)
        return float(weights @ special.ndtr(np.log(m[0] * demand / R[0]) / deviation) @ weights)


def _weak_at_seam(speed: Any, heading: Any) -> Any:
    """A dead load, and wind with a force coefficient that is largest at north."""
    return 0.8 + speed**2 / 625 * (1 + 0.35 * np.cos(heading) + 0.15 * np.cos(2 * heading))


def _two_weak(load: Any, heading: Any) -> Any:
    """Two narrow peaks, near north and south-south-west."""
    north, south = (np.exp(5 * (np.cos(heading - centre) - 1)) for centre in (-0.1, 3.6))
    return 0.4 + load * (0.6 + 0.5 * north + 0.46 * south)


def _legs(load: Any, heading: Any) -> Any:
    """The force in each of twelve guys round a mast, which differ in their lever arms."""
    bearings = np.arange(12) * math.pi / 6
    pull = np.cos(np.expand_dims(heading, -1) - bearings) * (1 + 0.12 * np.cos(bearings))
    return 0.3 + np.expand_dims(load, -1) * pull


def _worst_leg(load: Any, heading: Any) -> Any:
    """The most loaded of a tripod's legs, given as one number."""
    return _legs(load, heading)[..., ::4].max(-1)


def _rising(load: Any, heading: Any) -> Any:
    """A user's mistake: it grows with the heading, and jumps back at the seam."""
    return 0.4 + load * (0.7 + 0.07 * heading + 0.1 * np.sin(heading))


UNIFORM, GUST = tr.Uniform(lower=0, upper=360), tr.Gumbel(mean=1, cov=0.2)
PROBLEMS = {
    "weak at the seam": Directional(UNIFORM, tr.Gumbel(mean=25, cov=0.12), _weak_at_seam, 4.8),
    "two weak directions": Directional(UNIFORM, GUST, _two_weak, 2.8),
    "tripod in a wind rose": Directional(
        stats.vonmises(1, loc=2.8), GUST, _worst_leg, 2.7, math.tau
    ),
    "twelve guys": Directional(UNIFORM, GUST, _legs, 3.0),
    "not periodic": Directional(UNIFORM, GUST, _rising, 2.9),
}
