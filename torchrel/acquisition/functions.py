"""The criteria as BoTorch acquisition functions.

All are maximised, take `X` of shape `b × 1 × d` and return `b` values. They work with any
single-output Gaussian BoTorch model. A batch is filled one point at a time, by passing the points
chosen so far as `X_pending`. In the formulas, G ~ N(μ, σ²) is the posterior of g − threshold at a
candidate, and the equation numbers are those of the paper.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from torchrel._base import to_device
from torchrel.acquisition.integrated import Integrated, screen
from torchrel.acquisition.pending import BatchRule, Fantasies, Pending
from torchrel.acquisition.pointwise import IN_LOGARITHMS, Pointwise
from torchrel.models.adapters.posteriors import Shifted, checked_points, model_on, posterior_of
from torchrel.moments.indicator import check_quadrature
from torchrel.moments.points import ScoredPoints
from torchrel.moments.summary import score_pool

# A call of wco or sur is exact up to this many pairs of a candidate and an uncertain pool point,
# which take about a third of a second. A larger call is screened in these rounds.
_EXACT_PAIRS, _ROUNDS = 25_000_000, ((96, 256), (512, 16))


class _Criterion(AcquisitionFunction):
    """The checks of arguments and the pending points, which all criteria share."""

    _name: ClassVar[str]

    def __init__(
        self,
        model: Model,
        *,
        threshold: float = 0.0,
        batch: str = "mmse",
        fantasies: Fantasies = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """Take the posterior of `model` as it is now. Build a new function after each fit.

        Args:
            model: A single-output Gaussian BoTorch model.
            threshold: Failure is a value at or below it.
            batch: Whether the unknown values at pending points are treated by their mean ("mmse"),
                their mode ("mape") or their median ("mmae").
            fantasies: The number of draws of those values, or "paper" for the three nodes of
                A.17. By default "mmse" is in closed form for wco and nco; all else takes 15 draws.
            X_pending: `B × d` points that are chosen but not yet evaluated, taken as free of noise.
        """
        self._posterior = Shifted(posterior_of(model), threshold)
        self._rule = BatchRule(batch, fantasies)
        super().__init__(model)
        self.set_X_pending(X_pending)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """Torch calls this from `to`, `cuda` and `cpu`.

        The posterior and the pool are no parameters or buffers, so they are moved here. They change
        their device only, and stay in float64.
        """
        like = next(self.parameters(), torch.empty(0, device="cpu"))
        self._move(fn(like.new_empty(0)).device)
        return super()._apply(fn)

    def _move(self, device: torch.device) -> None:
        model_on(self.model, device)
        self._posterior = self._posterior.on(device)
        self.X_pending: Tensor | None = to_device(self.X_pending, device)

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the criterion.

        Args:
            X: `b × 1 × d` candidates.

        Returns:
            `b` values in float64. Larger is better.
        """
        X = checked_points("X", X, self.model)
        if X.dim() < 2 or X.shape[-2] != 1:
            raise ValueError(
                f"Expected X of shape b × 1 × d, got {tuple(X.shape)}. Batches are filled one "
                "point at a time: use optimize_acqf_discrete, or optimize_acqf(sequential=True)."
            )
        x = X.flatten(0, -2)
        if not len(x):
            return X.sum((-2, -1))
        waiting = x[:0] if self.X_pending is None else self.X_pending.to(x.device)
        if waiting.shape[-1] != x.shape[1]:
            raise ValueError(f"X has {x.shape[1]} columns, but X_pending {waiting.shape[-1]}.")
        waiting = checked_points("X_pending", waiting.reshape(-1, x.shape[1]), self.model)
        pending = Pending(self._posterior, waiting.detach(), self._rule)
        scores = self._score(ScoredPoints.of(self._posterior, x), pending)
        return scores.reshape(X.shape[:-2] or (1,))

    def _score(self, rows: ScoredPoints, pending: Pending) -> Tensor:
        value = Pointwise(self._name, pending)(rows, self._log_density(rows.x))
        return _ordered_exp(value) if self._name in IN_LOGARITHMS else value

    def _log_density(self, x: Tensor) -> Tensor | None:
        return None


def _ordered_exp(log_value: Tensor) -> Tensor:
    """exp, modified where it would overflow or underflow so that it keeps increasing strictly."""
    edge = 0.9 * math.log(torch.finfo(log_value.dtype).max)
    beyond = log_value.clamp(min=edge) / -log_value.clamp(max=-edge)
    return log_value.clamp(-edge, edge).exp() * beyond


class OptimalNCO(_Criterion):
    """p(1 − p) with p = Φ(−μ/σ): the optimal criterion without correlation (Theorem 1).

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "nco"


class U(_Criterion):
    """−|μ|/σ: the U function (A.1), negated so that it is maximised.

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "u"


class EFF(_Criterion):
    """E[(2σ − |G|)₊]: the expected feasibility (A.2).

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "eff"


class H(_Criterion):
    """|ln(√(2π) σ + ½) P[|G| ≤ 2σ] − σD|: the entropy criterion in its usual form (A.3).

    D = [(2 − U) φ(2 − U) + (2 + U) φ(2 + U)] / 2 with U = |μ|/σ. The pick depends on g's units.

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "h"


