"""Problems of our own on which the default method was tuned."""

from torch import Tensor

from torchrel.inputs import Beta, Exponential, Gamma, Inputs, LogNormal, Weibull
from torchrel.problems._parts import inputs, rotate
from torchrel.problems._problem import Problem


def problems() -> list[Problem]:
    """Returns the group "extra"."""
    machine = inputs(frequency_ratio=LogNormal(mean=0.7, cov=0.2))
    girder = inputs(
        {("yield_stress", "section_modulus"): -0.3, ("traffic_moment", "wind_moment"): 0.5},
        yield_stress=LogNormal(mean=380e6, cov=0.07),
        section_modulus=LogNormal(mean=1.5e-3, cov=0.04),
        traffic_moment=LogNormal(mean=120e3, cov=0.25),
        wind_moment=LogNormal(mean=60e3, cov=0.4),
    )
    pipe = inputs(
        strength=Weibull(mean=450, cov=0.08),
        pressure=Gamma(mean=7, cov=0.15),
        depth_ratio=Beta(mean=0.3, std=0.12),
        pit_length=Exponential(mean=80),
    )
    weld = inputs(
        critical_damage=LogNormal(mean=1, cov=0.3),
        detail_constant=LogNormal(mean=2e12, cov=0.4),
        stress_range=Weibull(mean=22, cov=0.15),
        concentration=LogNormal(mean=1.2, cov=0.08),
        cycles=Gamma(mean=2e6, cov=0.2),
    )
    return [
        Problem("resonance", resonance, machine, 2.8996e-1),
        Problem("three_lobes", three_lobes, Inputs.standard_normal(2), 3.9974e-5),
        Problem("correlated_girder", correlated_girder, girder, 6.3194e-6),
        Problem("corroded_pipe", corroded_pipe, pipe, 1.4457e-3),
        Problem("rotated_saddle_8", rotated_saddle, Inputs.standard_normal(8), 1.7902e-9),
        Problem("idle_kink_20", idle_kink, Inputs.standard_normal(20), 5.7265e-5),
        Problem("weld_fatigue", weld_fatigue, weld, 1.0297e-9),
    ]


def resonance(x: Tensor) -> Tensor:
    """Dynamic amplification at 12 % damping: failure is a band, with safety on both sides."""
    ratio = x[..., 0]
    return 2.2 - ((1 - ratio**2) ** 2 + (0.24 * ratio) ** 2).rsqrt()


def three_lobes(u: Tensor) -> Tensor:
    """Three smooth failure modes of unequal weight."""
    u1, u2 = u.unbind(-1)
    return 1 - (u1**2 + u2**2) / 25 - 0.004 * (u1**3 - 3 * u1 * u2**2) - 0.015 * u2


def correlated_girder(x: Tensor) -> Tensor:
    """Correlated inputs whose sizes lie eleven orders of magnitude apart."""
    yield_stress, section_modulus, traffic_moment, wind_moment = x.unbind(-1)
    return yield_stress * section_modulus - traffic_moment - wind_moment


def corroded_pipe(x: Tensor) -> Tensor:
    """Burst pressure minus service pressure, with four kinds of non-normal input."""
    strength, pressure, depth_ratio, pit_length = x.unbind(-1)
    bulging = (1 + (pit_length / 90) ** 2).sqrt()
    return 0.036 * strength * (1 - depth_ratio) / (1 - depth_ratio / bulging) - pressure


def rotated_saddle(u: Tensor) -> Tensor:
    """A very small Pf, with a limit state that is convex one way and concave another."""
    v = rotate(u, seed=1)
    return 5.9 - v[..., 0] + 0.08 * v[..., 1] ** 2 - 0.04 * v[..., 2] ** 2


def idle_kink(u: Tensor) -> Tensor:
    """Only three of the inputs have an effect, and g has a kink in two of them."""
    return 4.4 - u[..., 3] - 0.5 * u[..., 10].abs() + 0.4 * u[..., 16].clamp(min=0)


def weld_fatigue(x: Tensor) -> Tensor:
    """Fatigue by Miner's rule, with a very small Pf and a strongly skewed margin."""
    critical_damage, detail_constant, stress_range, concentration, cycles = x.unbind(-1)
    return critical_damage - cycles * (concentration * stress_range) ** 3 / detail_constant
