"""Sweeps over several parameters, and their true extremes. `unseen` must not be tuned on."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import optimize, special, stats
from torch import Tensor

import torchrel as tr
from benchmarks.questions import truth
from benchmarks.questions.cases import Family, Model, inputs_at
from torchrel import Gumbel, Inputs, LogNormal, Normal
from torchrel.problems import Problem


@dataclass(frozen=True)
class SurfaceCase:
    """Pf over a box of parameters. `calls` is the target for the median."""

    name: str
    model: Model
    inputs: Family
    ranges: dict[str, tuple[float, float]]
    system: str | None = None
    calls: int | None = None

    def values(self, position: Any) -> dict[str, float]:
        """The parameters at a point of the unit cube."""
        pairs = zip(self.ranges.items(), position, strict=True)
        return {name: float(f"{np.interp(at, (0, 1), ends):.5g}") for (name, ends), at in pairs}

    def at(self, values: dict[str, float]) -> Problem:
        return Problem(self.name, self.model, inputs_at(self.inputs, values), math.nan, self.system)

    def solve(self, model: Model, **options: Any) -> "tr.Surface":
        return tr.sweep(model, self.inputs, self.ranges, system=self.system, **options)


def extreme(case: SurfaceCase, sign: int) -> dict[str, float]:
    """The parameters with the least Pf of the true g, or with a `sign` of −1 the largest.

    The corners and 64 points inside are screened on one wide sample. The best two are refined by
    Powell's method on that sample, and the better again with a sample around its own failures.
    """
    rng, count = np.random.default_rng(0), len(case.ranges)
    dim = case.at(case.values([0.5] * count)).inputs.dim
    u = 2 * special.ndtri(stats.qmc.Sobol(dim, bits=52, seed=rng).random_base2(14))
    wide = truth.Sample(u, 2**dim * np.exp(-3 / 8 * (u**2).sum(1)) / len(u))

    def height(position: Any, *samples: truth.Sample) -> float:
        problem = case.at(case.values(position))
        return sign * math.log(max(1e-30, *(sample.pf(problem) for sample in samples)))

    def refined(start: Any, *samples: truth.Sample) -> Any:
        options = {"xtol": 0.01, "maxiter": 3}
        found = optimize.minimize(
            height, start, samples, "Powell", bounds=[(0, 1)] * count, options=options
        ).x
        # Powell's method only comes near a bound.
        found = np.where(np.abs(found - found.round()) < 0.02, found.round(), found)
        return min([found, start], key=lambda at: height(at, *samples))

    screened = [*product((0, 1), repeat=count), *stats.qmc.Sobol(count, seed=rng).random(64)]
    starts = sorted(screened, key=lambda at: height(at, wide))[:2]
    best = min((refined(start, wide) for start in starts), key=lambda at: height(at, wide))
    return case.values(refined(best, truth.sampler(case.at(case.values(best)), rng)(16)))


def fit(x: Tensor) -> Tensor:
    """A press fit, in µm and MPa: the hub slips if it is too loose, and cracks if too tight."""
    overlap, friction, torque, strength = x.unbind(-1)
    pressure = 1.6 * overlap
    return torch.stack([friction * pressure * 30 - torque, strength - 2.7 * pressure], -1)


def fit_inputs(overlap: float, tolerance: float, friction: float, torque: float) -> Inputs:
    return Inputs(
        {
            "delta": Normal(mean=overlap, std=tolerance),
            "mu": LogNormal(mean=friction, cov=0.12),
            "T": Gumbel(mean=torque, cov=0.15),
            "fy": LogNormal(mean=420, cov=0.07),
        }
    )


def tuned() -> list[SurfaceCase]:
    return [
        SurfaceCase(
            "pbox",
            lambda x: 7 - x[:, 0] ** 2 - x[:, 1],
            lambda a, b: Inputs({"x1": Normal(mean=a, std=1), "x2": Normal(mean=b, std=2)}),
            {"a": (-1, 2), "b": (-2, 1)},
            calls=35,
        ),
        SurfaceCase(
            "press_fit",
            fit,
            fit_inputs,
            {
                "overlap": (50, 80),
                "tolerance": (3, 6),
                "friction": (0.12, 0.15),
                "torque": (160, 200),
            },
            system="series",
        ),
    ]


def flooded_wall(x: Tensor) -> Tensor:
    """The bending of a masonry wall in kNm/m, under still water and its drag."""
    resistance, drag, model, depth, speed = x.unbind(-1)
    return resistance - model * (9.81 * depth**3 / 6 + drag * speed**2 * depth**2 / 4)


def footbridge(x: Tensor) -> Tensor:
    """The comfort limit less the acceleration in m/s², when walkers pace near the resonance."""
    pace, frequency, damping, force = x.unbind(-1)
    ratio = pace / frequency
    return 0.65 - force / 17 * ratio**2 / torch.hypot(1 - ratio**2, 2 * damping * ratio)


def footbridge_inputs(**values: float) -> Inputs:
    return Inputs(
        {
            "fp": Normal(mean=2.0, std=values["pace_std"]),
            "fn": LogNormal(mean=values["f"], cov=0.03),
            "xi": LogNormal(mean=values["zeta"], cov=values["zeta_cov"]),
            "P": LogNormal(mean=values["F"], cov=values["F_cov"]),
        }
    )


def unseen() -> list[SurfaceCase]:
    wall = {
        "R": tr.Weibull(mean=14, cov=0.14),
        "Cd": LogNormal(mean=1.3, cov=0.2),
        "theta": LogNormal(mean=1, cov=0.1),
    }
    bridge = {"f": (1.85, 2.2), "zeta": (0.12, 0.14), "zeta_cov": (0.12, 0.18), "F": (1.4, 1.6)}
    bridge |= {"F_cov": (0.16, 0.22), "pace_std": (0.1, 0.16)}
    return [
        SurfaceCase(
            "flooded_wall", flooded_wall, Inputs(wall), {"depth": (1, 1.7), "speed": (0, 3)}
        ),
        SurfaceCase("footbridge", footbridge, footbridge_inputs, bridge),
    ]
