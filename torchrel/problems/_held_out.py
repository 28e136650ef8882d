"""Problems of our own that check the default method. Never tune anything on them."""

import torch
from torch import Tensor

from torchrel.inputs import Gamma, Gumbel, Inputs, LogNormal, Normal, Uniform, Weibull
from torchrel.problems._problem import Problem
from torchrel.problems._rotation import rotate


def problems() -> list[Problem]:
    river = Inputs({"flow": Gamma(mean=3, cov=0.5)})
    wall = Inputs(
        {
            "cohesion": LogNormal(mean=20, cov=0.3),
            "friction_angle": Normal(mean=30, std=3),
            "weight": Uniform(lower=180, upper=240),
            "thrust": Gumbel(mean=105, std=20),
        },
        correlation={("cohesion", "friction_angle"): -0.5},
    )
    weld = Inputs(
        {
            "critical_damage": LogNormal(mean=1, cov=0.3),
            "detail_constant": LogNormal(mean=2e12, cov=0.4),
            "stress_range": Weibull(mean=22, cov=0.15),
            "concentration": LogNormal(mean=1.2, cov=0.08),
            "cycles": Gamma(mean=2e6, cov=0.2),
        }
    )
    column = Inputs(
        {f"load_{i + 1}": Gumbel(mean=50, std=10) for i in range(14)}
        | {"capacity": LogNormal(mean=240, cov=0.1)}
    )
    return [
        Problem("levee", levee, river, 2.6416e-1),
        Problem("two_valleys", two_valleys, Inputs.standard_normal(3), 3.8572e-5),
        Problem("sliding_wall", sliding_wall, wall, 8.0585e-3),
        Problem("weld_fatigue", weld_fatigue, weld, 1.0297e-9),
        Problem("rotated_wave_10", rotated_wave, Inputs.standard_normal(10), 6.3949e-4),
        Problem("leading_load_15", leading_load, column, 8.3852e-8),
    ]


def levee(x: Tensor) -> Tensor:
    """Freeboard under a standing wave: failure is two separate ranges of flow."""
    flow = x[..., 0]
    return 2.1 - 0.8 * flow ** (2 / 3) - 0.4 * torch.sin(2.2 * flow)


def two_valleys(u: Tensor) -> Tensor:
    """Two curved failure modes in series, on unlike scales."""
    u1, u2, u3 = u.unbind(-1)
    first = 4 - u1 + 0.15 * u3**2
    second = 4.2 + 0.6 * u1 - 0.8 * u2 - 0.05 * u3**2
    return torch.minimum(first, 2 * second)


def sliding_wall(x: Tensor) -> Tensor:
    """A factor of safety less one, with negatively correlated soil properties."""
    cohesion, friction_angle, weight, thrust = x.unbind(-1)
    return (3 * cohesion + weight * friction_angle.deg2rad().tan()) / thrust - 1


def weld_fatigue(x: Tensor) -> Tensor:
    """Miner's sum: a very rare event with a strongly skewed margin."""
    critical_damage, detail_constant, stress_range, concentration, cycles = x.unbind(-1)
    return critical_damage - cycles * (concentration * stress_range) ** 3 / detail_constant


def rotated_wave(u: Tensor) -> Tensor:
    """A surface that is wavy in one oblique direction and convex in another."""
    v = rotate(u, seed=2)
    return 3.3 - v[..., 0] + 0.5 * torch.sin(v[..., 1]) + 0.1 * v[..., 2] ** 2


def leading_load(x: Tensor) -> Tensor:
    """The larger of two loads acts in full and the other in part; twelve loads are idle."""
    first, second, capacity = x[..., 2], x[..., 9], x[..., 14]
    return capacity - torch.maximum(first, second) - 0.6 * torch.minimum(first, second)
