"""Small structural models that give what a finite element run gives, at no cost."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs import Gamma, Gumbel, Inputs, LogNormal, Normal, Weibull
from torchrel.problems import _standard
from torchrel.problems._fields import exponential_field, field_inputs, midpoints
from torchrel.problems._output import printed

CHORDS, DIAGONALS = 11, 12
# A thin tube's second moment of area over its area squared, at a diameter of 48 walls.
TUBE = 1.9


def span_moments(sections: np.ndarray, loads: np.ndarray, span: float) -> np.ndarray:
    """`loads × sections` moments in a simply supported span, for a unit force at each position."""
    return np.minimum.outer(loads, sections) * (1 - np.maximum.outer(loads, sections) / span)


def truss_forces(loads: Tensor) -> Tensor:
    """The tension in the chords of `truss` and then in its diagonals, each from left to right."""
    moments = span_moments(np.arange(0.0, 25, 2), np.arange(2.0, 24, 4), span=24)
    # Method of sections: a chord takes the moment about the node opposite, a diagonal the shear.
    chords = moments[:, 1:-1] / 2 * (-1) ** np.arange(CHORDS)
    diagonals = -np.diff(moments) / math.sqrt(2) * (-1) ** np.arange(DIAGONALS)
    return loads @ loads.new_tensor(np.hstack([chords, diagonals]))


def truss_checks(x: Tensor) -> Tensor:
    """1 − utilisation: 23 bars in yield, the same in buckling, and the deflection."""
    kind = [0] * CHORDS + [1] * DIAGONALS
    modulus, area, strength = (x[..., pair][..., kind] for pair in ([0, 2], [1, 3], [10, 11]))
    length = x.new_tensor([4, math.sqrt(8)])[kind]
    force = truss_forces(x[..., 4:10])
    euler_load = math.pi**2 * modulus * TUBE * area**2 / length**2
    deflection = _standard.truss(x[..., :10])[..., None] / 0.12
    return torch.cat([1 - force.abs() / (area * strength), 1 + force / euler_load, deflection], -1)


def truss_envelope(x: Tensor) -> Tensor:
    return truss_checks(x).amin(-1)


def truss_inputs() -> Inputs:
    strengths = {"fy1": LogNormal(mean=365e6, cov=0.07), "fy2": LogNormal(mean=345e6, cov=0.07)}
    return Inputs(_standard.truss_variables() | strengths)


def time_history(u: Tensor) -> Tensor:
    """A limit less and plus the displacement of a Duffing oscillator, at 500 instants in 5 s.

    ẍ + 2ζωẋ + ω² (x + 0.1 x³) = ω² f(t) from rest, with ω = 2π and ζ = 0.1. The load is six
    harmonics with random cosine and sine terms, under an envelope that rises and dies away.
    """
    step, omega, zeta = 0.01, 2 * math.pi, 0.1
    time = step * np.arange(500)[:, None]
    phase = time * omega * np.linspace(0.4, 1.4, 6)
    terms = 0.1 * np.sin(math.pi * time / 5) ** 2 * np.hstack([np.cos(phase), np.sin(phase)])
    damping, stiffness = zeta * omega * step, (omega * step) ** 2
    before = now = torch.zeros_like(u[..., 0])
    history = []
    for load in u.new_tensor(terms) @ u.T:  # Central differences.
        pull = stiffness * (load - now - 0.1 * now**3)
        before, now = now, (2 * now - (1 - damping) * before + pull) / (1 + damping)
        history.append(now)
    displacement = torch.stack(history).T
    return torch.cat([1.8 - displacement, 1.8 + displacement], -1)


def mechanisms(x: Tensor) -> Tensor:
    """The least reserve of work in five mechanisms of a frame of two 4 m storeys, 8 m wide."""
    lower, upper, floor, roof, floor_wind, roof_wind, floor_load, roof_load = x.unbind(-1)
    lower_sway = 4 * lower - 4 * (floor_wind + roof_wind)
    upper_sway = 4 * upper - 4 * roof_wind
    floor_beam = 4 * floor - 4 * floor_load
    roof_beam = 2 * roof + 2 * upper - 4 * roof_load
    combined = 2 * lower - 4 * floor_wind - 8 * roof_wind + floor_beam + roof_beam
    return torch.stack([lower_sway, upper_sway, floor_beam, roof_beam, combined]).amin(0)


def frame_inputs() -> Inputs:
    moments = {"lower_columns": 165, "upper_columns": 100, "floor_beam": 200, "roof_beam": 140}
    return Inputs(
        {name: LogNormal(mean=mean, cov=0.1) for name, mean in moments.items()}
        | {
            "floor_wind": LogNormal(mean=40, cov=0.3),
            "roof_wind": LogNormal(mean=35, cov=0.3),
            "floor_load": LogNormal(mean=95, cov=0.2),
            "roof_load": LogNormal(mean=58, cov=0.2),
        }
    )


def beam_sections(x: Tensor) -> Tensor:
    """The least of resistance less moment over 60 sections of a 12 m beam of varying strength."""
    resistance = x[..., :1] * (0.12 * exponential_field(x[..., 5:], 0.4, cells=60)).exp()
    sections = 12 * midpoints(60)
    point_loads = span_moments(sections, np.array([3.0, 6.0, 9.0]), span=12)
    unit_moments = np.vstack([sections * (12 - sections) / 2, point_loads])
    return (resistance - x[..., 1:5] @ x.new_tensor(unit_moments)).amin(-1)


def beam_inputs() -> Inputs:
    return Inputs(
        {"resistance": LogNormal(mean=780, cov=0.05), "weight": Normal(mean=10, cov=0.1)}
        | {f"P{i + 1}": Gumbel(mean=mean, cov=0.25) for i, mean in enumerate([55, 25, 55])}
        | field_inputs(8)
    )


def corroded_tie(x: Tensor) -> Tensor:
    """1 − utilisation in 200 elements of a tie whose loss of section is a lognormal field."""
    loss = 0.15 * (0.35 * exponential_field(x[..., 2:], 0.25, cells=200)).exp()
    return 1 - x[..., 1:2] * loss.exp() / x[..., :1]


def tie_inputs() -> Inputs:
    member = {"strength": LogNormal(mean=355, cov=0.06), "force": Gumbel(mean=160, std=16)}
    return Inputs(member | field_inputs(20))


def chloride_deck(x: Tensor) -> Tensor:
    """The critical chloride content less that at the bars after 50 years, at 120 spots of a deck.

    The concrete's cover, in mm, is a normal field.
    """
    critical, surface, diffusion = x[..., :3, None].unbind(-2)
    cover = 50 + 6 * exponential_field(x[..., 3:], 0.3, cells=120)
    return critical - surface * torch.erfc(cover / (2 * (50 * diffusion).sqrt()))


def deck_inputs() -> Inputs:
    return Inputs(
        {
            "critical": LogNormal(mean=0.9, cov=0.15),
            "surface": Gamma(mean=2.4, cov=0.2),
            "diffusion": LogNormal(mean=5, cov=0.25),
        }
        | field_inputs(14)
    )


def printed_strut(x: Tensor) -> Tensor:
    """The Perry–Robertson load factor of a bowed strut, printed to three digits, less one."""
    yield_stress, modulus, area, slenderness, bow, permanent, imposed = x.unbind(-1)
    euler = math.pi**2 * modulus / slenderness**2
    mean = (yield_stress + (1 + bow) * euler) / 2
    stress = mean - (mean**2 - yield_stress * euler).sqrt()
    return printed(stress * area / (permanent + imposed), digits=3) - 1


def strut_inputs() -> Inputs:
    return Inputs(
        {
            "yield_stress": LogNormal(mean=390, cov=0.07),
            "modulus": Normal(mean=210e3, cov=0.04),
            "area": Normal(mean=5400, cov=0.03),
            "slenderness": Normal(mean=75, std=4),
            "bow": Weibull(mean=0.15, cov=0.5),
            "permanent": Normal(mean=450e3, cov=0.1),
            "imposed": Gumbel(mean=300e3, cov=0.3),
        }
    )


def flow_rate(u: Tensor) -> Tensor:
    """A limit less the flow through a layer under unit head: its conductivity's harmonic mean."""
    log_conductivity = 0.1 + 0.2 * exponential_field(u, 0.3, cells=200)
    return 1.7 - 1 / (-log_conductivity).exp().mean(-1)


def field_deflection(u: Tensor) -> Tensor:
    """A limit less the sag of an evenly loaded beam whose stiffness is a rough lognormal field.

    The sag is relative to that at the median stiffness.
    """
    t = midpoints(400)
    work = t * (1 - t) * np.minimum(t, 1 - t)  # The load's moment times that of a unit force.
    flexibility = (-0.3 * exponential_field(u, 0.03, cells=400)).exp()
    return 1.38 - flexibility @ u.new_tensor(work / work.sum())
