"""Existing structures with evidence, and ageing ones. Each g takes numbers or NumPy arrays.

Each also has the exact `chance` of failure given all inputs but its loads, from SciPy, so that a
reference needs few points. No default was tuned on those in `UNSEEN`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

import torchrel as tr
from torchrel import Gumbel, LogNormal, Normal


@dataclass(frozen=True)
class Structure:
    """A problem. With `years` it is one of `lifetime`. `calls` is its target, if it has one."""

    g: Callable[..., Any]
    inputs: tr.Inputs
    chance: Callable[..., Any]
    given: dict[str, Any] = field(default_factory=dict)
    years: int = 0
    renewed: tuple[str, ...] = ()
    system: str | None = None
    calls: int | None = None


def frozen(variable: Any) -> Any:
    """SciPy's form of a normal, lognormal or Gumbel variable."""
    mean, std = variable.mean, variable.std
    if isinstance(variable, Gumbel):
        scale = std * math.sqrt(6) / math.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    if isinstance(variable, LogNormal):
        variance = math.log1p((std / mean) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
    return stats.norm(mean, std)


def _proof_load(level: float) -> Structure:
    load = Gumbel(mean=80, std=15)
    return Structure(
        lambda R, S: {"service": R - S, "proof": R - level},
        tr.Inputs({"R": Normal(mean=150, std=20), "S": load}),
        lambda R, S: frozen(load).sf(R),
        {"proof": (0, None)},
        calls=30,
    )


def _measured_strength() -> Structure:
    weibull = stats.weibull_min(3, scale=10)
    return Structure(
        lambda R: {"margin": R - 2, "strength": R},
        tr.Inputs({"R": tr.Weibull(mean=weibull.mean(), std=weibull.std())}),
        lambda R: R <= 2,
        {"strength": Normal(mean=6, std=1)},
        calls=25,
    )


def _three_measurements() -> Structure:
    def g(x1, x2, x3, x4, x5, x6, x7, x8):
        margin = 2 * x1 + 3 * x2 + 6 * x3 + 4 * x4 - x5 - 2 * x6 - 4 * x7 - 4 * x8
        return {"margin": margin, "first": x1 + x2, "second": x2 + x3, "third": x3 + x4}

    def chance(x1, x2, x3, x4, **_):
        return stats.norm(110, 2 * math.sqrt(37)).sf(2 * x1 + 3 * x2 + 6 * x3 + 4 * x4)

    inputs = tr.Inputs({f"x{i}": Normal(mean=10, std=2) for i in range(1, 9)})
    given = dict.fromkeys(("first", "second", "third"), Normal(mean=20, std=1))
    return Structure(g, inputs, chance, given, calls=45)


def _crack() -> Structure:
    """Paris's law, in mm and MPa. A first inspection found nothing, and a second one 0.9 mm."""
    wall, service = 30.0, LogNormal(mean=5e6, cov=0.1)

    def growth(a0, C, m, stress):
        """A power of the depth, which falls by the same amount in each cycle."""
        power = 1 - m / 2
        return power, a0**power, -power * C * (1.12 * stress * math.sqrt(math.pi)) ** m

    def life(**x):
        power, start, rate = growth(**x)
        return (start - wall**power) / rate

    def depth(cycles, **x):
        power, start, rate = growth(**x)
        return np.maximum(start - rate * cycles, wall**power) ** (1 / power)

    def g(detectable, cycles, **x):
        unseen = np.log(detectable / depth(1.5e6, **x))
        return {"fatigue": np.log(life(**x) / cycles), "unseen": unseen, "depth": depth(3e6, **x)}

    variables = {
        "a0": LogNormal(mean=0.3, cov=0.5),
        "C": LogNormal(mean=1.8e-13, cov=0.4),
        "m": Normal(mean=3, std=0.04),
        "stress": LogNormal(mean=50, cov=0.1),
        "detectable": LogNormal(mean=0.8, cov=0.4),
        "cycles": service,
    }
    return Structure(
        g,
        tr.Inputs(variables),
        lambda detectable, cycles, **x: frozen(service).sf(life(**x)),
        {"unseen": (0, None), "depth": Normal(mean=0.9, std=0.15)},
        calls=80,
    )


def _ageing() -> Structure:
    load = Gumbel(mean=60, std=12)
    variables = {
        "R": LogNormal(mean=300, cov=0.1),
        "k": LogNormal(mean=0.003, cov=0.4),
        "G": Normal(mean=80, std=8),
        "Q": load,
    }
    return Structure(
        lambda R, k, G, Q, t: R * (1 - k * t) - G - Q,
        tr.Inputs(variables),
        lambda R, k, G, Q, t: frozen(load).sf(R * (1 - k * t) - G),
        years=50,
        renewed=("Q",),
        calls=60,
    )


def _inspected() -> Structure:
    """The same, with a loss of 9 % ± 1 % measured in year 20."""
    ageing = _ageing()

    def g(**x):
        return {"margin": ageing.g(**x), "loss": 20 * x["k"]}

    return replace(ageing, g=g, given={"loss": Normal(mean=0.09, std=0.01)}, calls=None)


def _stay_cable() -> Structure:
    """A cable and its anchor, in kN, m and t. Its frequency was measured to half a per cent."""
    traffic = Gumbel(mean=900, std=170)

    def margins(strength, area, anchor, dead, **_):
        return strength * area - dead, anchor - 1.1 * dead

    def g(load, **x):
        cable, anchor = margins(**x)
        frequency = np.sqrt(x["dead"] / (x["mass"] * x["area"])) / (2 * x["length"])
        return {"cable": cable - load, "anchor": anchor - load, "frequency": frequency}

    variables = {
        "strength": LogNormal(mean=4600, cov=0.06),
        "area": Normal(mean=1, std=0.04),
        "anchor": LogNormal(mean=5000, cov=0.08),
        "dead": LogNormal(mean=2000, cov=0.12),
        "mass": Normal(mean=0.025, std=0.0005),
        "length": Normal(mean=80, std=0.4),
        "load": traffic,
    }
    return Structure(
        g,
        tr.Inputs(variables, {("strength", "anchor"): 0.4}),
        lambda **x: frozen(traffic).sf(np.minimum(*margins(**x))),
        {"frequency": Normal(mean=1.92, std=0.01)},
        system="series",
    )


def _slope() -> Structure:
    """An infinite slope that stood with water at 70 % of its depth, and crept by 24 to 30 mm."""
    level, angle = Gumbel(mean=0.55, std=0.12), math.radians(24)

    def safety(cohesion, friction, weight, depth, water, **_):
        normal = (weight - 9.81 * water) * depth * math.cos(angle) ** 2
        resisting = cohesion + normal * np.tan(np.radians(friction))
        return resisting / (weight * depth * math.sin(angle) * math.cos(angle))

    def g(**x):
        creep = 1e3 * x["weight"] * x["depth"] ** 2 * math.sin(angle) / (2 * x["stiffness"])
        return {"slip": safety(**x) - 1, "stood": safety(**x | {"water": 0.7}), "creep": creep}

    def chance(**x):
        dry, full = (safety(**x | {"water": water}) for water in (0.0, 1.0))
        return frozen(level).sf((dry - 1) / (dry - full))

    variables = {
        "cohesion": LogNormal(mean=8, cov=0.3),
        "friction": LogNormal(mean=30, cov=0.08),
        "weight": Normal(mean=19, std=0.8),
        "depth": LogNormal(mean=4, cov=0.12),
        "stiffness": LogNormal(mean=5000, cov=0.2),
        "water": level,
    }
    inputs = tr.Inputs(variables, {("cohesion", "friction"): -0.3})
    return Structure(g, inputs, chance, {"stood": (1, None), "creep": (24, 30)})


def _bowed_strut() -> Structure:
    """A strut whose bow was measured without its sign, at about 3.5 of its deviations."""
    force = Gumbel(mean=300, std=45)

    def capacity(fy, E, bow, eccentricity, **_):
        squash, euler = 3 * fy, 5.5 * E
        half = (squash + euler * (1 + np.hypot(bow + eccentricity, 2) / 40)) / 2
        return half - np.sqrt(half**2 - squash * euler)

    def g(**x):
        return {"buckling": capacity(**x) - x["load"], "squared bow": x["bow"] ** 2}

    variables = {
        "fy": LogNormal(mean=300, cov=0.07),
        "E": LogNormal(mean=205, cov=0.04),
        "bow": Normal(mean=0, std=3),
        "eccentricity": Normal(mean=1, std=2),
        "load": force,
    }
    given = {"squared bow": LogNormal(mean=120, cov=0.15)}
    return Structure(g, tr.Inputs(variables), lambda **x: frozen(force).sf(capacity(**x)), given)


def _pipe() -> Structure:
    """A pit that deepens as a power of time, under a pressure that lasts. Nothing is renewed."""
    pressure = Normal(mean=7, std=0.5)

    def burst(wall, strength, rate, power, t, **_):
        return 2 * strength * (wall - 0.7 * rate * t**power) / 600

    variables = {
        "wall": Normal(mean=9, std=0.3),
        "strength": LogNormal(mean=380, cov=0.06),
        "rate": LogNormal(mean=0.2, cov=0.25),
        "power": Normal(mean=0.65, std=0.04),
        "pressure": pressure,
    }
    return Structure(
        lambda **x: burst(**x) - x["pressure"],
        tr.Inputs(variables),
        lambda **x: frozen(pressure).sf(burst(**x)),
        years=40,
    )


def _weld() -> Structure:
    """Miner's sum for a weld that is 15 years old, under growing traffic. Nothing is renewed."""
    limit = LogNormal(mean=1, cov=0.3)

    def damage(constant, stress, growth, t, **_):
        return 1e5 * stress**3 * np.expm1(growth * (15 + t)) / growth / constant

    variables = {
        "constant": LogNormal(mean=2.5e12, cov=0.45),
        "stress": Normal(mean=40, std=4),
        "growth": LogNormal(mean=0.02, cov=0.25),
        "limit": limit,
    }
    return Structure(
        lambda **x: np.log(x["limit"] / np.abs(damage(**x))),
        tr.Inputs(variables),
        lambda **x: frozen(limit).cdf(np.abs(damage(**x))),
        years=25,
    )


def _timber_roof() -> Structure:
    """A decaying roof under snow and wind. It carried a test load, and was drilled in year 10."""
    snow, wind = Gumbel(mean=1.0, std=0.35), Gumbel(mean=0.8, std=0.25)

    def reserves(bending, fixing, dead, decay, t, **_):
        return bending * (1 - decay * t / 200) ** 2 - dead, fixing * np.exp(-decay * t / 100) + dead

    def g(**x):
        down, up = reserves(**x)
        seen = {"test": x["bending"] - x["dead"], "rot": 10 * x["decay"]}
        return {"beam": down - x["snow"], "uplift": up - x["wind"]} | seen

    def chance(**x):
        down, up = reserves(**x)
        return -np.expm1(frozen(snow).logcdf(down) + frozen(wind).logcdf(up))

    variables = {
        "bending": LogNormal(mean=5.5, cov=0.18),
        "fixing": LogNormal(mean=2.6, cov=0.15),
        "dead": Normal(mean=0.7, std=0.07),
        "decay": LogNormal(mean=0.6, cov=0.5),
        "snow": snow,
        "wind": wind,
    }
    given = {"test": (3, None), "rot": Normal(mean=8, std=1.5)}
    return Structure(g, tr.Inputs(variables), chance, given, 30, ("snow", "wind"), "series")


TUNED = {
    **{f"proof_load_{level}": _proof_load(level) for level in (100, 120, 140)},
    "measured_strength": _measured_strength(),
    "three_measurements": _three_measurements(),
    "crack": _crack(),
    "ageing": _ageing(),
    "ageing_inspected": _inspected(),
    "pipe": _pipe(),
}
UNSEEN = {
    "stay_cable": _stay_cable(),
    "slope": _slope(),
    "bowed_strut": _bowed_strut(),
    "weld": _weld(),
    "timber_roof": _timber_roof(),
}
STRUCTURES = TUNED | UNSEEN
