"""Problems whose margins resemble a solver's output, as a check. Never tune anything on them.

`python -m benchmarks.references` computes the references that have no quadrature in the tests.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs import Gamma, Gumbel, LogNormal, Normal, Uniform, Weibull
from torchrel.problems._parts import exponential_field, inputs, mesh_noise, midpoints
from torchrel.problems._problem import Problem


def problems() -> list[Problem]:
    """Returns the group "solver_held_out"."""
    plate = inputs(
        strength=LogNormal(mean=400, cov=0.07),
        thickness=Normal(mean=1, cov=0.03),
        along=Gumbel(mean=60, std=12),
        across=Normal(mean=20, std=25),
        shear=Normal(mean=5, std=18),
    )
    mast = inputs(
        first_frequency=LogNormal(mean=1.0, cov=0.08),
        second_frequency=LogNormal(mean=3.1, cov=0.08),
        damping=LogNormal(mean=0.04, cov=0.3),
        impulse=Gumbel(mean=1, cov=0.2),
        duration=Uniform(lower=0.05, upper=0.2),
        sway=Normal(mean=0, std=0.03),
        limit=LogNormal(mean=0.38, cov=0.08),
    )
    pipe = inputs(
        strength=LogNormal(mean=560, cov=0.05),
        thickness=Normal(mean=12, cov=0.02),
        pressure=Gumbel(mean=8.5, cov=0.07),
        wear=LogNormal(mean=0.35, cov=0.15),
        field_terms=10,
    )
    bolts = inputs(
        capacity=LogNormal(mean=95, cov=0.08),
        vertical=Gumbel(mean=150, std=30),
        horizontal=Normal(mean=20, std=70),
        eccentricity=Normal(mean=0.05, std=0.05),
        height=Normal(mean=0, std=0.04),
        torque=Normal(mean=0, std=12),
    )
    slope = inputs(
        crust=LogNormal(mean=42, cov=0.25),
        clay=LogNormal(mean=46, cov=0.22),
        base=LogNormal(mean=70, cov=0.3),
        unit_weight=Normal(mean=19, std=1),
        surcharge=Gamma(mean=12, cov=0.5),
    )
    notch = inputs(
        strength=LogNormal(mean=520, cov=0.08),
        radius=LogNormal(mean=3, cov=0.2),
        diameter=Normal(mean=40, std=0.6),
        moment=Weibull(mean=900e3, cov=0.2),
    )
    shaft = inputs(
        **{f"diameter_{i + 1}": Normal(mean=1, cov=0.04) for i in range(24)},
        **{f"torque_{i + 1}": Gamma(mean=1, cov=0.35) for i in range(24)},
    )
    joint = inputs(
        friction=LogNormal(mean=0.45, cov=0.15),
        preload=Normal(mean=500, cov=0.08),
        force=Gumbel(mean=100, std=22),
        strength=LogNormal(mean=270, cov=0.12),
    )
    ground = inputs(load=Gumbel(mean=1, cov=0.12), field_terms=40)
    return [
        Problem("plate_elements", plate_elements, plate, 8.388e-4, "series"),
        Problem("mast_instants", mast_instants, mast, 1.182e-3, "series"),
        Problem("pipe_wall_14", pipe_wall, pipe, 1.437e-3, "series"),
        Problem("bolt_envelope", bolt_envelope, bolts, 2.721e-3),
        Problem("slope_envelope", slope_envelope, slope, 6.434e-4),
        Problem("noisy_notch", noisy_notch, notch, 1.0908e-4),
        Problem("shaft_48", shaft_twist, shaft, 5.417e-4),
        Problem("slipping_joint", slipping_joint, joint, 8.4059e-4),
        Problem("settlement_41", settlement, ground, 1.104e-3),
    ]


def plate_elements(x: Tensor) -> Tensor:
    """Strength minus von Mises stress in 720 elements around a hole, by Kirsch's solution."""
    strength, thickness, along, across, shear = x[..., None].unbind(-2)
    radius, angle = np.meshgrid(np.geomspace(1, 3, 8), np.pi * midpoints(90))
    q, cos, sin = (
        x.new_tensor(it.ravel()) for it in (radius**-2, np.cos(2 * angle), np.sin(2 * angle))
    )
    mean, half = (along + across) / 2, (along - across) / 2
    normal, tangential = half * cos + shear * sin, shear * cos - half * sin
    radial = mean * (1 - q) + normal * (1 - 4 * q + 3 * q**2)
    hoop = mean * (1 + q) - normal * (1 + 3 * q**2)
    twist = tangential * (1 + 2 * q - 3 * q**2)
    return strength - (radial**2 - radial * hoop + hoop**2 + 3 * twist**2).sqrt() / thickness


