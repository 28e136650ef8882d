"""A cantilever that fails if it yields or if it deflects too far: a series system.

One run gives both margins, in their own units, and each gets its own surrogate.
"""

import math

import torchrel as tr

inputs = tr.Inputs(
    {
        "strength": tr.Normal(mean=280, std=14),  # MPa
        "E": tr.Normal(mean=200e3, std=10e3),  # MPa
        "sideways": tr.Normal(mean=2200, std=450),  # N, at the tip
        "downward": tr.Normal(mean=4400, std=450),  # N, at the tip
        "length": 2500,  # mm
        "width": 62,
        "depth": 98,
    }
)


def margins(
    strength: float,
    E: float,
    sideways: float,
    downward: float,
    length: float,
    width: float,
    depth: float,
) -> dict[str, float]:
    area = width * depth
    stress = 6 * length / area * (sideways / width + downward / depth)
    deflection = 4 * length**3 / (E * area) * math.hypot(sideways / width**2, downward / depth**2)
    return {"yield": strength - stress, "deflection": 55 - deflection}


result = tr.analyze(margins, inputs, system="series", seed=0)
print(result, result.explain(), sep="\n\n")
