"""The prior covariance among values of a process and its slopes along some directions.

It is a sum of terms, each with a variance of its own. In the metric's coordinates s, a stationary
term f(r²) gives, with a = −2f′, b = 4f″ and Δ = s − s′:

    Cov[g(s), ∇g(s′)·w] = a Δ·w,    Cov[∇g(s)·v, ∇g(s′)·w] = a v·w − b (Δ·v)(Δ·w).

Each observation is a row of the covariance matrix: first the values at the n runs, then S slopes.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.models.gp import squared_distance
from torchrel.models.gradients.metric import Metric

# The stationary terms' families and length scales, in units of the runs' spread. Their mixture
# covers smooth to kinked functions, with no length scale to be fitted.
_STATIONARY = (("gaussian", 2.5), ("gaussian", 0.9), ("matern52", 1.5), ("matern32", 0.6))
# The indices of the further terms:
# - LINEAR is a plane, and QUADRATIC has all products of two coordinates.
# - TRACE is the sum of the squared coordinates. In many inputs, typical points lie far from the
#   centre, and this term shifts g there.
# - INEXACT is a plane that the values show and the gradients do not, as with an inexact adjoint.
# - NO_DERIVATIVE is a function of the inputs that have no derivative.
# - SLOPE_NOISE and NOISE are independent errors in the slopes and in the values.
LINEAR, QUADRATIC, TRACE, INEXACT, NO_DERIVATIVE, SLOPE_NOISE, NOISE = range(len(_STATIONARY), 11)
TERMS = NOISE + 1
# The length scale in the inputs without a derivative, which is usual for inputs of unit deviation.
_NO_DERIVATIVE_LENGTH = 3.0


def stationary_term(family: str, length: float, squares: Tensor) -> tuple[Tensor, Tensor]:
    """f and a of a stationary term, at the squared distances `squares`.

    The exponents are capped at 100, since smaller correlations lead to slow denormal numbers.
    """
    if family == "gaussian":
        f = (squares * (-0.5 / length**2)).clamp_(min=-100).exp_()
        return f, f / length**2
    rate = (5 if family == "matern52" else 3) / length**2
    t = (rate * squares).clamp_(1e-30, 1e4).sqrt_()
    decay = t.neg().exp_()
    rough = torch.addcmul(decay, t, decay)
    if family == "matern32":
        return rough, rate * decay
    return torch.addcmul(rough, t.square(), decay, value=1 / 3), rate / 3 * rough


def _second_coefficient(family: str, length: float, squares: Tensor) -> Tensor:
    """b of a stationary term. For Matérn 3/2 it grows as 1/r, more slowly than Δ² vanishes."""
    if family == "gaussian":
        return stationary_term(family, length, squares)[1] / length**2
    rate = (5 if family == "matern52" else 3) / length**2
    t = (rate * squares).clamp(1e-12, 1e4).sqrt()
    return rate**2 * (-t).exp() / (3 if family == "matern52" else t)


class TermInputs(NamedTuple):
    """The coordinates of N points that each term reads."""

    s: Tensor
    """The metric's coordinates, for the stationary, linear and quadratic terms."""
    squares: Tensor
    """For TRACE: the mean squared coordinate, unweighted and weighted by the metric's diagonal."""
    inexact: Tensor
    no_derivative: Tensor


