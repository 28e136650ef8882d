"""Fits one form of Kriging to values and gradients, and scores it by leave-one-out errors.

Each function is a plane with its mean gradient, perhaps a `Curvature`, and a process. The process
takes every value, but only the slopes along the metric's leading axes, so that its matrix has a few
hundred rows however many the inputs. Several functions share the process's covariance, and each
observes its own rows of it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base import Kind, State
from torchrel.models.gp import jittered_cholesky
from torchrel.models.gp.warps import WARPS
from torchrel.models.gradients.curvature import TRENDS, Curvature
from torchrel.models.gradients.functions import (
    LEAST_WEIGHT,
    REPEAT_DISTANCE,
    Functions,
    GradientRuns,
)
from torchrel.models.gradients.kernel import NOISE, TERMS, GradientKernel
from torchrel.models.gradients.metric import Metric

# The process takes up to this many slopes, and so many more for each run. A step's time grows with
# the square of their number.
_SLOPES, _SLOPES_PER_RUN = 220, 3
# Slopes along a few of many equally curved directions would say next to nothing. So an axis that is
# hardly more curved than the rest is used only if there are at most this many inputs for each axis.
_INPUTS_PER_AXIS = 3
# An axis is left out at a run if unknown derivatives leave less than this share of its square.
_LEAST_KNOWN = 1e-2
# All variances are those of distances in standard normal space, since each function has a slope of
# about 1 there. The terms start from this variance, and a function's constant has the variance 1.
_START = 1e-3
# A gradient from one run may be off by a fifth elsewhere. The variance that allows for this shrinks
# by the second factor with each further run, since the terms' variances then take over.
_OF_ONE_RUN, _WITH_EACH_RUN = 0.04, 0.1
# Maximum likelihood would set most terms' variances to zero, and be overconfident. So each keeps a
# variance that uses this many degrees of freedom, which is about what the data cannot rule out.
# Noise keeps less, since it would explain away real detail of g.
_RESERVE, _RESERVE_OF_NOISE = 0.1, 0.005
# An error under the first distance does not change Pf, and earns a form nothing. The second is the
# error assumed at the only run on a piece, which no other run can predict.
_EXACT, _UNPREDICTED = 2e-3, 0.7
# Leave-one-out errors are divided by 1 − the trend's leverage. This cap keeps them finite.
_MOST_LEVERAGE = 0.8


class GradientForm(State, frozen=True):
    """Everything about the model that is chosen rather than fitted."""

    space: str = "normal"
    warp: str = "none"
    trend: str = ""
    """A key of `TRENDS`, or none for a plane."""
    pieces: int = 1
    """For an envelope: the number of its pieces, negative if it is their greatest."""
    power: float = 1.0
    """The exponent on the metric's anisotropy. At 1 it is that of the gradients' covariance."""
    length: float = 1.0
    """A factor on all length scales."""

    @property
    def sign(self) -> int:
        """−1 for the greatest of several pieces, and else 1."""
        return 1 if self.pieces > 0 else -1

    @property
    def penalty(self) -> float:
        """The log prior odds against it. A wrong warp, trend or piece extrapolates badly."""
        return (self.warp != "none") + 2 * bool(self.trend) + 1.5 * (abs(self.pieces) - 1)

    def describe(self) -> str:
        trend = f"linear trend {TRENDS.get(self.trend, '')}".rstrip()
        if abs(self.pieces) > 1:
            trend = f"the {'least' if self.pieces > 0 else 'greatest'} of {abs(self.pieces)} pieces"
        values = WARPS.get(self.warp, "g")
        return f"Kriging of {values} and its gradient in {self.space} space, {trend}"


@dataclass(frozen=True)
class Pattern:
    """Functions that have the same observations, and so share one covariance matrix.

    Attributes:
        indices: Which functions they are.
        rows: Their observations, as rows of the kernel's matrix.
        slope_prior: The d prior variances of their planes' slopes, in addition to the terms.
    """

    indices: Tensor
    rows: Tensor
    slope_prior: Tensor


class GradientFit:
    """A `form` on the `runs`, with the metric and any trend learnt from the margins in `columns`.

    Attributes:
        functions: Those margins, or the pieces of the one margin, less any `curvature`.
        known: Which derivatives each run gives, n × d.
        leverage: The number of the curvature's coefficients over that of the gradients' entries.
        row_runs: The run that each row of the kernel's matrix belongs to.
    """

    def __init__(self, runs: GradientRuns, form: GradientForm, columns: Tensor) -> None:
        self.runs, self.form = runs, form
        functions = runs.functions(columns, form.space, form.warp)
        z = runs.points(form.space, runs.u)
        weights = functions.weights.amax(1)
        self.centre = weights @ z / weights.sum()
        self.z = z - self.centre
        if abs(form.pieces) > 1:
            functions = functions.divided(self.z, runs.labels(abs(form.pieces)), form.sign)
            if len(functions.units) < abs(form.pieces):
                raise ArithmeticError("The gradients do not form so many clusters.")
        gradients = runs.gradients[form.space].values
        self.known = (~gradients.isnan()).any(1)
        has_derivative = self.known.any(0)
        self.curvature: Curvature | None = None
        self.leverage = 0.0
        metric = Metric.of(functions.independent_residuals(runs.u), has_derivative)
        if form.trend:
            functions, metric = self._with_curvature(functions, metric, z)
        self.functions = functions
        steps, at, along = self._slopes(metric, weights)
        squares = metric.stretched(self.z, form.power).square().sum(1)
        spread = math.sqrt(squares @ weights / weights.sum()) or 1.0
        steps = steps * (spread / metric.stretched(steps, form.power).norm(dim=1, keepdim=True))
        typical, sizes = functions.slopes.mean(0), functions.slopes.square().mean(0).sqrt()
        self.kernel = GradientKernel(
            self.z, metric, form.power, spread, form.length, typical, sizes,
            (~has_derivative).nonzero()[:, 0], steps, at, along,
        )  # fmt: skip
        self.row_runs = torch.cat([torch.arange(len(z), device=z.device), at])

    def _with_curvature(
        self, plain: Functions, metric: Metric, z: Tensor
    ) -> tuple[Functions, Metric]:
        """Fit the trend. Return what it leaves of the one function, and the metric of that."""
        weights = plain.weights[:, 0] * self.known.any(1)
        entries = (int((weights > LEAST_WEIGHT).sum()) - 1) * z.shape[1]
        if not (layout := Curvature.layout(self.form.trend, z, self.runs.chain.fields, entries)):
            raise ArithmeticError("The gradients do not determine this trend.")
        self.leverage = len(layout[0]) * layout[1] / entries
        # The first metric holds the curvature itself, so only its diagonal is used.
        metric = replace(metric, excess=0 * metric.excess)
        for _ in range(2):
            self.curvature = Curvature.fitted(layout, z, plain.residuals[:, 0], weights, metric)
            y, gradients = self.curvature.values(z)[:, None], self.curvature.gradients(z)[:, None]
            rest = replace(plain, y=plain.y - y, gradients=plain.gradients - gradients)
            metric = Metric.of(rest.independent_residuals(self.runs.u), self.known.any(0))
        return rest, metric

    def _slopes(self, metric: Metric, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Choose the slopes that matter most: the kernel's `steps`, `runs` and `along`."""
        masks, of_run = self.known.unique(dim=0, return_inverse=True)
        # For a run that lacks some derivatives, the axes are projected onto the other inputs.
        axes, triangle = torch.linalg.qr(masks.unsqueeze(2) * metric.axes)
        left = triangle.diagonal(dim1=1, dim2=2).square()
        useful = (metric.excess > 1) | (len(metric.scales) <= _INPUTS_PER_AXIS * len(metric.excess))
        worth = (
            weights.unsqueeze(1) * (metric.excess * useful * left * (left > _LEAST_KNOWN))[of_run]
        )
        count = min(_SLOPES + _SLOPES_PER_RUN * len(worth), int((worth > 0).sum()))
        chosen, rank = worth.flatten().topk(count).indices.sort().values, max(worth.shape[1], 1)
        used, along = (of_run[chosen // rank] * rank + chosen % rank).unique(return_inverse=True)
        steps = (axes * masks.unsqueeze(2)).mT.flatten(0, 1)[used] / metric.scales
        return steps, chosen // rank, along

    @cached_property
    def matrices(self) -> Tensor:
        return self.kernel.matrices()

    def targets(self, functions: Functions) -> Tensor:
        """Each function's values and slopes, less those of its plane, (n + S) × m."""
        kernel = self.kernel
        slopes = (functions.residuals @ kernel.steps.T)[kernel.runs, :, kernel.along]
        return torch.cat([functions.y - functions.planes(self.z)[1], slopes])

    def patterns(self, functions: Functions) -> list[Pattern]:
        """Group the functions by the values and slopes that they have."""
        seen, found = torch.cat([functions.kinds == Kind.VALUE, functions.known.any(2)]).T, []
        kinds, of_function = seen.unique(dim=0, return_inverse=True)
        for k, (valued, sloped) in enumerate(kinds.unflatten(1, (2, -1))):
            unknown, count = ~self.known[sloped].any(0), int((sloped & ~self.runs.is_repeat).sum())
            of_few_runs = _OF_ONE_RUN * _WITH_EACH_RUN ** max(count - 1, 0) / len(unknown)
            slope_prior = unknown.to(self.z) / unknown.sum().clamp(min=1) + of_few_runs
            rows = torch.cat([valued, sloped[self.kernel.runs]]).nonzero()[:, 0]
            found.append(Pattern((of_function == k).nonzero()[:, 0], rows, slope_prior))
        return found

    def covariance(self, of_terms: Tensor, slope_prior: Tensor, rows: Tensor) -> Tensor:
        """Add a plane's prior and a nugget to `of_terms`, the matrix of sorted `rows`, in place."""
        z = self.z[rows[rows < len(self.z)]]
        of_terms[: len(z), : len(z)] += 1 + (z * slope_prior) @ z.T
        of_terms.diagonal().mul_(1 + 1e-9).add_(1e-12)
        return of_terms

    def fitted(self, theta: Tensor | None, iterations: int) -> tuple[Tensor, float]:
        """Find the terms' variances by MacKay's fixed-point iteration on the likelihood.

        Args:
            theta: The variances to start from, if there are any.
            iterations: How often to update them.

        Returns:
            The variances, and the form's cost in nats: the sum of the logarithms of its errors.
        """
        theta = self.z.new_full((TERMS,), _START) if theta is None else theta
        targets, blocks = self.targets(self.functions), []
        reserve = torch.full_like(theta, _RESERVE)
        reserve[NOISE] = _RESERVE_OF_NOISE
        for each in self.patterns(self.functions):
            whole = len(each.rows) == len(targets)
            terms = self.matrices if whole else self.matrices[:, each.rows.unsqueeze(1), each.rows]
            blocks.append((each, terms, targets[each.rows][:, each.indices]))
        for _ in range(iterations):
            explained, freedom, solved = torch.zeros_like(theta), torch.zeros_like(theta), []
            for each, terms, y in blocks:
                matrix = self.covariance(
                    torch.tensordot(theta, terms, 1), each.slope_prior, each.rows
                )
                inverse = torch.cholesky_inverse(jittered_cholesky(matrix)).T
                solved.append((each, inverse, weights := inverse @ y))
                sums = torch.stack([weights @ weights.T, inverse]).flatten(1) @ terms.flatten(1).T
                explained, freedom = explained + sums[0], freedom + y.shape[1] * sums[1]
            # The limits keep a term that the data hardly see from overflowing or vanishing.
            before, update = theta, (theta * explained.clamp(min=0) + reserve) / freedom
            theta = torch.where(freedom > 0, update.minimum(1e4 * theta), theta).clamp(1e-16, 1e3)
        return theta, self._cost(before, targets, solved) + self.form.penalty

    def _cost(
        self, theta: Tensor, targets: Tensor, solved: list[tuple[Pattern, Tensor, Tensor]]
    ) -> float:
        """The weighted sum of the log leave-one-out errors. A run's slopes are left out with it."""
        functions, n = self.functions, len(self.z)
        squares, means = torch.zeros_like(functions.y), torch.zeros_like(functions.y)
        of_values = torch.tensordot(theta, self.matrices[:, :n], 1)
        for each, inverse, weights in solved:
            runs, count = self.row_runs[each.rows], int((each.rows < n).sum())
            own = inverse * (runs == runs.unsqueeze(1))
            left_out = torch.cholesky_inverse(jittered_cholesky(own))[:count]
            errors = (left_out @ weights).square() + left_out.diagonal().unsqueeze(1)
            # The plane and the curvature were fitted to the run that is left out, too.
            errors = errors / (1 - min(self.leverage + 1 / max(count, 1), _MOST_LEVERAGE)) ** 2
            squares[runs[:count, None], each.indices] = errors if count > 1 else _UNPREDICTED**2
            planar = 1 + (self.z * each.slope_prior) @ self.z[runs[:count]].T
            means[:, each.indices] = of_values[:, each.rows] @ weights + planar @ weights[:count]
        weights = functions.weights * (functions.kinds == Kind.VALUE)
        if abs(self.form.pieces) > 1:  # No other piece may reach beyond the one that a run lies on.
            beyond = (self.form.sign * (targets[:n] - means)).clamp(min=0)
            squares += beyond.masked_fill(functions.kinds == Kind.VALUE, 0).amax(1, True) ** 2
        costs = 0.5 * weights * (squares + _EXACT**2).log()
        # Two runs that nearly coincide predict each other, whatever the form.
        cost = float(costs[self.runs.gaps.amin(1) >= REPEAT_DISTANCE].sum())
        # The members of an array have related errors, so m of them count as √m.
        return cost if abs(self.form.pieces) > 1 else cost / math.sqrt(costs.shape[1])
