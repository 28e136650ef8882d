"""Problems whose margins resemble a solver's output. The default method was tuned on them.

`python -m benchmarks.references` computes the references that have no quadrature in the tests.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchrel.inputs import Gamma, Gumbel, Inputs, LogNormal, Normal, Uniform, Weibull
from torchrel.problems import _structures as structures
from torchrel.problems._parts import inputs, mesh_noise, printed, rotate
from torchrel.problems._problem import Problem
from torchrel.problems._standard import truss_variables


def problems() -> list[Problem]:
    """Returns the group "solver"."""
    normal, switch = Inputs.standard_normal, Uniform(lower=0, upper=1)
    moments = {"lower_columns": 165, "upper_columns": 100, "floor_beam": 200, "roof_beam": 140}
    frame = inputs(
        **{name: LogNormal(mean=mean, cov=0.1) for name, mean in moments.items()},
        floor_wind=LogNormal(mean=40, cov=0.3),
        roof_wind=LogNormal(mean=35, cov=0.3),
        floor_load=LogNormal(mean=95, cov=0.2),
        roof_load=LogNormal(mean=58, cov=0.2),
    )
    beam = inputs(
        resistance=LogNormal(mean=780, cov=0.05),
        weight=Normal(mean=10, cov=0.1),
        **{f"P{i + 1}": Gumbel(mean=mean, cov=0.25) for i, mean in enumerate([55, 25, 55])},
        field_terms=8,
    )
    tie = inputs(
        strength=LogNormal(mean=355, cov=0.06), force=Gumbel(mean=160, std=16), field_terms=20
    )
    deck = inputs(
        critical=LogNormal(mean=0.9, cov=0.15),
        surface=Gamma(mean=2.4, cov=0.2),
        diffusion=LogNormal(mean=5, cov=0.25),
        field_terms=14,
    )
    strut = inputs(
        yield_stress=LogNormal(mean=390, cov=0.07),
        modulus=Normal(mean=210e3, cov=0.04),
        area=Normal(mean=5400, cov=0.03),
        slenderness=Normal(mean=75, std=4),
        bow=Weibull(mean=0.15, cov=0.5),
        permanent=Normal(mean=450e3, cov=0.1),
        imposed=Gumbel(mean=300e3, cov=0.3),
    )
    strengths = {"fy1": LogNormal(mean=365e6, cov=0.07), "fy2": LogNormal(mean=345e6, cov=0.07)}
    truss = inputs(**truss_variables(), **strengths)
    rod = inputs(
        fy=LogNormal(mean=400, cov=0.07), d=Normal(mean=30, std=0.5), P=Gumbel(mean=120, std=20)
    )
    member = inputs(
        R=Normal(mean=200, std=20), G=Normal(mean=100, std=10), Q=Normal(mean=60, std=15), u=switch
    )
    return [
        Problem("fan", fan, normal(2), 7.549e-4, "series"),
        Problem("truss_checks", structures.truss_checks, truss, 2.989e-3, "series"),
        Problem("truss_envelope", structures.truss_envelope, truss, 2.989e-3),
        Problem("time_history", structures.time_history, normal(12), 1.866e-3, "series"),
        Problem("mechanisms", structures.mechanisms, frame, 1.789e-3),
        Problem("beam_sections", structures.beam_sections, beam, 7.733e-5),
        Problem("corroded_tie_22", structures.corroded_tie, tie, 4.316e-4, "series"),
        Problem("chloride_deck_17", structures.chloride_deck, deck, 3.637e-4, "series"),
        Problem("paraboloid_50", paraboloid, normal(50), 2.474e-3),
        Problem("paraboloid_50_rotated", paraboloid_rotated, normal(50), 2.474e-3),
        Problem("hidden_6", partial(hidden, steep=[4, 5, 0, 1]), normal(6), 8.202e-4),
        Problem("hidden_10", partial(hidden, steep=[4, 5, 7, 8]), normal(10), 8.202e-4),
        Problem("hidden_20", partial(hidden, steep=[4, 5, 7, 8]), normal(20), 8.202e-4),
        Problem("flow_rate", structures.flow_rate, normal(10), 3.603e-4),
        Problem("field_100", structures.field_deflection, normal(100), 1.308e-3),
        Problem("branch_jump", branch_jump, normal(3), 2.9915e-3),
        Problem("band", band, inputs(x=Normal(mean=0, std=1), u=switch), 4.575e-3),
        Problem("thin_parallel", thin_parallel, normal(5), 2.240e-7, "parallel"),
        Problem("noisy_rod", noisy_rod, rod, 4.0167e-5),
        Problem("rounded_rod", rounded_rod, rod, 4.0499e-5),
        Problem("printed_strut", structures.printed_strut, strut, 4.861e-4),
        Problem("rare_load", rare_load, member, 7.257e-5),
    ]


def fan(u: Tensor, margins: int = 10_000) -> Tensor:
    """Many linear margins, all with β = 3.5, whose directions fan out over 1.5 radians."""
    angle = torch.linspace(0, 1.5, margins, dtype=u.dtype, device=u.device)
    return 3.5 - u @ torch.stack([angle.cos(), angle.sin()])


def paraboloid(u: Tensor) -> Tensor:
    """A limit state that is linear in the first input, and equally curved in all others."""
    return 3 - u[..., 0] - 0.04 * (1 - u[..., 1:] ** 2).sum(-1)


def paraboloid_rotated(u: Tensor) -> Tensor:
    """`paraboloid`, with an axis that lies along no input."""
    return paraboloid(rotate(u, seed=3))


def hidden(u: Tensor, steep: list[int]) -> Tensor:
    """Two orthogonal linear failure modes in series.

    The likelier one, in the four inputs `steep`, is six times as steep as the other. So it sets the
    minimum only close to its own limit state, and leaves no trace near the mean.
    """
    across = u[..., steep] @ u.new_tensor([0.5, -0.5, 0.5, -0.5])
    return torch.minimum(3.4 - u[..., :3].sum(-1) / math.sqrt(3), 6 * (3.3 - across))


def branch_jump(u: Tensor) -> Tensor:
    """The response jumps to a second branch, as in snap-through. Only part of that one fails."""
    u1, u2, u3 = u.unbind(-1)
    snapped = u1 > 2.3 + 0.2 * u2 - 0.1 * u3**2
    return 3.4 - 0.5 * u1 - 0.8 * u2 - 0.2 * u3 - 1.7 * snapped.to(u.dtype)


def band(x: Tensor) -> Tensor:
    """The resistance halves in a fifth of the range of an input that has no other effect."""
    load, u = x.unbind(-1)
    return torch.where((u > 0.6) & (u < 0.8), 2 - load, 4 - load)


def thin_parallel(u: Tensor) -> Tensor:
    """Two margins in parallel, which both fail only within a curved sheet that is 0.02 thick."""
    y = u[..., 4] - (u[..., :4] ** 2).sum(-1)
    return torch.stack([3.5 - y, y - 3.52], -1)


def rod_capacity(x: Tensor) -> Tensor:
    """The tensile capacity of a rod in kN, from its yield stress in MPa and diameter in mm."""
    return x[..., 0] * math.pi * x[..., 1] ** 2 / 4000


def noisy_rod(x: Tensor) -> Tensor:
    """The capacity has 1 % of mesh noise. The reference is that of the rod without it."""
    return rod_capacity(x) * (1 + 0.01 * mesh_noise(x)) - x[..., 2]


def rounded_rod(x: Tensor) -> Tensor:
    """The utilisation is printed to three digits, so the rod fails from 0.9995 on."""
    return 1 - printed(x[..., 2] / rod_capacity(x), digits=3)


def rare_load(x: Tensor) -> Tensor:
    """A load that acts once in a thousand times causes most failures."""
    resistance, permanent, accidental, u = x.unbind(-1)
    return resistance - permanent - accidental * (u < 0.001)