@dataclass(frozen=True)
class GradientKernel:
    """The terms, for given runs and slopes.

    Attributes:
        z: The runs' points, n × d, less their weighted centre. Other points must be centred too.
        metric, power, spread: The coordinates s are `metric.stretched(z, power) / spread`.
        length: A factor on all length scales.
        typical: The mean gradient (d). INEXACT allows for an error in its length.
        sizes: The typical size of each derivative (d). INEXACT allows for an error in each.
        no_derivative: The columns of the inputs that have no derivative at any run.
        steps: The directions of the slopes, C × d.
        runs, along: For each of the S slopes, its run and its row of `steps`.
    """

    z: Tensor
    metric: Metric
    power: float
    spread: float
    length: float
    typical: Tensor
    sizes: Tensor
    no_derivative: Tensor
    steps: Tensor
    runs: Tensor
    along: Tensor

    def inputs(self, z: Tensor) -> TermInputs:
        inexact = torch.cat([z * self.sizes, (z @ self.typical).unsqueeze(1)], 1)
        s = self.metric.stretched(z, self.power) / self.spread
        no_derivative = z[:, self.no_derivative] / math.sqrt(max(len(self.no_derivative), 1))
        return TermInputs(s, z.square() @ self._square_weights, inexact, no_derivative)

    @property
    def _square_weights(self) -> Tensor:
        weights = torch.stack([torch.ones_like(self.sizes), self.metric.scales.square()], 1)
        return weights / weights.sum(0)

    @cached_property
    @torch.inference_mode(False)
    def _data(self) -> tuple[TermInputs, Tensor, Tensor, Tensor]:
        """The runs, the directions v in the coordinates s, and the slopes of s²/2 and `squares`."""
        runs, directions = self.inputs(self.z), self.inputs(self.steps).s
        offsets = (runs.s @ directions.T)[self.runs, self.along].unsqueeze(1)
        of_squares = 2 * (self.z[self.runs] * self.steps[self.along]) @ self._square_weights
        return runs, directions, offsets, of_squares

    def _sums(self, theta: Tensor, a: TermInputs, b: TermInputs) -> tuple[Tensor, Tensor, Tensor]:
        """For two sets of points: the values' covariance, the stationary terms' a, and s·s′."""
        each, products = theta[..., None, None].unbind(-3), a.s @ b.s.T
        norms = a.s.square().sum(1, keepdim=True) + b.s.square().sum(1)
        squares = norms.sub_(products, alpha=2).clamp_(min=0)
        total = torch.addcmul(each[LINEAR], each[QUADRATIC], products) * products
        total = total + (each[TRACE] * a.squares) @ b.squares.T
        total, slopes = total + (each[INEXACT] * a.inexact) @ b.inexact.T, torch.zeros_like(total)
        for variance, (family, length) in zip(each, _STATIONARY, strict=False):
            f, slope = stationary_term(family, self.length * length, squares)
            total.addcmul_(variance, f)
            slopes.addcmul_(variance, slope)
        if len(self.no_derivative):
            apart = squared_distance(a.no_derivative, b.no_derivative)
            total.addcmul_(
                each[NO_DERIVATIVE], stationary_term("matern52", _NO_DERIVATIVE_LENGTH, apart)[0]
            )
        return total, slopes, products

    def between(self, theta: Tensor, a: TermInputs, b: TermInputs) -> Tensor:
        """The covariance of the values at `a` and at `b`, for the terms' variances `theta`."""
        return self._sums(theta, a, b)[0]

    def variances(self, theta: Tensor, a: TermInputs) -> Tensor:
        """The variance of the value at each point."""
        norms, constant = a.s.square().sum(1), theta[:LINEAR].sum()
        trace = theta[TRACE] * a.squares.square().sum(1)
        polynomial = norms * (theta[LINEAR] + theta[QUADRATIC] * norms) + trace
        constant = constant + theta[NO_DERIVATIVE] * bool(len(self.no_derivative))
        return constant + polynomial + theta[INEXACT] * a.inexact.square().sum(1)

    def cross(self, theta: Tensor, points: TermInputs) -> Tensor:
        """The covariance of the observations with the values at N points, … × (n + S) × N.

        `theta` (… × T) has the variances of the T terms, and may have a batch dimension.
        """
        runs, directions, offsets, of_squares = self._data
        of_values, a, products = self._sums(theta, runs, points)
        linear, quadratic, trace = (theta[..., k, None, None] for k in (LINEAR, QUADRATIC, TRACE))
        on_step = torch.addcmul(a + linear, 2 * quadratic, products)
        of_slopes = on_step.index_select(-2, self.runs) * (directions @ points.s.T)[self.along]
        of_slopes.addcmul_(a.index_select(-2, self.runs), offsets, value=-1)
        of_slopes += (trace * of_squares) @ points.squares.T
        return torch.cat([of_values, of_slopes], -2)

    def matrices(self) -> Tensor:
        """Each term's covariance among the observations, T × (n + S) × (n + S)."""
        (runs, directions, offsets, of_squares), n, at = self._data, len(self.z), self.runs
        found = self.z.new_zeros(TERMS, n + len(at), n + len(at))
        found[..., :n] = self.cross(torch.diag(self.z.new_ones(TERMS)), runs)
        found[:, :n, n:] = found[:, n:, :n].mT
        block, squares = found[:, n:, n:], squared_distance(runs.s, runs.s).clamp(min=0)
        angles = (directions @ directions.T)[self.along][:, self.along]
        ahead = (runs.s @ directions.T)[at][:, self.along]
        gaps = ahead - offsets.T
        gaps = gaps * gaps.T
        for k, (family, length) in enumerate(_STATIONARY):
            given = family, self.length * length, squares
            a, b = stationary_term(*given)[1], _second_coefficient(*given)
            block[k] = torch.addcmul(a[at][:, at] * angles, b[at][:, at], gaps)
        block[LINEAR], block[TRACE] = angles, of_squares @ of_squares.T
        block[QUADRATIC] = 2 * ((runs.s @ runs.s.T)[at][:, at] * angles + ahead * ahead.T)
        block[SLOPE_NOISE].diagonal().copy_(angles.diagonal())
        found[NOISE, :n, :n].diagonal().fill_(1)
        return found
