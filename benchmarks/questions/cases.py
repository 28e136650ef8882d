"""The questions that are benchmarked, each reducible to plain reliability problems.

Every model maps `n × d` points, in the order of its inputs' names, to `n` or `n × m` values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

import torchrel as tr
from torchrel.problems import Problem

Model = Callable[[Tensor], Tensor]
Family = tr.Inputs | Callable[..., tr.Inputs]


def inputs_at(inputs: Family, parameters: dict[str, float]) -> tr.Inputs:
    if isinstance(inputs, tr.Inputs):
        return tr.Inputs(dict(inputs.variables) | parameters, dict(inputs.correlation) or None)
    return inputs(**parameters)


@dataclass(frozen=True)
class TailCase:
    """A response's tail between two probabilities. `calls` is the target for the median."""

    name: str
    model: Model
    inputs: tr.Inputs
    probabilities: tuple[float, float]
    side: Literal["upper", "lower"] = "upper"
    calls: int | None = None

    def at(self, level: float) -> Problem:
        sign = 1 if self.side == "upper" else -1
        return Problem(self.name, lambda x: sign * (level - self.model(x)), self.inputs, math.nan)

    def solve(self, model: Model, **options: Any) -> "tr.Tail":
        return tr.exceedance(
            model, self.inputs, probabilities=self.probabilities, side=self.side, **options
        )


@dataclass(frozen=True)
class SweepCase:
    """Pf against one parameter."""

    name: str
    model: Model
    inputs: Family
    parameter: str
    span: tuple[float, float]
    calls: int | None = None

    def at(self, value: float) -> Problem:
        inputs = inputs_at(self.inputs, {self.parameter: value})
        return Problem(self.name, self.model, inputs, math.nan)

    def solve(self, model: Model, **options: Any) -> "tr.Curve":
        return tr.sweep(model, self.inputs, {self.parameter: self.span}, **options)


@dataclass(frozen=True)
class DesignCase:
    """The least cost at which each margin, or with `system` all together, reaches `beta`."""

    name: str
    model: Model
    inputs: Family
    ranges: dict[str, Any]
    cost: Callable[..., float]
    beta: float
    constraints: Callable[..., Any] | None = None
    system: Literal["series", "parallel"] | None = None
    calls: int | None = None

    def at(self, parameters: dict[str, float]) -> list[Problem]:
        """A problem for each β that must reach the target."""
        inputs = inputs_at(self.inputs, parameters)
        median = inputs.to_physical(torch.zeros(1, inputs.dim, dtype=torch.float64, device="cpu"))
        margins = self.model(median)
        if self.system or margins.ndim == 1:
            return [Problem(self.name, self.model, inputs, math.nan, self.system)]
        return [
            Problem(self.name, lambda x, i=i: self.model(x)[:, i], inputs, math.nan)
            for i in range(margins.shape[1])
        ]

    def solve(self, model: Model, **options: Any) -> "tr.Design":
        return tr.design(
            model,
            self.inputs,
            self.ranges,
            cost=self.cost,
            target_beta=self.beta,
            constraints=self.constraints,
            system=self.system,
            **options,
        )


CurveCase = TailCase | SweepCase
