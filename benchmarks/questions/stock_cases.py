"""Designs from stock. The method may be tuned on `tuned`, and must not be on `unseen`."""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.questions.cases import DesignCase, inputs_at
from torchrel import Choice, Gumbel, Inputs, LogNormal, Normal

# Cross-sections in cm².
FLATS = (9.6, 12.3, 15.5, 17.4, 19.2, 22.7, 25.4, 29.7, 34.8, 40.3)
TUBES = (8.6, 10.7, 12.9, 15.5, 18.4, 21.9, 25.7, 30.2, 35.3, 41.1, 47.6, 55.2)
# Sawn timber, as breadth × depth in mm, in the order of its area.
TIMBER = sorted(
    ((b, h) for b in (45, 60, 75, 100) for h in (145, 170, 195, 220, 245)), key=math.prod
)
JOISTS = {f"{b}x{h}": (b, h) for b, h in TIMBER}


def bolted_tie(x: Tensor) -> Tensor:
    """In kN: yield, rupture of the net section with its shear lag, and shear of the M20 bolts."""
    fy, fu, fub, load, area, bolts = x.unbind(-1)
    net = fu * (area - 2.2) * (1 - 0.9 / bolts) / 10
    shear = 0.6 * 0.245 * fub * bolts * (1.04 - 0.01 * bolts)
    return torch.stack([fy * area / 10, net, shear], -1) - load.unsqueeze(-1)


# One half of a Warren truss, 24 m long and 2 m deep. For each bar: its group, its length in m, and
# its force under unit loads on all six top nodes, on the middle two, and at midspan.
_SLANT = math.sqrt(2)
_BARS = np.array(
    [
        *((0, 4, 3, 1, 0.5), (0, 4, 5, 2, 1)),
        *((1, 4, 7, 3, 1.5), (1, 4, 9, 5, 2.5)),
        *((2, 4, 8, 4, 2), (2, 2, 9, 5, 3)),
        *((3, 2 * _SLANT, shear * _SLANT, _SLANT, _SLANT / 2) for shear in (3, 2, 2)),
        *((4, 2 * _SLANT, shear * _SLANT, _SLANT, _SLANT / 2) for shear in (1, 1)),
        (4, 2 * _SLANT, 0, 0, _SLANT / 2),
    ]
)
GROUPS = ("outer", "bottom", "top", "struts", "web")
_LENGTHS = 2 * np.bincount(_BARS[:, 0].astype(int), _BARS[:, 1])


def truss(x: Tensor) -> Tensor:
    """Each group's yield, or buckling at 0.7 of that, in kN; and the sag at midspan in mm."""
    dead, snow, hoist, fy, modulus = x[:, :5].split(1, -1)
    group, length, of_all, of_middle, virtual = x.new_tensor(_BARS).T
    force, area = (dead + snow) * of_all + hoist * of_middle, x[:, 5:]
    largest = torch.stack([force[:, group == k].amax(1) for k in range(5)], 1)
    strength = fy * area * x.new_tensor([0.7, 1, 0.7, 0.7, 0.7]) / 10
    sag = 20 * (force * virtual * length / (modulus * area[:, group.long()])).sum(1, True)
    return torch.cat([strength - largest, 100 - sag], 1)


def floor(x: Tensor) -> Tensor:
    """Bending and sag of the joists that share a floor 6 m wide, over a span of 4.2 m."""
    strength, modulus, load, section_modulus, inertia, joists = x.unbind(-1)
    line = (0.6 + load) * 6 / (joists - 1)
    stress = line * 4200**2 / 8 / section_modulus
    return torch.stack(
        [1 - stress / strength, 28 - 5 * line * 4200**4 / (384 * modulus * inertia)], -1
    )


def floor_inputs(section: str, joists: int) -> Inputs:
    b, h = JOISTS[section]
    return Inputs(
        {
            "fm": LogNormal(mean=32, cov=0.22),
            "E": LogNormal(mean=11000, cov=0.13),
            "q": Gumbel(mean=1.1, cov=0.35),
            "W": b * h**2 / 6,
            "I": b * h**3 / 12,
            "joists": joists,
        }
    )


