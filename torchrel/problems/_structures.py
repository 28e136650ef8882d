"""Small structural models that are cheap, but whose outputs resemble a finite element run's.

Each takes points with the columns that `_solver.problems` declares for it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.problems import _standard
from torchrel.problems._parts import exponential_field, midpoints, printed

CHORDS, DIAGONALS = 11, 12
# I / A² of a thin tube whose diameter is 48 times its wall thickness.
TUBE = 1.9


def span_moments(sections: np.ndarray, loads: np.ndarray, span: float) -> np.ndarray:
    """The bending moments of a simply supported span under unit forces, loads × sections."""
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
    """The least of the `truss_checks`, as a solver reports only the governing one."""
    return truss_checks(x).amin(-1)


def time_history(u: Tensor) -> Tensor:
    """The margins of a Duffing oscillator to a limit on either side, at 500 instants in 5 s.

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
    """Internal minus external work in the weakest of five plastic mechanisms of a frame.

    The frame is 8 m wide, and has two storeys of 4 m.
    """
    lower, upper, floor, roof, floor_wind, roof_wind, floor_load, roof_load = x.unbind(-1)
    lower_sway = 4 * lower - 4 * (floor_wind + roof_wind)
    upper_sway = 4 * upper - 4 * roof_wind
    floor_beam = 4 * floor - 4 * floor_load
    roof_beam = 2 * roof + 2 * upper - 4 * roof_load
    combined = 2 * lower - 4 * floor_wind - 8 * roof_wind + floor_beam + roof_beam
    return torch.stack([lower_sway, upper_sway, floor_beam, roof_beam, combined]).amin(0)


def beam_sections(x: Tensor) -> Tensor:
    """The least of resistance minus moment over 60 sections of a 12 m beam of varying strength."""
    resistance = x[..., :1] * (0.12 * exponential_field(x[..., 5:], 0.4, cells=60)).exp()
    sections = 12 * midpoints(60)
    point_loads = span_moments(sections, np.array([3.0, 6.0, 9.0]), span=12)
    unit_moments = np.vstack([sections * (12 - sections) / 2, point_loads])
    return (resistance - x[..., 1:5] @ x.new_tensor(unit_moments)).amin(-1)


def corroded_tie(x: Tensor) -> Tensor:
    """1 − utilisation in 200 elements of a tie whose loss of section is a lognormal field."""
    loss = 0.15 * (0.35 * exponential_field(x[..., 2:], 0.25, cells=200)).exp()
    return 1 - x[..., 1:2] * loss.exp() / x[..., :1]


def chloride_deck(x: Tensor) -> Tensor:
    """The critical chloride content minus that at the bars after 50 years, at 120 spots of a deck.

    The concrete's cover, in mm, is a normal field.
    """
    critical, surface, diffusion = x[..., :3, None].unbind(-2)
    cover = 50 + 6 * exponential_field(x[..., 3:], 0.3, cells=120)
    return critical - surface * torch.erfc(cover / (2 * (50 * diffusion).sqrt()))


def printed_strut(x: Tensor) -> Tensor:
    """The Perry–Robertson load factor of a bowed strut, printed to three digits, minus one."""
    yield_stress, modulus, area, slenderness, bow, permanent, imposed = x.unbind(-1)
    euler = math.pi**2 * modulus / slenderness**2
    mean = (yield_stress + (1 + bow) * euler) / 2
    stress = mean - (mean**2 - yield_stress * euler).sqrt()
    return printed(stress * area / (permanent + imposed), digits=3) - 1


def flow_rate(u: Tensor) -> Tensor:
    """A limit minus the flow across a layer of soil, which is its harmonic mean conductivity."""
    log_conductivity = 0.1 + 0.2 * exponential_field(u, 0.3, cells=200)
    return 1.7 - 1 / (-log_conductivity).exp().mean(-1)


def field_deflection(u: Tensor) -> Tensor:
    """A limit minus the sag of an evenly loaded beam whose stiffness is a rough lognormal field.

    The sag is relative to that at the median stiffness.
    """
    t = midpoints(400)
    work = t * (1 - t) * np.minimum(t, 1 - t)  # The load's moment times that of a unit force.
    flexibility = (-0.3 * exponential_field(u, 0.03, cells=400)).exp()
    return 1.38 - flexibility @ u.new_tensor(work / work.sum())
