"""How likely is a steel tie rod to yield? Replace `margin` with your own model."""

import math

import torchrel as tr

inputs = tr.Inputs(
    {
        "strength": tr.LogNormal(mean=400, cov=0.07),  # MPa
        "diameter": tr.Normal(mean=30, std=0.5),  # mm
        "load": tr.Gumbel(mean=120, std=20),  # kN
    }
)


def margin(strength: float, diameter: float, load: float) -> float:
    """Resistance less load, in kN. The rod fails where this is zero or less."""
    return strength * math.pi * diameter**2 / 4 / 1000 - load


result = tr.analyze(margin, inputs, seed=0)
print(result, result.explain(), sep="\n\n")
