"""Classic problems of the field, and cases that each aim at one weakness of a surrogate."""

import math
from functools import partial

import torch
from torch import Tensor

from torchrel.inputs import Gumbel, Inputs, LogNormal, Normal
from torchrel.problems._parts import inputs
from torchrel.problems._problem import Problem

SQRT2 = math.sqrt(2)


def problems() -> list[Problem]:
    """Returns the group "standard"."""
    plane = Inputs.standard_normal(2)
    return [
        Problem("rastrigin", rastrigin, plane, 7.297e-2),
        Problem("rastrigin_rotated", rastrigin_rotated, plane, 7.297e-2),
        Problem("four_branch_6", partial(four_branch, k=6), plane, 4.4573e-3),
        Problem("four_branch_7", partial(four_branch, k=7), plane, 2.2228e-3),
        Problem("four_branch_rare", partial(four_branch, k=6, reserve=4), plane, 5.5965e-9),
        Problem("oscillator", oscillator, oscillator_inputs(1, 0.2), 2.860e-2),
        Problem("oscillator_rare", oscillator, oscillator_inputs(0.6, 0.1), 9.127e-6),
        Problem("oscillator_very_rare", oscillator, oscillator_inputs(0.45, 0.075), 1.514e-8),
        Problem("truss", truss, Inputs(truss_variables()), 1.518e-3),
        Problem("lognormal_sum_40", lognormal_sum, lognormal_inputs(40), 1.981e-3),
        Problem("lognormal_sum_100", lognormal_sum, lognormal_inputs(100), 1.735e-3),
        Problem("curved_50", curved, Inputs.standard_normal(50), 1.0518e-4),
        Problem("steep", steep, plane, 8.7877e-4),
        Problem("hidden_mode", hidden_mode, plane, 6.4246e-4),
        Problem("corner", corner, plane, 5.487e-6),
        Problem("jump", jump, plane, 2.7284e-3),
    ]


def systems() -> list[Problem]:
    """Returns the group "system"."""
    plane = Inputs.standard_normal(2)
    return [
        Problem("four_branch_6_system", partial(branches, k=6), plane, 4.4573e-3, "series"),
        Problem("corner_system", corner_sides, plane, 5.487e-6, "parallel"),
    ]


def rastrigin(u: Tensor) -> Tensor:
    """The modified Rastrigin function, whose failure domain consists of many separate islands."""
    return 10 - (u**2 - 5 * torch.cos(2 * math.pi * u)).sum(-1)


def rastrigin_rotated(u: Tensor) -> Tensor:
    """`rastrigin` after a rotation, so that it is no longer a sum over the inputs."""
    cos, sin = math.cos(0.5), math.sin(0.5)
    return rastrigin(u @ u.new_tensor([[cos, sin], [-sin, cos]]))


def branches(u: Tensor, k: float) -> Tensor:
    """The margins of the four-branch series system: two curved ones and two linear ones."""
    u1, u2 = u.unbind(-1)
    bowl, along, across = 3 + 0.1 * (u1 - u2) ** 2, (u1 + u2) / SQRT2, u1 - u2
    return torch.stack([bowl + along, bowl - along, k / SQRT2 + across, k / SQRT2 - across], -1)


def four_branch(u: Tensor, k: float, reserve: float = 0.0) -> Tensor:
    """The least of the four `branches`. A positive `reserve` makes failure rarer."""
    return branches(u, k).amin(-1) + reserve


def oscillator(x: Tensor) -> Tensor:
    """An undamped mass on two springs, under a rectangular pulse of force F and duration t."""
    m, c1, c2, r, t, force = x.unbind(-1)
    omega = ((c1 + c2) / m).sqrt()
    return 3 * r - (2 * force / (m * omega**2) * torch.sin(omega * t / 2)).abs()


def oscillator_inputs(force_mean: float, force_std: float) -> Inputs:
    return inputs(
        m=Normal(mean=1, std=0.05),
        c1=Normal(mean=1, std=0.1),
        c2=Normal(mean=0.1, std=0.01),
        r=Normal(mean=0.5, std=0.05),
        t=Normal(mean=1, std=0.2),
        F=Normal(mean=force_mean, std=force_std),
    )


def truss(x: Tensor) -> Tensor:
    """0.12 m minus the midspan deflection of a Warren truss of 23 bars, 24 m long and 2 m high."""
    (e1, a1, e2, a2), loads = x[..., :4].unbind(-1), x[..., 4:]
    # Unit-load method: Σ N n L over the bars of one kind, for each load in turn.
    chords = loads @ x.new_tensor([36, 100, 140, 140, 100, 36])
    diagonals = loads @ x.new_tensor([2, 6, 10, 10, 6, 2]) * SQRT2
    return 0.12 - chords / (e1 * a1) - diagonals / (e2 * a2)


def truss_variables() -> dict[str, LogNormal | Gumbel]:
    return {
        "E1": LogNormal(mean=2.1e11, cov=0.1),
        "A1": LogNormal(mean=2e-3, cov=0.1),
        "E2": LogNormal(mean=2.1e11, cov=0.1),
        "A2": LogNormal(mean=1e-3, cov=0.1),
        **{f"P{i}": Gumbel(mean=5e4, std=7.5e3) for i in range(1, 7)},
    }


def lognormal_sum(x: Tensor) -> Tensor:
    """The sum of n inputs fails three of its standard deviations above its mean."""
    n = x.shape[-1]
    return n + 0.6 * math.sqrt(n) - x.sum(-1)


def lognormal_inputs(n: int) -> Inputs:
    return Inputs({f"x{i + 1}": LogNormal(mean=1, std=0.2) for i in range(n)})


def curved(u: Tensor) -> Tensor:
    """A margin that is linear in all inputs, plus a curvature in the first two."""
    return 3.5 - u.sum(-1) / math.sqrt(u.shape[-1]) + 0.25 * (u[..., 0] - u[..., 1]) ** 2


def steep(u: Tensor) -> Tensor:
    """A margin that spans many orders of magnitude."""
    u1, u2 = u.unbind(-1)
    return torch.expm1(9 - 3 * (u1 + u2) / SQRT2 + 0.3 * (u1 - u2) ** 2)


def hidden_mode(u: Tensor) -> Tensor:
    """The likelier of two failure modes leaves no trace in g near the mean."""
    u1, u2 = u.unbind(-1)
    return torch.minimum(3.6 - u1, 8 * (3.3 + u2))


def corner_sides(u: Tensor) -> Tensor:
    """The two margins of the parallel system `corner`."""
    u1, u2 = u.unbind(-1)
    return torch.stack([2.5 - u1 + 0.1 * u2**2, 1.4 - u2 + 0.3 * u1], -1)


def corner(u: Tensor) -> Tensor:
    """The most likely failure point lies on a kink."""
    return corner_sides(u).amax(-1)


def jump(u: Tensor) -> Tensor:
    """Most of the failure probability lies behind a discontinuity."""
    u1, u2 = u.unbind(-1)
    return torch.where(u1 <= 2.8, 4 + 0.5 * u1 - u2, -1 - 0.2 * u2**2)
