"""Questions that are kept out of tuning, and first run when it is over."""

import math

import torch
from torch import Tensor

from benchmarks.questions.cases import CurveCase, DesignCase, SweepCase, TailCase
from torchrel import Beta, Gamma, Gumbel, Inputs, LogNormal, Normal, Uniform, Weibull
from torchrel.problems import Problem


def footing(x: Tensor) -> Tensor:
    """The bearing capacity of a strip 2 m wide and 1 m deep, less its load, in kN/m."""
    cohesion, degrees, weight, dead, live = x.unbind(-1)
    phi = degrees.deg2rad()
    nq = (math.pi * phi.tan()).exp() * (math.pi / 4 + phi / 2).tan() ** 2
    pressure = cohesion * (nq - 1) / phi.tan() + weight * (nq + 2 * (nq - 1) * phi.tan())
    return 2 * pressure - dead - live


def concrete_beam(x: Tensor) -> Tensor:
    """The lesser reserve of a 6 m beam: in bending, in kNm, or in shear at a point load, in kN."""
    steel, concrete, depth, bending_model, shear_model, spread, point = x.unbind(-1)
    tension = 1500 * steel
    moment = tension * (depth - tension / (1.7 * concrete * 300)) / 1e6
    shear = (0.17 * concrete.sqrt() * 300 + 0.35 * steel) * depth / 1e3
    return torch.minimum(
        bending_model * moment - 4.5 * spread - 0.3 * point,
        shear_model * shear - 3 * spread - 0.9 * point,
    )


def verdicts() -> list[Problem]:
    soil = {
        "c": LogNormal(mean=10, cov=0.3),
        "phi": Beta(mean=30, std=2.5, lower=15, upper=45),
        "gamma": Normal(mean=18, std=1),
        "G": Normal(mean=450, cov=0.1),
        "Q": Gumbel(mean=180, cov=0.3),
    }
    beam = {
        "fy": LogNormal(mean=550, cov=0.055),
        "fc": LogNormal(mean=36, cov=0.15),
        "d": Normal(mean=500, std=10),
        "theta_m": LogNormal(mean=1.03, cov=0.07),
        "theta_v": LogNormal(mean=1.4, cov=0.17),
        "q": Gumbel(mean=40, cov=0.14),
        "P": Gumbel(mean=45, cov=0.3),
    }
    return [
        Problem("footing", footing, Inputs(soil, {("c", "phi"): -0.4}), math.nan),
        Problem("concrete_beam", concrete_beam, Inputs(beam), math.nan),
    ]


def flood_level(x: Tensor) -> Tensor:
    """A river's level by Manning and Strickler. Above 4 m it spills onto a flood plain."""
    discharge, roughness, bed, fall = x.unbind(-1)
    depth = (discharge / (roughness * 300 * (fall / 5000).sqrt())) ** 0.6
    return bed + depth - 0.4 * torch.nn.functional.softplus(depth - 4, beta=3)


def strut_capacity(x: Tensor) -> Tensor:
    """Perry and Robertson's load on a bowed tube of radius 80 mm, in kN."""
    strength, modulus, wall, bow, length = x.unbind(-1)
    euler = math.pi**2 * modulus * 80**2 / 2 / length**2
    half = (strength + (1 + bow.abs() / 40) * euler) / 2
    return (half - (half**2 - strength * euler).sqrt()) * 2 * math.pi * 80 * wall / 1e3


def pole(x: Tensor) -> Tensor:
    """A timber pole's moment capacity less that of wind on it and on its iced wires, in kNm."""
    speed, drag, strength, diameter, ice = x.unbind(-1)
    area_moment = 60 * diameter + 3 * 60 * 11 * (0.015 + 2 * ice)
    return strength * 1e3 * math.pi / 32 * diameter**3 - 0.6e-3 * speed**2 * drag * area_moment


def pole_inputs(wind: float) -> Inputs:
    return Inputs(
        {
            "V": Gumbel(mean=wind, cov=0.1),
            "Cd": LogNormal(mean=1.1, cov=0.12),
            "f": LogNormal(mean=52, cov=0.17),
            "D": Normal(mean=0.32, cov=0.04),
            "ice": Gamma(mean=0.003, cov=0.6),
        }
    )


