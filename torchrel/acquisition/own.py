"""Lets a study use a BoTorch acquisition function that the user supplies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from torchrel._base import to_device
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.acquisition.rule import SelectionRule, best_of
from torchrel.models.adapters.posteriors import model_on
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior

AcquisitionBuilder = Callable[[Model, Tensor, Tensor], AcquisitionFunction]

# The function is called with this many candidates at a time, as in `optimize_acqf_discrete`.
_BLOCK = 2048


@dataclass(frozen=True)
class OwnCriterion(SelectionRule):
    """A user's criterion, which `build` makes from a model, the pool's points and their weights.

    An acquisition function takes one model. For a system it gets the model of the margin whose
    sign is most uncertain over the pool, and weights that include that margin's influence.
    """

    build: AcquisitionBuilder

    def rank(
        self, pool: PoolPosterior, fits: Sequence[FittedSurrogate], waiting: Tensor, allowed: Tensor
    ) -> Tensor:
        """See `SelectionRule.rank`."""
        masses = torch.stack([each.misclassified_mass for each in pool.variance_terms])
        margin = int(masses.argmax())
        model, weights = fits[margin].model(), pool.influence_weights(margin)
        u, weights, waiting, allowed = to_device((pool.u, weights, waiting, allowed), pool.device)
        model = model_on(model, pool.device)
        function = self._built(model, u, weights)
        if len(waiting):
            try:
                function.set_X_pending(waiting.clone())
            except UnsupportedError:
                # BoTorch's analytic functions refuse pending points, so the model takes them.
                function = self._built(believing(model, waiting), u, weights)
        rows = allowed.nonzero().squeeze(1)
        scores = torch.cat([_scores(function, u[at]) for at in rows.split(_BLOCK)])
        return best_of(rows, scores).cpu()

    def _built(self, model: Model, u: Tensor, weights: Tensor) -> AcquisitionFunction:
        function = self.build(model, u.clone(), weights.clone())
        if not isinstance(function, AcquisitionFunction):
            raise TypeError(
                "criterion(model, pool, weights) must return a BoTorch AcquisitionFunction, not "
                f"{type(function).__name__}."
            )
        return function


def believing(model: Model, waiting: Tensor) -> Model:
    """The Kriging believer: `model`, conditioned on its own mean at the pending points.

    Args:
        model: A fitted model.
        waiting: The pending points, B × d.

    Returns:
        A model with the same mean, and less variance near those points.
    """
    if isinstance(model, PosteriorModel):
        return PosteriorModel(_Believer(Pending(model.source, waiting, BatchRule("mape"))))
    return model.condition_on_observations(waiting, model.posterior(waiting).mean)


@dataclass(frozen=True)
class _Believer:
    """The posterior of `pending`, without the covariance that the pending points will explain."""

    pending: Pending

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = ScoredPoints.of(self.pending.posterior, x)
        return points.mean, points.std * self.pending.remaining(self.pending.loadings(points))

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        def explained(x: Tensor) -> Tensor:
            points = ScoredPoints.of(self.pending.posterior, x)
            return points.std.unsqueeze(1) * self.pending.loadings(points)

        covariance, across = self.pending.posterior.covariance_with(columns), explained(columns)
        return lambda rows: covariance(rows) - explained(rows) @ across.T


def _scores(function: AcquisitionFunction, u: Tensor) -> Tensor:
    """The function's n values at the points `u` (n × d), after checking that they are usable."""
    scores = function(u.unsqueeze(1))
    if scores.numel() != len(u) or scores.isnan().all():
        raise ValueError(
            f"For X of shape {len(u)} × 1 × {u.shape[1]}, {type(function).__name__} must give "
            f"{len(u)} numbers. It gave shape {tuple(scores.shape)}, with "
            f"{int(scores.isnan().sum())} NaN."
        )
    return scores.flatten()
