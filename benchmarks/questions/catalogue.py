"""The true optimum of a design from stock, by trying every combination on the true g.

Combinations are tried from the cheapest up. Ever larger importance samples discard those that are
clearly unsafe. Such a sample can only miss failures, so it discards no safe one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, islice, product
from typing import Any

import numpy as np
import torch
from scipy import special

import torchrel as tr
from benchmarks.questions import truth
from benchmarks.questions.cases import DesignCase, inputs_at
from benchmarks.store import Record

# Samples of 2ⁿ points, each with the multiple of the target Pf that it takes to discard a design.
SIEVES = ((6, 4.0), (12, 1.25), (17, 1.02))
# A continuous parameter is tried at this many values.
GRID = 801


def values_of(given: Any) -> list[Any]:
    if isinstance(given, tuple):
        return np.linspace(*given, GRID).tolist()
    return list(getattr(given, "values", given))


def optimum(case: DesignCase) -> Record:
    """The cheapest safe design with its β, and how many combinations there are."""
    axes = list(map(values_of, case.ranges.values()))
    designs = [dict(zip(case.ranges, each, strict=True)) for each in product(*axes)]
    count, target, rng = len(designs), special.ndtr(-case.beta), np.random.default_rng(0)
    designs = [it for it in designs if not case.constraints or np.min(case.constraints(**it)) >= 0]
    designs.sort(key=lambda it: case.cost(**it))
    # Each margin's samples lie around its quantile at the target, for a design in the middle.
    middle = {name: axis[len(axis) // 2] for name, axis in zip(case.ranges, axes, strict=True)}
    samplers = []
    for problem in case.at(middle):
        level = truth.shift_to(problem, target)
        samplers.append(
            truth.sampler(replace(problem, g=lambda x, g=problem.g, by=level: g(x) - by), rng)
        )
    passed = iter(designs)
    for n, excess in SIEVES:
        for column, draw in enumerate(samplers):
            passed = _sieved(case, passed, column, draw(n), excess * target)
    for design in passed:
        if min(betas := truth.betas(case, design, 16)) >= case.beta:
            found = {"parameters": design, "cost": float(case.cost(**design))}
            return found | {"betas": [round(it, 3) for it in betas], "combinations": count}
    raise ValueError(f"No design of {case.name} is safe.")


def _sieved(
    case: DesignCase, designs: Iterator[Record], column: int, sample: truth.Sample, most: float
) -> Iterator[Record]:
    """Those `designs` at which the margin in `column` has a Pf under `most` on the `sample`."""
    u = torch.from_numpy(sample.u)
    shared = case.inputs.to_physical(u) if isinstance(case.inputs, tr.Inputs) else None

    def points(design: Record) -> torch.Tensor:
        if shared is None:
            return inputs_at(case.inputs, design).to_physical(u)
        return torch.cat([shared, u.new_tensor([*design.values()]).expand(len(u), -1)], 1)

    while batch := list(islice(designs, 1 + 2**13 // len(u))):
        margins = case.model(torch.cat(list(map(points, batch)))).view(len(batch), len(u), -1)
        yield from compress(batch, (margins[..., column] <= 0).numpy() @ sample.weights < most)
