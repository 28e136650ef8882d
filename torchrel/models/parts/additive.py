"""An additive kernel, which learns a sum of functions of single inputs from few points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.gp import Features, Form, ParameterPrior, TrainingData, block_rows, kernels
from torchrel.models.gp.likelihood import Sensitivities
from torchrel.models.gp.parts import Derivatives, Layout
from torchrel.models.parts import stationary
from torchrel.models.parts.stationary import LOG_LENGTH_SPREAD, OfFamily, Stationary

# It costs as much as one kernel for each input, and so is not tried with more inputs than these.
_MOST_INPUTS = 12


@dataclass(frozen=True)
class Additive(OfFamily):
    """w · meanⱼ k(|aⱼ − bⱼ| / ℓⱼ). Its parameters are log w and the d log length scales."""

    def phrases(self) -> dict[str, str]:
        return {"extra": "additive part"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        weight = ParameterPrior.normal(1, (-8, 18), 2.0, 5.0)
        mean, common = stationary.LOG_LENGTH_MEAN, stationary.LOG_LENGTH_DEVIATION
        lengths = ParameterPrior.normal(training.dim, (-3, 7), mean, LOG_LENGTH_SPREAD, common)
        return ParameterPrior.joined([weight, lengths])

    def _scaled_gaps(self, theta: Tensor, a: Tensor, b: Tensor, at_once: int) -> Iterator[Tensor]:
        """rate · ((aⱼ − bⱼ) / ℓⱼ)², as … × j × n × m, for so many inputs j at a time."""
        rate = kernels.RATES[self.family]
        scale, zero = math.sqrt(abs(rate)) / theta[1:].exp(), a.new_zeros(())
        left, right = ((z * scale).mT.contiguous().split(at_once, -2) for z in (a, b))
        for rows, columns in zip(left, right, strict=True):
            gaps = rows.unsqueeze(-1) - columns.unsqueeze(-2)
            yield torch.addcmul(zero, gaps, gaps, value=math.copysign(1, rate))

    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        # Small matrices are computed for all inputs at once, and large ones one by one, in cache.
        dim = a.shape[-1]
        small = a.shape[-2] <= 2 * block_rows(dim * b.shape[-2], a) and a.shape[-2] < 256
        gaps = self._scaled_gaps(theta, a, b, dim if small else 1)
        each = (kernels.correlation(self.family, scaled) for scaled in gaps)
        total = next(each).sum(-3)
        for term in each:
            total.add_(term.squeeze(-3))
        return total.mul_(theta[0].exp() / dim)

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        return theta[0].exp() * a.new_ones(a.shape[:-1])

    def random_features(self, theta: Tensor, count: int, like: Tensor) -> Features:
        dim = like.shape[-1]
        of_one_input = kernels.fourier_features(self.family, count // dim, like[..., :1])

        def features(z: Tensor) -> Tensor:
            weight, lengths = theta.to(z).exp().split([1, dim])
            return (weight / dim).sqrt() * of_one_input((z / lengths).unsqueeze(-1)).flatten(-2)

        return features

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        dim = prepared.shape[1]
        scaled = next(self._scaled_gaps(theta, prepared, prepared, dim))
        by_length = scaled / kernels.RATES[self.family]
        by_length *= kernels.correlation_slope(self.family, scaled.clone())
        changes = torch.cat([kernels.correlation(self.family, scaled).sum(0, True), by_length])
        factor = theta[0].exp() / dim
        gradient = 0.5 * factor * (changes.flatten(1) @ at.weights.flatten())
        return gradient, factor * (changes @ at.alpha)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        plain = form.simplified
        suits = 1 < training.dim <= _MOST_INPUTS and not training.shared and not form.divides
        if suits and isinstance(plain.kernel, Stationary):
            # A rough kernel may have won only because it had to explain the additive part as well.
            for family in (plain.kernel.family, "gaussian"):
                yield plain.with_parts(Stationary(family, plain.kernel.tied), Additive(family))

    def is_like(self, other: object) -> bool:
        return isinstance(other, Additive)

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        own = layout[self.slot]
        return stationary.short_to_long(mean, slice(own.start + 1, own.stop))
