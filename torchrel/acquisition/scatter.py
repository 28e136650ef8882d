"""What a run tells about Pf through the size of g's scatter."""

import torch
from torch import Tensor

from torchrel.acquisition.pending import Pending
from torchrel.models.adapters.scatter import LOG_SIZE_NOISE, Scatter
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.points import ScoredPoints, correlation_with

# Pf depends smoothly on the size, so this many points of the limit state give its gradient.
_SAMPLE = 128


class SizeGain:
    """The expected drop in Var[Pf] from what a run's residual says about log s.

    Here s is the scatter's standard deviation. This gain is independent of what the run says about
    the smooth part, so it adds to sur. One residual says little, so Pf is taken as linear in log s.

    Args:
        points: The pool in the space of the fits, scored with the scatter.
        pending: The pending points, and the posterior of the smooth part.
        scatter: The scatter about that posterior.
    """

    def __init__(self, points: ScoredPoints, pending: Pending, scatter: Scatter) -> None:
        self._x, self._size = points.x, scatter.size
        self._pending = Pending(self._size, pending.x, pending.rule, LOG_SIZE_NOISE)
        near = points.take(*points.subsample(_SAMPLE))
        columns = ScoredPoints.of(self._size, near.x)
        # On the limit state the scatter cancels the smooth part, so ∂g / ∂log s = −μ there.
        slopes = near.weights * normal_pdf(near.score) / near.std
        self._effects = slopes * pending.posterior.marginals(near.x)[0] * columns.std
        self._correlation = correlation_with(self._size, columns)
        self._explained = self._effects @ self._pending.loadings(columns)

    def __call__(self, at: Tensor) -> Tensor:
        """The gain of a run at each of the pool's points `at`."""
        rows = ScoredPoints.of(self._size, self._x[at])
        loadings = self._pending.loadings(rows)
        left = self._pending.remaining(loadings)
        change = self._correlation(rows) @ self._effects - loadings @ self._explained
        return torch.square(change * self._pending.signal(rows, left) / left)
