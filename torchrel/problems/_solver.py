"""Problems like a solver's output, on which the default method was tuned.

`python -m benchmarks.references` computes the references that have no quadrature in the tests.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchrel.inputs import Gumbel, Inputs, LogNormal, Normal, Uniform
from torchrel.problems import _structures as structures
from torchrel.problems._output import mesh_noise, printed
from torchrel.problems._problem import Problem
from torchrel.problems._rotation import rotate


def problems() -> list[Problem]:
    normal, truss = Inputs.standard_normal, structures.truss_inputs()
    tie, deck = structures.tie_inputs(), structures.deck_inputs()
    switch = Uniform(lower=0, upper=1)
    rod = Inputs(
        {
            "fy": LogNormal(mean=400, cov=0.07),
            "d": Normal(mean=30, std=0.5),
            "P": Gumbel(mean=120, std=20),
        }
    )
    member = Inputs(
        {
            "R": Normal(mean=200, std=20),
            "G": Normal(mean=100, std=10),
            "Q": Normal(mean=60, std=15),
            "u": switch,
        }
    )
    return [
        Problem("fan", fan, normal(2), 7.549e-4, "series"),
        Problem("truss_checks", structures.truss_checks, truss, 2.989e-3, "series"),
        Problem("truss_envelope", structures.truss_envelope, truss, 2.989e-3),
        Problem("time_history", structures.time_history, normal(12), 1.866e-3, "series"),
        Problem("mechanisms", structures.mechanisms, structures.frame_inputs(), 1.789e-3),
        Problem("beam_sections", structures.beam_sections, structures.beam_inputs(), 7.733e-5),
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
        Problem("band", band, Inputs({"x": Normal(mean=0, std=1), "u": switch}), 4.575e-3),
        Problem("thin_parallel", thin_parallel, normal(5), 2.240e-7, "parallel"),
        Problem("noisy_rod", noisy_rod, rod, 4.0167e-5),
        Problem("rounded_rod", rounded_rod, rod, 4.0499e-5),
        Problem("printed_strut", structures.printed_strut, structures.strut_inputs(), 4.861e-4),
        Problem("rare_load", rare_load, member, 7.257e-5),
    ]


def fan(u: Tensor, margins: int = 10_000) -> Tensor:
    """Planes at one distance from the origin, whose normals sweep an arc."""
    angle = torch.linspace(0, 1.5, margins, dtype=u.dtype, device=u.device)
    return 3.5 - u @ torch.stack([angle.cos(), angle.sin()])


def paraboloid(u: Tensor) -> Tensor:
    """Curved alike in all inputs but one."""
    return 3 - u[..., 0] - 0.04 * (1 - u[..., 1:] ** 2).sum(-1)


def paraboloid_rotated(u: Tensor) -> Tensor:
    return paraboloid(rotate(u, seed=3))


def hidden(u: Tensor, steep: list[int]) -> Tensor:
    """The likelier mode is steep in four inputs, at right angles to the one that shows."""
    across = u[..., steep] @ u.new_tensor([0.5, -0.5, 0.5, -0.5])
    return torch.minimum(3.4 - u[..., :3].sum(-1) / math.sqrt(3), 6 * (3.3 - across))


def branch_jump(u: Tensor) -> Tensor:
    """The response snaps to a higher branch, which fails in some places and holds in others."""
    u1, u2, u3 = u.unbind(-1)
    snapped = u1 > 2.3 + 0.2 * u2 - 0.1 * u3**2
    return 3.4 - 0.5 * u1 - 0.8 * u2 - 0.2 * u3 - 1.7 * snapped.to(u.dtype)


def band(x: Tensor) -> Tensor:
    """The resistance halves in a fifth of the range of an input that is otherwise idle."""
    load, u = x.unbind(-1)
    return torch.where((u > 0.6) & (u < 0.8), 2 - load, 4 - load)


def thin_parallel(u: Tensor) -> Tensor:
    """Both margins fail only in a curved sheet, 0.02 thick."""
    y = u[..., 4] - (u[..., :4] ** 2).sum(-1)
    return torch.stack([3.5 - y, y - 3.52], -1)


def rod_capacity(x: Tensor) -> Tensor:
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
