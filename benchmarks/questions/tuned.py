"""The curves and designs that the method may be tuned on."""

import math

import torch
from scipy import stats
from torch import Tensor

from benchmarks.questions.cases import CurveCase, DesignCase, SweepCase, TailCase
from torchrel import Gumbel, Inputs, LogNormal, Normal, Weibull, problems


def run_up(x: Tensor) -> Tensor:
    """A dike's crest less the water level h and the run-up of waves."""
    period, height, crest, level = x.unbind(-1)
    return crest - level - height / 3 / (2 * math.pi * height / (9.81 * period**2)).sqrt()


def pulse_inputs(force: float) -> Inputs:
    """Those of `oscillator`, with the force's mean as the parameter."""
    others = dict(problems.get("oscillator").inputs.variables)
    return Inputs(others | {"F": Normal(mean=force, cov=0.2)})


def tie(x: Tensor) -> Tensor:
    strength, diameter, load = x.unbind(-1)
    return strength * math.pi / 4 * diameter**2 / 1000 - load


def tie_inputs(scatter: float) -> Inputs:
    return Inputs(
        {
            "fy": LogNormal(mean=400, std=scatter),
            "d": Normal(mean=30, std=0.6),
            "S": Gumbel(mean=120, std=15),
        }
    )


def curves() -> list[CurveCase]:
    truss, branches, pulse = map(problems.get, ("truss", "four_branch_6", "oscillator"))
    waves = {
        "Tp": LogNormal(mean=6, cov=1 / 3),
        "Hs": LogNormal(mean=3, cov=1 / 3),
        "hc": LogNormal(mean=10, cov=0.005),
    }
    return [
        TailCase("truss_tail", lambda x: 0.12 - truss.g(x), truss.inputs, (1e-2, 1e-6), calls=100),
        TailCase("four_branch_tail", branches.g, branches.inputs, (1e-2, 1e-5), side="lower"),
        SweepCase("run_up", run_up, Inputs(waves), "h", (-2, 4), calls=40),
        SweepCase("pulse_fragility", pulse.g, pulse_inputs, "force", (0.7, 3.5)),
        SweepCase("tie_scatter", tie, tie_inputs, "scatter", (10, 80)),
    ]


def youn_choi(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return torch.stack([a**2 * b / 20, second, 80 / (a**2 + 8 * b + 5)], -1) - 1


def youn_choi_inputs(d1: float, d2: float) -> Inputs:
    return Inputs({"X1": Normal(mean=d1, std=0.3), "X2": Normal(mean=d2, std=0.3)})


def column(x: Tensor) -> Tensor:
    k, modulus, length, b, h = x.unbind(-1)
    return k * math.pi**2 * modulus * b * h**3 / (12 * length**2) - 1.4622e6


def short_column(x: Tensor) -> Tensor:
    force, moment, strength, b, h = x.unbind(-1)
    return 1 - 4 * moment / (b * h**2 * strength) - (force / (b * h * strength)) ** 2


def cantilever(x: Tensor) -> Tensor:
    """The stress and the tip's displacement of a beam 100 long, under two loads at its tip."""
    across, down, strength, modulus, w, t = x.unbind(-1)
    stress = 600 * (down / (w * t**2) + across / (w**2 * t))
    displacement = 4e6 / (modulus * w * t) * torch.hypot(down / t**2, across / w**2)
    return torch.stack([1 - stress / strength, 1 - displacement / 2.2535], -1)


def portal(x: Tensor) -> Tensor:
    """The beam, sway and combined mechanisms of a frame 5 m high and 10 m wide."""
    left, right, beam, wind, weight = x.unbind(-1)
    return torch.stack(
        [
            left + right + 2 * beam - 5 * weight,
            2 * (left + right) - 5 * wind,
            left + 2 * right + 2 * beam - 5 * (wind + weight),
        ],
        -1,
    )


def portal_inputs(left: float, right: float, beam: float) -> Inputs:
    means = {"M_left": left, "M_right": right, "M_beam": beam}
    moments = {name: LogNormal(mean=mean, cov=0.1) for name, mean in means.items()}
    return Inputs(moments | {"H": Gumbel(mean=50, cov=0.25), "V": Normal(mean=70, cov=0.15)})


def gravity_wall(x: Tensor) -> Tensor:
    """Sliding and overturning of a wall 5 m high, with a vertical back, under a surcharge."""
    degrees, soil, friction, surcharge, base, top = x.unbind(-1)
    active = (math.pi / 4 - degrees.deg2rad() / 2).tan() ** 2
    earth, traffic = active * soil * 12.5, active * surcharge * 5
    block, wedge = 24 * 5 * top, 24 * 2.5 * (base - top)
    righting = block * (base - top / 2) + wedge * 2 / 3 * (base - top)
    sliding = friction * (block + wedge) - earth - traffic
    return torch.stack([sliding, righting - earth * 5 / 3 - traffic * 2.5], -1)


def designs() -> list[DesignCase]:
    timber = {
        "k": LogNormal(mean=0.6, cov=0.1),
        "E": LogNormal(mean=1e4, cov=0.05),
        "L": LogNormal(mean=3000, cov=0.01),
    }
    section = {
        "P": Normal(mean=500, std=100),
        "M": Normal(mean=2000, std=400),
        "Y": LogNormal(mean=5, cov=0.1),
    }
    beam = {
        "X": Normal(mean=500, std=100),
        "Y": Normal(mean=1000, std=100),
        "R": Normal(mean=4e4, std=2e3),
        "E": Normal(mean=2.9e7, std=1.45e6),
    }
    backfill = {
        "phi": LogNormal(mean=33, cov=0.08),
        "gamma": Normal(mean=19, std=1),
        "mu": Weibull(mean=0.7, cov=0.08),
        "q": Gumbel(mean=10, cov=0.35),
    }
    return [
        DesignCase(
            "youn_choi",
            youn_choi,
            youn_choi_inputs,
            {"d1": (0, 10), "d2": (0, 10)},
            cost=lambda d1, d2: d1 + d2,
            beta=3.0,
            calls=30,
        ),
        DesignCase(
            "column",
            column,
            Inputs(timber),
            {"b": (150, 350), "h": (150, 350)},
            cost=lambda b, h: b * h,
            beta=float(stats.norm.isf(0.05)),
            constraints=lambda b, h: b - h,
            calls=30,
        ),
        DesignCase(
            "short_column",
            short_column,
            Inputs(section, {("P", "M"): 0.5}),
            {"b": (5, 15), "h": (15, 25)},
            cost=lambda b, h: b * h,
            beta=2.5,
            calls=40,
        ),
        DesignCase(
            "cantilever",
            cantilever,
            Inputs(beam),
            {"w": (1.5, 5), "t": (1.5, 5)},
            cost=lambda w, t: w * t,
            beta=3.0,
        ),
        DesignCase(
            "portal",
            portal,
            portal_inputs,
            dict.fromkeys(("left", "right", "beam"), (80, 400)),
            cost=lambda left, right, beam: 5 * (left**1.5 + right**1.5) + 10 * beam**1.5,
            beta=3.3,
            system="series",
        ),
        DesignCase(
            "gravity_wall",
            gravity_wall,
            Inputs(backfill),
            {"base": (1.5, 4.5), "top": (0.4, 2.5)},
            # Concrete, and the excavation for the base.
            cost=lambda base, top: 2.5 * (base + top) + 0.4 * base**2,
            beta=3.3,
            constraints=lambda base, top: 0.8 * base - top,
            system="series",
        ),
    ]