def floor_cost(section: str, joists: int) -> float:
    """Timber and labour for each joist, and the height that the floor adds to the walls."""
    b, h = JOISTS[section]
    return joists * (b * h / 400 + 4) + 2.6 * h


def tuned() -> list[DesignCase]:
    tie = {
        "fy": LogNormal(mean=400, cov=0.07),
        "fu": LogNormal(mean=540, cov=0.05),
        "fub": LogNormal(mean=900, cov=0.06),
        "S": Gumbel(mean=400, cov=0.15),
    }
    roof = {
        "G": Normal(mean=18, cov=0.08),
        "Q": Gumbel(mean=12, cov=0.25),
        "F": Normal(mean=25, cov=0.2),
        "fy": LogNormal(mean=400, cov=0.07),
        "E": LogNormal(mean=210, cov=0.04),
    }
    return [
        DesignCase(
            "bolted_tie",
            bolted_tie,
            Inputs(tie),
            {"A": Choice(FLATS), "n": range(4, 13)},
            cost=lambda A, n: 4.7 * A + 6.5 * n,
            beta=3.8,
            calls=50,
        ),
        DesignCase(
            "truss_catalogue",
            truss,
            Inputs(roof),
            dict.fromkeys(GROUPS, Choice(TUBES)),
            cost=lambda **areas: 0.785 * _LENGTHS @ list(areas.values()),
            beta=3.3,
            calls=150,
        ),
        DesignCase(
            "timber_floor",
            floor,
            floor_inputs,
            {"section": Choice(list(JOISTS)), "joists": range(7, 22)},
            cost=floor_cost,
            beta=3.2,
        ),
    ]


def reinforced_beam(x: Tensor) -> Tensor:
    """Bending of a beam 300 mm wide, in kNm, with its own weight over a span of 7 m."""
    fy, fc, moment, cover, bar, bars, depth = x.unbind(-1)
    tension = fy * bars * math.pi * bar**2 / 4
    lever = depth - cover - bar / 2 - tension / (1.7 * 300 * fc)
    return tension * lever / 1e6 - moment - 25 * 0.3 * depth / 1000 * 7**2 / 8


def pile_group(x: Tensor) -> Tensor:
    """The shaft and base resistance of bored piles in clay, less their load, in kN."""
    strength, adhesion, load, diameter, length, piles = x.unbind(-1)
    one = math.pi * diameter * strength * (adhesion * length + 9 * diameter / 4)
    return piles * (1 - 0.012 * piles) * one - load


def pile_inputs(diameter: float) -> Inputs:
    return Inputs(
        {
            "cu": LogNormal(mean=90, cov=0.18),
            "alpha": Normal(mean=0.55, cov=0.08),
            "N": Gumbel(mean=3600, cov=0.12),
            "D": Normal(mean=diameter, std=0.015),
        }
    )


def unseen() -> list[DesignCase]:
    beam = {
        "fy": LogNormal(mean=560, cov=0.06),
        "fc": LogNormal(mean=36, cov=0.16),
        "M": Gumbel(mean=170, cov=0.18),
        "cover": Normal(mean=45, std=9),
    }
    return [
        DesignCase(
            "reinforced_beam",
            reinforced_beam,
            Inputs(beam),
            {"bar": Choice([12, 16, 20, 25, 32]), "bars": range(2, 8), "depth": (400, 800)},
            # Concrete and formwork, steel, and the labour for each bar.
            cost=lambda bar, bars, depth: 0.11 * depth + bars * (0.024 * bar**2 + 1.5),
            beta=3.8,
            # The bars must fit in one layer.
            constraints=lambda bar, bars, depth: 230 - bars * bar - (bars - 1) * max(bar, 25),
        ),
        DesignCase(
            "pile_group",
            pile_group,
            lambda diameter, **counts: inputs_at(pile_inputs(diameter), counts),
            {
                "diameter": Choice([0.45, 0.6, 0.75, 0.9, 1.2]),
                "L": range(8, 25),
                "piles": range(3, 13),
            },
            # Concrete, boring that gets dearer with depth, and setting up the rig.
            cost=lambda diameter, L, piles: piles * (L * (150 * diameter**2 + 25 + 2.2 * L) + 420),
            beta=3.5,
        ),
    ]