def chloride(x: Tensor) -> Tensor:
    """The critical content less that which has diffused to the bars in 50 years."""
    cover, diffusivity, surface, critical = x.unbind(-1)
    return critical - surface * torch.erfc(cover / (2 * (50 * diffusivity).sqrt()))


def chloride_inputs(tolerance: float) -> Inputs:
    return Inputs(
        {
            "cover": LogNormal(mean=60, std=tolerance),
            "D": LogNormal(mean=7, cov=0.3),
            "Cs": LogNormal(mean=2.5, cov=0.3),
            "Ccr": Beta(mean=0.6, std=0.15, lower=0.2, upper=2),
        }
    )


def curves() -> list[CurveCase]:
    river = {
        "Q": Gamma(mean=1300, cov=0.5),
        "Ks": LogNormal(mean=30, cov=0.2),
        "bed": Normal(mean=50, std=0.3),
        "fall": Uniform(lower=4, upper=6),
    }
    tube = {
        "fy": LogNormal(mean=390, cov=0.07),
        "E": Normal(mean=2.1e5, cov=0.03),
        "t": Normal(mean=6, cov=0.04),
        "e0": Normal(mean=0.5, std=3),
        "L": LogNormal(mean=4000, cov=0.06),
    }
    return [
        TailCase("flood_level", flood_level, Inputs(river), (1e-1, 1e-5)),
        TailCase("strut_capacity", strut_capacity, Inputs(tube), (1e-2, 1e-5), side="lower"),
        SweepCase("pole_fragility", pole, pole_inputs, "wind", (28, 100)),
        SweepCase("cover_tolerance", chloride, chloride_inputs, "tolerance", (3, 14)),
    ]


def plate_girder(x: Tensor) -> Tensor:
    """Bending, the web's buckling in shear, and the deflection of a welded girder of 18 m."""
    strength, modulus, dead, live, height, web, width, flange = x.unbind(-1)
    inertia = web * height**3 / 12 + width * flange * (height + flange) ** 2 / 2
    load, span = dead + live, 18e3
    stress = load * span**2 / 8 * (height / 2 + flange) / inertia
    buckling = 4.83 * modulus * (web / height) ** 2
    shear_strength = (buckling**-2 + 3 / strength**2) ** -0.5
    shear = load * span / 2 / (height * web)
    deflection = 5 * live * span**4 / (384 * modulus * inertia)
    return 1 - torch.stack([stress / strength, shear / shear_strength, deflection / 60], -1)


def coil_spring(x: Tensor) -> Tensor:
    """Shear with Wahl's factor, the travel under the working load, and surge, in N and mm."""
    strength, modulus, peak, working, wire, coil, turns = x.unbind(-1)
    index = coil / wire
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stress = wahl * 8 * peak * coil / (math.pi * wire**3)
    travel = 8 * working * coil**3 * turns / (modulus * wire**4)
    surge = wire / (2 * math.pi * turns * coil**2) * (modulus / (2 * 7.85e-9)).sqrt()
    return torch.stack([strength * (wire / 10) ** -0.15 - stress, travel - 40, surge - 45], -1)


def designs() -> list[DesignCase]:
    steel = {
        "fy": LogNormal(mean=390, cov=0.07),
        "E": LogNormal(mean=2.1e5, cov=0.03),
        "g": Normal(mean=25, cov=0.08),
        "q": Gumbel(mean=20, cov=0.25),
    }
    spring = {
        "strength": Weibull(mean=900, cov=0.06),
        "G": Normal(mean=8e4, cov=0.03),
        "peak": Gumbel(mean=2200, cov=0.1),
        "working": LogNormal(mean=1500, cov=0.06),
    }
    return [
        DesignCase(
            "plate_girder",
            plate_girder,
            Inputs(steel),
            {"hw": (700, 1600), "tw": (6, 16), "bf": (200, 500), "tf": (12, 40)},
            cost=lambda hw, tw, bf, tf: hw * tw + 2 * bf * tf,
            beta=3.8,
            constraints=lambda hw, tw, bf, tf: [20 - bf / tf, bf / hw - 0.25],
        ),
        DesignCase(
            "coil_spring",
            coil_spring,
            Inputs(spring),
            {"wire": (9, 16), "coil": (55, 120), "turns": (5, 16)},
            # Two more turns close the ends.
            cost=lambda wire, coil, turns: wire**2 * coil * (turns + 2),
            beta=3.1,
            constraints=lambda wire, coil, turns: coil / wire - 5,
        ),
    ]
