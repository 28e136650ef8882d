"""Problems of our own that check the default method. Never tune anything on them."""

import torch
from torch import Tensor

from torchrel.inputs import Gamma, Gumbel, Inputs, LogNormal, Normal, Uniform, Weibull
from torchrel.problems._parts import inputs, rotate
from torchrel.problems._problem import Problem


def problems() -> list[Problem]:
    """Returns the group "held_out"."""
    river = inputs(flow=Gamma(mean=3, cov=0.5))
    wall = inputs(
        {("cohesion", "friction_angle"): -0.5},
        cohesion=LogNormal(mean=20, cov=0.3),
        friction_angle=Normal(mean=30, std=3),
        weight=Uniform(lower=180, upper=240),
        thrust=Gumbel(mean=105, std=20),
    )
    column = inputs(
        **{f"load_{i + 1}": Gumbel(mean=50, std=10) for i in range(14)},
        capacity=LogNormal(mean=240, cov=0.1),
    )
    aquifer = inputs(
        source=Gumbel(mean=100, std=40),
        velocity=LogNormal(mean=25, cov=0.3),
        decay=Gamma(mean=1.5, cov=0.15),
        dispersivity=Uniform(lower=5, upper=25),
    )
    buoy = inputs(
        {("port_strength", "starboard_strength"): 0.6},
        port_strength=LogNormal(mean=900, cov=0.12),
        starboard_strength=LogNormal(mean=1000, cov=0.15),
        wind_speed=Weibull(mean=18, cov=0.3),
        heading=Normal(mean=5, std=20),
    )
    return [
        Problem("levee", levee, river, 2.6416e-1),
        Problem("two_valleys", two_valleys, Inputs.standard_normal(3), 3.8572e-5),
        Problem("sliding_wall", sliding_wall, wall, 8.0585e-3),
        Problem("rotated_wave_10", rotated_wave, Inputs.standard_normal(10), 6.3949e-4),
        Problem("leading_load_15", leading_load, column, 8.3852e-8),
        Problem("tainted_well", tainted_well, aquifer, 1.1244e-8),
        Problem("mooring", mooring, buoy, 5.6292e-5),
    ]


def levee(x: Tensor) -> Tensor:
    """Freeboard under a standing wave: failure is two separate ranges of flow."""
    flow = x[..., 0]
    return 2.1 - 0.8 * flow ** (2 / 3) - 0.4 * torch.sin(2.2 * flow)


def two_valleys(u: Tensor) -> Tensor:
    """Two curved failure modes in series, whose margins have different scales."""
    u1, u2, u3 = u.unbind(-1)
    first = 4 - u1 + 0.15 * u3**2
    second = 4.2 + 0.6 * u1 - 0.8 * u2 - 0.05 * u3**2
    return torch.minimum(first, 2 * second)


def sliding_wall(x: Tensor) -> Tensor:
    """A factor of safety minus one, with negatively correlated soil properties."""
    cohesion, friction_angle, weight, thrust = x.unbind(-1)
    return (3 * cohesion + weight * friction_angle.deg2rad().tan()) / thrust - 1


def rotated_wave(u: Tensor) -> Tensor:
    """A surface that is wavy in one oblique direction and convex in another."""
    v = rotate(u, seed=2)
    return 3.3 - v[..., 0] + 0.5 * torch.sin(v[..., 1]) + 0.1 * v[..., 2] ** 2


def leading_load(x: Tensor) -> Tensor:
    """The larger of two loads acts in full and the other in part; twelve more have no effect."""
    first, second, capacity = x[..., 2], x[..., 9], x[..., 14]
    return capacity - torch.maximum(first, second) - 0.6 * torch.minimum(first, second)


def tainted_well(x: Tensor) -> Tensor:
    """A limit minus the concentration in a decaying plume: flat almost everywhere, then steep."""
    source, velocity, decay, dispersivity = x.unbind(-1)
    root = (1 + 4 * decay * dispersivity / velocity).sqrt()
    return 12 - source * torch.exp(150 * (1 - root) / dispersivity)


def mooring(x: Tensor) -> Tensor:
    """Two mooring lines of correlated strength. The wind's heading decides which one breaks."""
    port, starboard, wind_speed, heading = x.unbind(-1)
    drag, angle = 0.7 * wind_speed**2, heading.deg2rad()
    return torch.minimum(port - drag * (angle + 0.9).cos(), starboard - drag * (angle - 0.9).cos())
