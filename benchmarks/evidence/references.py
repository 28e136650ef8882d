"""Reference values, by Sobol points over the inputs and the exact chance of the loads."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc

from benchmarks.evidence.problems import STRUCTURES, Structure, frozen

# The points have this deviation in standard normal space, so that they reach the tails.
_WIDTH = 1.4
# There are 2 to these powers of points.
_POINTS, _POINTS_OF_A_LIFETIME = 21, 18


def likelihood(structure: Structure, outputs: Any) -> Any:
    """The likelihood of the structure's evidence, for what its g has returned."""
    product = 1.0
    for name, seen in structure.given.items():
        if isinstance(seen, tuple):
            product = product * (outputs[name] > seen[0]) * (outputs[name] <= (seen[1] or math.inf))
        else:
            product = product * frozen(seen).pdf(outputs[name])
    return product


@cache
def reference(name: str, seed: int = 0) -> dict[str, Any]:
    """`prior`, `pf` and `likelihood`; or for a lifetime, `at` and `annual` for every year."""
    structure = STRUCTURES[name]
    inputs, power = structure.inputs, _POINTS_OF_A_LIFETIME if structure.years else _POINTS
    cube = qmc.Sobol(inputs.dim, rng=seed).random_base2(power).clip(1e-12, 1 - 1e-12)
    u = _WIDTH * special.ndtri(cube)
    before = special.softmax((_WIDTH**-2 - 1) * np.square(u).sum(1) / 2)
    x = inputs.arguments(inputs.to_physical(torch.from_numpy(u)))
    weights = before * likelihood(
        structure, structure.g(**x, **{"t": 1} if structure.years else {})
    )
    total = weights.sum()
    if not structure.years:
        chance = structure.chance(**x)
        return {"prior": before @ chance, "pf": weights @ chance / total, "likelihood": total}
    failed, at = np.zeros(len(u)), [0.0]
    for t in range(1, structure.years + 1):
        with np.errstate(over="ignore"):
            chance = structure.chance(**x, t=t)
        # A load that lasts has one chance to be too large, and a renewed one has a new chance.
        failed = failed + (1 - failed) * chance if structure.renewed else np.maximum(failed, chance)
        at.append(weights @ failed / total)
    return {"at": np.array(at[1:]), "annual": np.diff(at) / (1 - np.array(at[:-1]))}
