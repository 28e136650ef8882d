"""Independent noise in the values, of a known size or of a fitted one that may vary."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrel.models.gp import Form, ParameterPrior, TrainingData, slopes
from torchrel.models.gp.likelihood import Equations, Sensitivities, Solution
from torchrel.models.gp.parts import Derivatives, Effort, Part, Slot

# Log prior odds against noise that nobody declared, which could explain away real detail of g.
_UNDECLARED = 4.0
# Log prior odds against a size that varies, and the prior deviation of each slope of the log
# variance. Noise in proportion to an input with a coefficient of variation of 0.25 has that slope.
_VARYING, _SLOPE = 1.0, 0.5
# The runs needed for each slope. With fewer, a small noise at one end passes for a perfect fit.
_RUNS_PER_SLOPE = 15
_WAYS = {"": "", "level": " that varies with g", "inputs": " that varies with the inputs"}


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """A relative variance exp(`slopes` · u − `offset`), or 1 without slopes.

    The product is kept within the `limits` that it has at the runs.
    """

    slopes: Tensor | None = None
    offset: float = 0.0
    limits: tuple[float, float] = (0.0, 0.0)

    def __call__(self, u: Tensor) -> Tensor:
        if self.slopes is None:
            return u.new_ones(len(u))
        return ((u @ self.slopes.to(u)).clamp(*self.limits) - self.offset).exp()


class _NoiseLevels(NamedTuple):
    proportions: Tensor
    """Each value's noise variance over the mean one."""
    known_mean: float | None
    regressors: Tensor
    """What the log variance is linear in, n × p. The first column holds ones."""


@dataclass(frozen=True)
class Noise(Part):
    """Its first parameter is the log of the usual noise variance over the process variance.

    If the noise is known, that ratio therefore sets the process variance. If it `varies`, the other
    parameters are the slopes of that logarithm in standard normal space: along the least-squares
    slope of g for "level", and along each axis for "inputs".
    """

    varies: str = ""
    slot = Slot.NOISE

    def phrases(self) -> dict[str, str]:
        return {"noise": f"with noise{_WAYS[self.varies]}"}

    def _directions(self, training: TrainingData) -> Tensor:
        """The directions in which the log variance has a slope, as columns."""
        if self.varies == "level":
            return normalize(slopes(training.u, training.y), dim=0).unsqueeze(1)
        axes = torch.ones_like(training.u[0]).diag()
        return axes if self.varies else axes[:, :0]

    def shape(self, fit: Solution, row: int) -> NoiseShape:
        """The noise variance of `fit` at any point, relative to that of the run in `row`."""
        if not self.varies:
            return NoiseShape()
        gradient = self._directions(fit.training) @ fit.theta_of(self.slot)[1:]
        logs = fit.training.u @ gradient
        return NoiseShape(gradient, float(logs[row]), (float(logs.min()), float(logs.max())))

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        count = self._directions(training).shape[1]
        of_slopes = ParameterPrior.normal(count, (-3, 3), 0.0, _SLOPE)
        return ParameterPrior.joined([ParameterPrior.normal(1, (-23, 7), -6.0, 5.0), of_slopes])

    def prepare(self, form: Form, training: TrainingData) -> _NoiseLevels:
        offsets = (training.u - training.u.mean(0)) @ self._directions(training)
        regressors = pad(offsets, (1, 0), value=1.0)
        if (known := training.observed.noise) is not None:
            return _NoiseLevels(known / known.mean(), float(known.mean()), regressors)
        steps = None if self.varies else training.rounding
        variances = torch.ones_like(training.y) if steps is None else steps.square()
        return _NoiseLevels(variances / variances.mean(), None, regressors)

    def contribute(self, theta: Tensor, prepared: _NoiseLevels, equations: Equations) -> None:
        equations.noise_ratios = prepared.proportions * (prepared.regressors @ theta).exp()
        if prepared.known_mean is not None:
            equations.variance = prepared.known_mean / math.exp(theta)

    def derivatives(self, theta: Tensor, prepared: _NoiseLevels, at: Sensitivities) -> Derivatives:
        changes = prepared.proportions * (prepared.regressors @ theta).exp() * prepared.regressors.T
        gradient, vectors = 0.5 * changes @ at.weights.diagonal(), changes * at.alpha
        if prepared.known_mean is not None:
            # The noise is fixed, so a larger ratio means a smaller process variance.
            gradient += 0.5 * (at.residual.square().sum() - at.expected_misfit)
            vectors -= at.solution.factor @ at.residual
        return gradient, vectors

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        yield form.without(cls.slot) if form.noisy else form.with_parts(Noise())
        # Undeclared noise keeps one size, or it could explain away the detail of g in one region.
        # So does that of a kernel which other margins share.
        if training.noise_declared and training.observed.noise is None and not training.shared:
            n, dim = training.u.shape
            counts = {"": 0, "level": 1, "inputs": dim if dim > 1 else math.inf}
            allowed = (way for way in _WAYS if n >= _RUNS_PER_SLOPE * counts[way])
            yield from (form.with_parts(Noise(way)) for way in allowed)

    def penalty(self, training: TrainingData) -> float:
        expected = training.noise_declared or training.rounding is not None
        return _VARYING * bool(self.varies) if expected else _UNDECLARED

    def effort(self, neighbour: Form) -> Effort:
        return Effort.NONE if neighbour.noisy else Effort.GUESSES

    def borrowed(self, default: Tensor, form: Form, neighbour: Solution) -> Tensor:
        if not neighbour.form.noisy:
            return default
        theirs = neighbour.theta_of(self.slot)
        return theirs if self == neighbour.form[self.slot] else torch.cat([theirs[:1], default[1:]])
