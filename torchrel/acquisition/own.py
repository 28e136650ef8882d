"""A user's BoTorch acquisition function as a study's criterion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from torchrel._base.devices import to_device
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.acquisition.rule import SelectionRule, best_of
from torchrel.models.adapters.posteriors import model_on
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior

AcquisitionBuilder = Callable[[Model, Tensor, Tensor], AcquisitionFunction]

# Candidates a call, as in BoTorch's `optimize_acqf_discrete`.
_BLOCK = 2048


@dataclass(frozen=True)
class OwnCriterion(SelectionRule):
    """Of a system, it gets the margin that leaves Pf most in doubt, with that margin's weights."""

    build: AcquisitionBuilder

    def rank(
        self,
        pool: PoolPosterior,
        surrogates: Sequence[FittedSurrogate],
        waiting: Tensor,
        allowed: Tensor,
    ) -> Tensor:
        doubts = [float(term.points.weights @ term.points.doubt) for term in pool.terms]
        margin = doubts.index(max(doubts))
        model, weights = surrogates[margin].model(), pool.influence_weights(margin)
        u, weights, waiting, allowed = to_device((pool.u, weights, waiting, allowed), pool.device)
        model = model_on(model, pool.device)
        function = self._built(model, u, weights)
        if len(waiting):
            try:
                function.set_X_pending(waiting.clone())
            except UnsupportedError:
                # Analytic functions refuse pending points.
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
    """`model`, as if its own mean had been observed at the `waiting` points."""
    if isinstance(model, PosteriorModel):
        return PosteriorModel(_Believer(Pending(model.source, waiting, BatchRule("mape"))))
    return model.condition_on_observations(waiting, model.posterior(waiting).mean)


@dataclass(frozen=True)
class _Believer:
    """A posterior with its mean, less the covariance that the pending points explain."""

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
    scores = function(u.unsqueeze(1))
    if scores.numel() != len(u) or scores.isnan().all():
        raise ValueError(
            f"For X of shape {len(u)} × 1 × {u.shape[1]}, {type(function).__name__} must give "
            f"{len(u)} numbers. It gave shape {tuple(scores.shape)}, with "
            f"{int(scores.isnan().sum())} NaN."
        )
    return scores.flatten()
