"""The prior covariance among values of a process and its slopes along some directions.

It is a sum of terms, each with a variance of its own. In the metric's coordinates s, a stationary
term f(r²) gives, with a = −2f′, b = 4f″ and Δ = s − s′:

    Cov[g(s), ∇g(s′)·w] = a Δ·w,    Cov[∇g(s)·v, ∇g(s′)·w] = a v·w − b (Δ·v)(Δ·w).

The observations are rows: first the value at each of the n runs, and then the slopes.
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
# The terms that follow those: a plane; all second powers; their sum, which in many inputs shifts g
# at typical points against g at the centre; a plane that an inexact gradient leaves out; a function
# of the inputs that have no derivative; and noise in the slopes and in the values.
LINEAR, QUADRATIC, TRACE, INEXACT, UNDERIVED, SLOPE_NOISE, NOISE = range(len(_STATIONARY), 11)
TERMS = NOISE + 1
# The length scale in the inputs without a derivative, which is usual for inputs of unit deviation.
_UNDERIVED_LENGTH = 3.0


def radial(family: str, length: float, squares: Tensor) -> tuple[Tensor, Tensor]:
    """f and a of a stationary term, at the squared distances `squares`."""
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


def _second(family: str, length: float, squares: Tensor) -> Tensor:
    """b of a stationary term. For Matérn 3/2 it grows as 1/r, more slowly than Δ² vanishes."""
    if family == "gaussian":
        return radial(family, length, squares)[1] / length**2
    rate = (5 if family == "matern52" else 3) / length**2
    t = (rate * squares).clamp(1e-12, 1e4).sqrt()
    return rate**2 * (-t).exp() / (3 if family == "matern52" else t)


class Located(NamedTuple):
    """N points as the terms read them."""

    s: Tensor
    squares: Tensor
    """Two sums of the squared coordinates: a plain one, and one with the metric's diagonal."""
    inexact: Tensor
    underived: Tensor


@dataclass(frozen=True)
class SlopeKernel:
    """The terms, for given runs and slopes.

    Attributes:
        z: The runs' points, n × d, about their weighted centre. So are all points that it takes.
        metric, power: The map to the coordinates s, which is then divided by `spread`.
        length: A factor on all length scales.
        typical: The mean gradient (d), whose size an inexact adjoint may have wrong throughout.
        sizes: The typical size of each derivative (d), which it may have wrong one by one.
        underived: The columns of the inputs that have no derivative at any run.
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
    underived: Tensor
    steps: Tensor
    runs: Tensor
    along: Tensor

    def locate(self, z: Tensor) -> Located:
        inexact = torch.cat([z * self.sizes, (z @ self.typical).unsqueeze(1)], 1)
        s = self.metric.stretched(z, self.power) / self.spread
        return Located(
            s,
            z.square() @ self._of_squares,
            inexact,
            z[:, self.underived] / math.sqrt(max(len(self.underived), 1)),
        )

    @property
    def _of_squares(self) -> Tensor:
        weights = torch.stack([torch.ones_like(self.sizes), self.metric.scales.square()], 1)
        return weights / weights.sum(0)

    @cached_property
    @torch.inference_mode(False)
    def _data(self) -> tuple[Located, Tensor, Tensor, Tensor]:
        """The runs, the directions v in the coordinates s, and the slopes of s²/2 and `squares`."""
        runs, directions = self.locate(self.z), self.locate(self.steps).s
        offsets = (runs.s @ directions.T)[self.runs, self.along].unsqueeze(1)
        of_squares = 2 * (self.z[self.runs] * self.steps[self.along]) @ self._of_squares
        return runs, directions, offsets, of_squares

    def _sums(self, theta: Tensor, a: Located, b: Located) -> tuple[Tensor, Tensor, Tensor]:
        """For two sets of points: the values' covariance, the stationary terms' a, and s·s′."""
        each, products = theta[..., None, None].unbind(-3), a.s @ b.s.T
        norms = a.s.square().sum(1, keepdim=True) + b.s.square().sum(1)
        squares = norms.sub_(products, alpha=2).clamp_(min=0)
        total = torch.addcmul(each[LINEAR], each[QUADRATIC], products) * products
        total = total + (each[TRACE] * a.squares) @ b.squares.T
        total, slopes = total + (each[INEXACT] * a.inexact) @ b.inexact.T, torch.zeros_like(total)
        for variance, (family, length) in zip(each, _STATIONARY, strict=False):
            f, slope = radial(family, self.length * length, squares)
            total.addcmul_(variance, f)
            slopes.addcmul_(variance, slope)
        if len(self.underived):
            apart = squared_distance(a.underived, b.underived)
            total.addcmul_(each[UNDERIVED], radial("matern52", _UNDERIVED_LENGTH, apart)[0])
        return total, slopes, products

    def between(self, theta: Tensor, a: Located, b: Located) -> Tensor:
        """The covariance of the values at `a` and at `b`, for the terms' variances `theta`."""
        return self._sums(theta, a, b)[0]

    def variances(self, theta: Tensor, a: Located) -> Tensor:
        """The variance of the value at each point."""
        norms, constant = a.s.square().sum(1), theta[:LINEAR].sum()
        polynomial = norms * (theta[LINEAR] + theta[QUADRATIC] * norms) + theta[
            TRACE
        ] * a.squares.square().sum(1)
        constant = constant + theta[UNDERIVED] * bool(len(self.underived))
        return constant + polynomial + theta[INEXACT] * a.inexact.square().sum(1)

    def cross(self, theta: Tensor, points: Located) -> Tensor:
        """The covariance of the rows with the values at N points, … × (n + S) × N.

        `theta` (… × T) may have a batch dimension.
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
        """Each term's covariance among the rows, T × (n + S) × (n + S)."""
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
            a, b = radial(*given)[1][at][:, at], _second(*given)[at][:, at]
            block[k] = torch.addcmul(a * angles, b, gaps)
        block[LINEAR], block[TRACE] = angles, of_squares @ of_squares.T
        block[QUADRATIC] = 2 * ((runs.s @ runs.s.T)[at][:, at] * angles + ahead * ahead.T)
        block[SLOPE_NOISE].diagonal().copy_(angles.diagonal())
        found[NOISE, :n, :n].diagonal().fill_(1)
        return found