def mast_instants(x: Tensor) -> Tensor:
    """The margins of a mast's sway to a limit on either side, at 150 instants after an impact.

    The mast has two modes of vibration.
    """
    first, second, damping, impulse, duration, sway, limit = x[..., None].unbind(-2)
    time = x.new_tensor(1.5 * midpoints(150))
    for frequency, participation in ((first, 1.0), (second, -0.8)):
        omega = 2 * math.pi * frequency
        amplitude = participation * impulse / omega * torch.sinc(frequency * duration)
        sway = sway + amplitude * (-damping * omega * time).exp() * (omega * time).sin()
    return torch.cat([limit - sway, limit + sway], -1)


def pipe_wall(x: Tensor) -> Tensor:
    """Burst pressure minus service pressure, in MPa, at 80 worn spots of a 700 mm pipe.

    The ratio of the lost to the remaining wall thickness is a lognormal field.
    """
    strength, thickness, pressure, wear = x[..., :4, None].unbind(-2)
    odds = wear * (0.5 * exponential_field(x[..., 4:], 0.5, cells=80)).exp()
    loss, bulging = odds / (1 + odds), (1 + 0.31 * 300**2 / (700 * thickness)).sqrt()
    return 2 * strength * thickness / 700 * (1 - loss) / (1 - loss / bulging) - pressure


def bolt_envelope(x: Tensor) -> Tensor:
    """1 − the largest utilisation among eight bolts in two rows, under an eccentric force."""
    capacity, vertical, horizontal, eccentricity, height, torque = x[..., None].unbind(-2)
    across, up = x.new_tensor([-0.06, 0.06] * 4), x.new_tensor(np.repeat([-3, -1, 1, 3], 2) * 0.04)
    turn = (torque + vertical * eccentricity - horizontal * height) / (across**2 + up**2).sum()
    force = torch.hypot(horizontal / 8 - turn * up, vertical / 8 + turn * across)
    return 1 - (force / capacity).amax(-1)


def slope_envelope(x: Tensor) -> Tensor:
    """The least factor of safety minus one, over 30 slip circles through three layers of clay."""
    depth = np.linspace(3, 14, 30)
    # The share of a circle's arc that lies below each layer's top, for arcs of 120°.
    below = np.arccos(np.minimum(0.5 + 0.5 * np.array([[0], [4], [10]]) / depth, 1)) * 3 / np.pi
    strength = x[..., :3] @ x.new_tensor(-np.diff(below, axis=0, append=0))
    height = x.new_tensor(6 * np.tanh(depth / 4))
    return (5.5 * strength / (x[..., 3:4] * height + x[..., 4:5])).amin(-1) - 1


def noisy_notch(x: Tensor) -> Tensor:
    """The stress at a shoulder has 0.8 % of mesh noise. The reference Pf is without it."""
    strength, radius, diameter, moment = x.unbind(-1)
    stress = (1 + 0.25 * (diameter / radius).sqrt()) * 32 * moment / (math.pi * diameter**3)
    return strength - stress * (1 + 0.008 * mesh_noise(x))


def shaft_twist(x: Tensor) -> Tensor:
    """A limit minus the twist of a shaft of 24 segments, each with its own diameter and torque."""
    diameters, torques = x[..., :24], x[..., 24:]
    return 405 - (torques.cumsum(-1) / diameters**4).sum(-1)


def slipping_joint(x: Tensor) -> Tensor:
    """A bolted joint slips once friction is overcome, and the impact adds a third to the force."""
    friction, preload, force, strength = x.unbind(-1)
    return strength - torch.where(force > friction * preload, 4 / 3 * force, force)


def settlement(x: Tensor) -> Tensor:
    """A limit minus the differential settlement of two footings, on soil of varying stiffness."""
    compliance = (-0.3 * exponential_field(x[..., 1:], 0.15, cells=160)).exp()
    bulbs = np.exp(-(((midpoints(160) - np.array([[0.25], [0.75]])) / 0.12) ** 2))
    left, right = (compliance @ x.new_tensor(bulbs.T / bulbs.sum(-1))).unbind(-1)
    return 1.5 - x[..., 0] * (1.15 * left - right).abs()
