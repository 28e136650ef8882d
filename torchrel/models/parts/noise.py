"""Independent noise in the values, of a known or a fitted size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.models.gp import Form, ParameterPrior, TrainingData
from torchrel.models.gp.likelihood import Equations, Sensitivities
from torchrel.models.gp.parts import Derivatives, Part, Slot

# Log prior odds against noise that nobody declared, which could explain away real detail of g.
_UNDECLARED = 4.0


class _NoiseLevels(NamedTuple):
    proportions: Tensor
    """Each value's noise variance over the mean one."""
    known_mean: float | None


@dataclass(frozen=True)
class Noise(Part):
    """Its parameter is the log of the mean noise variance over the process variance.

    If the noise is known, that ratio therefore sets the process variance.
    """

    slot = Slot.NOISE

    def phrases(self) -> dict[str, str]:
        return {"noise": "with noise"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1, (-23, 7), -6.0, 5.0)

    def prepare(self, form: Form, training: TrainingData) -> _NoiseLevels:
        if (known := training.observed.noise) is not None:
            return _NoiseLevels(known / known.mean(), float(known.mean()))
        steps = training.rounding
        variances = torch.ones_like(training.y) if steps is None else steps.square()
        return _NoiseLevels(variances / variances.mean(), None)

    def contribute(self, theta: Tensor, prepared: _NoiseLevels, equations: Equations) -> None:
        ratio = math.exp(theta)
        equations.noise_ratios = prepared.proportions * ratio
        if prepared.known_mean is not None:
            equations.variance = prepared.known_mean / ratio

    def derivatives(self, theta: Tensor, prepared: _NoiseLevels, at: Sensitivities) -> Derivatives:
        ratios = prepared.proportions * math.exp(theta)
        gradient, vector = 0.5 * at.weights.diagonal() @ ratios, ratios * at.alpha
        if prepared.known_mean is not None:
            # The noise is fixed, so a larger ratio means a smaller process variance.
            gradient += 0.5 * (at.residual.square().sum() - at.expected_misfit)
            vector -= at.solution.factor @ at.residual
        return gradient.view(1), vector.unsqueeze(0)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        yield form.without(cls.slot) if form.noisy else form.with_parts(Noise())

    def penalty(self, training: TrainingData) -> float:
        expected = training.noise_declared or training.rounding is not None
        return 0.0 if expected else _UNDECLARED