class REIF(_Criterion):
    """E[2σ − |G|]: the reliability-based expected improvement (A.5).

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "reif"


class FNEIF(_Criterion):
    """E[(2s − min(|G|, a)) 1{|G| ≤ 2s}], where |G| has mean a and deviation s (A.7).

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "fneif"


class _DensityWeighted(_Criterion):
    """A criterion that is multiplied by the density of the inputs."""

    def __init__(
        self,
        model: Model,
        log_density: Callable[[Tensor], Tensor],
        *,
        threshold: float = 0.0,
        batch: str = "mmse",
        fantasies: Fantasies = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """The arguments are those of `OptimalNCO`, and one more.

        Args:
            log_density: Maps `n × d` points to the `n` values of log f, as `Inputs.log_density`.
        """
        if not callable(log_density):
            raise TypeError("log_density must be a function of points, such as inputs.log_density.")
        super().__init__(
            model, threshold=threshold, batch=batch, fantasies=fantasies, X_pending=X_pending
        )
        self._density = log_density

    def _log_density(self, x: Tensor) -> Tensor:
        values = self._density(x)
        if values.shape != x.shape[:1] or values.isnan().any():
            raise ValueError(
                f"log_density must give one value, not NaN, for each of {len(x)} points. It gave "
                f"shape {tuple(values.shape)}; sum the logarithms over independent inputs."
            )
        return values.clamp(min=-1e6)


class LIF(_DensityWeighted):
    """Φ(−|μ|/σ) f(x) E|G|ᵈ: the least improvement function (A.4), for input density f.

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "lif"


class REIF2(_DensityWeighted):
    """f(x) E[2σ − |G|]: REIF times the input density f (A.5).

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "reif2"


class _OverPool(_Criterion):
    """A criterion that sums over a pool of points."""

    _quadrature = "arcsine"

    def __init__(
        self,
        model: Model,
        pool: Tensor,
        *,
        weights: Tensor | None = None,
        batch: str = "mmse",
        threshold: float = 0.0,
        fantasies: Fantasies = None,
        X_pending: Tensor | None = None,
        exact: bool = False,
    ) -> None:
        """The arguments are those of `OptimalNCO`, and three more.

        Args:
            pool: `N × d` points that represent the inputs' distribution.
            weights: Their `N` weights. The default is 1/N.
            exact: Compute every value exactly. By default, a call with over 25 million pairs of a
                candidate and an uncertain pool point is exact only for its best candidates, and
                estimates the others from a subsample of the pool.
        """
        super().__init__(
            model, threshold=threshold, batch=batch, fantasies=fantasies, X_pending=X_pending
        )
        self._points = score_pool(self._posterior, checked_points("pool", pool, model), weights)
        self._exact = exact

    def _move(self, device: torch.device) -> None:
        super()._move(device)
        self._points = to_device(self._points, device)

    def _score(self, rows: ScoredPoints, pending: Pending) -> Tensor:
        points = to_device(self._points, rows.x.device)
        criterion = Integrated(self._name, points, pending, self._quadrature)
        if self._exact:
            return criterion(rows, None)
        every, columns = torch.arange(len(rows), device=rows.x.device), len(points.uncertain)
        return screen(lambda at, n: criterion(rows[at], n), every, columns, _EXACT_PAIRS, _ROUNDS)


class OptimalWCO(_OverPool):
    """2 Σₖ wₖ C(x, xₖ) − w_min C(x, x): the optimal criterion with correlation (Theorem 3).

    C is the covariance of two points' failure indicators. With equal weights this is Γ/N of Eq. 56.

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "wco"

    def __init__(
        self,
        model: Model,
        pool: Tensor,
        *,
        weights: Tensor | None = None,
        batch: str = "mmse",
        threshold: float = 0.0,
        fantasies: Fantasies = None,
        X_pending: Tensor | None = None,
        exact: bool = False,
        quadrature: str = "arcsine",
    ) -> None:
        """Evaluate the posterior on the pool, once. Build a new function after each fit.

        Args:
            model: A single-output Gaussian BoTorch model.
            pool: `N × d` points that represent the inputs' distribution.
            weights: Their `N` weights. The default is 1/N.
            batch: Whether the unknown values at pending points are treated by their mean ("mmse"),
                their mode ("mape") or their median ("mmae").
            threshold: Failure is a value at or below it.
            fantasies: The number of draws of those values, or "paper" for the three nodes of
                A.17. By default "mmse" is in closed form, and "mmae" takes 15 draws.
            X_pending: `B × d` points that are chosen but not yet evaluated, taken as free of noise.
            exact: Compute every value exactly. By default, a call with over 25 million pairs of a
                candidate and an uncertain pool point is exact only for its best candidates.
            quadrature: The rule for C: "arcsine", "precise", or the paper's "paper2" and "paper3".
        """
        check_quadrature(quadrature)
        super().__init__(
            model, pool, weights=weights, batch=batch, threshold=threshold, fantasies=fantasies,
            X_pending=X_pending, exact=exact,
        )  # fmt: skip
        self._quadrature = quadrature


class SUR(_OverPool):
    """Σᵢⱼ wᵢ wⱼ C(mᵢ, mⱼ; rᵢ rⱼ): the expected drop in Var[Pf] from evaluating x.

    Here mᵢ = −μᵢ/σᵢ, and rᵢ is the correlation of pool point i with x. With pending points, the
    criterion is the drop beyond the one that their values will bring.

    Maps `X` of shape `b × 1 × d` to `b` values.
    """

    _name = "sur"
