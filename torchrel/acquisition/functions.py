"""The criteria as BoTorch acquisition functions.

All are maximised, take `X` of shape `b × 1 × d` and return `b` values. They work with any
single-output Gaussian BoTorch model. Batches go through `X_pending`.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from torchrel.acquisition.integrated import Integrated, screen
from torchrel.acquisition.pending import BatchRule, Fantasies, Pending
from torchrel.acquisition.pointwise import IN_LOGARITHMS, Pointwise
from torchrel.models.fields import Adjusted, field_of
from torchrel.moments.indicator import check_quadrature
from torchrel.moments.sites import Sites
from torchrel.moments.summary import pool_sites

# Up to this many pairs, about a third of a second's work, every value of a call is exact.
_EXACT_PAIRS = 25_000_000


class _Criterion(AcquisitionFunction):
    """Args:
    model: A single-output Gaussian BoTorch model.
    threshold: Failure is a value at or below it.
    batch: How pending points count: "mmse", "mape" or "mmae".
    fantasies: A number of draws of the pending values, or "paper" for the three nodes of A.17.
        By default "mmse" is in closed form for wco and nco, and takes 15 draws otherwise.
    X_pending: `B × d` points that are chosen but not evaluated.
    """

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
        self._field = Adjusted(field_of(model), threshold)
        self._rule = BatchRule(batch, fantasies)
        super().__init__(model)
        self.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        if X.dim() < 2 or X.shape[-2] != 1:
            raise ValueError(
                f"Expected X of shape b × 1 × d, got {tuple(X.shape)}. Batches are filled one "
                "point at a time: use optimize_acqf_discrete, or optimize_acqf(sequential=True)."
            )
        x = X.reshape(-1, X.shape[-1])
        waiting = x[:0] if self.X_pending is None else self.X_pending.reshape(-1, x.shape[1])
        pending = Pending(self._field, waiting.detach(), self._rule)
        return self._score(Sites.of(self._field, x), pending).reshape(X.shape[:-2] or (1,))

    def _score(self, rows: Sites, pending: Pending) -> Tensor:
        value = Pointwise(self._name, pending)(rows, self._log_density(rows.x))
        return _ordered_exp(value) if self._name in IN_LOGARITHMS else value

    def _log_density(self, x: Tensor) -> Tensor | None:
        return None


def _ordered_exp(log_value: Tensor) -> Tensor:
    """exp, continued below the range of its dtype by tiny values that keep the order."""
    edge = 0.9 * math.log(torch.finfo(log_value.dtype).max)
    value = log_value.clamp(-edge, edge).exp()
    return value * (edge / -log_value.clamp(max=-edge))


class OptimalNCO(_Criterion):
    """p(1 − p), the optimal criterion without correlation (Theorem 1). It picks what U picks."""

    _name = "nco"


class U(_Criterion):
    """−|μ|/σ: the U function, negated so that it is maximised."""

    _name = "u"


class EFF(_Criterion):
    """The expected feasibility, E[(2σ − |G|)₊]."""

    _name = "eff"


class H(_Criterion):
    """The entropy within ±2σ, as the literature has it. Its pick depends on the units of g."""

    _name = "h"


class REIF(_Criterion):
    """The reliability-based expected improvement, E[2σ − |G|]."""

    _name = "reif"


class FNEIF(_Criterion):
    """The expected improvement of the folded normal |G|."""

    _name = "fneif"


class _DensityWeighted(_Criterion):
    """`log_density` maps `n × d` points to the inputs' log density, as `Inputs.log_density`."""

    def __init__(
        self, model: Model, log_density: Callable[[Tensor], Tensor], **options: Any
    ) -> None:
        super().__init__(model, **options)
        self._density = log_density

    def _log_density(self, x: Tensor) -> Tensor:
        return self._density(x).clamp(min=-1e6)


class LIF(_DensityWeighted):
    """The least improvement function, Φ(−U) f(x) E|G|ᵈ."""

    _name = "lif"


class REIF2(_DensityWeighted):
    """REIF times the inputs' density f(x)."""

    _name = "reif2"


class _OverPool(_Criterion):
    """Args:
    pool: `N × d` points that stand for the inputs' distribution.
    weights: Their `N` weights. The default is 1/N.
    exact: Never screen. By default a call with over 25 million pairs of a candidate and an
        uncertain point ranks on a sample of the pool, and is exact for the best candidates.
    """

    def __init__(
        self,
        model: Model,
        pool: Tensor,
        *,
        weights: Tensor | None = None,
        exact: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        self._sites = pool_sites(self._field, pool, weights)
        self._exact = exact
        self._quadrature = "arcsine"

    def _score(self, rows: Sites, pending: Pending) -> Tensor:
        criterion = Integrated(self._name, self._sites, pending, self._quadrature)
        if self._exact:
            return criterion(rows, None)
        return screen(
            lambda index, sample: criterion(rows[index], sample),
            torch.arange(len(rows), device=rows.x.device),
            len(self._sites.uncertain),
            _EXACT_PAIRS,
        )


class OptimalWCO(_OverPool):
    """2 Σₖ wₖ C(x, xₖ) − w_min C(x, x), the optimal criterion with correlation (Theorem 3).

    C is the covariance of two points' failure indicators. With equal weights this is Γ/N of Eq. 56.
    `quadrature` is "arcsine", "precise", or the paper's "paper2" and "paper3".
    """

    _name = "wco"

    def __init__(
        self, model: Model, pool: Tensor, *, quadrature: str = "arcsine", **options: Any
    ) -> None:
        check_quadrature(quadrature)
        super().__init__(model, pool, **options)
        self._quadrature = quadrature


class SUR(_OverPool):
    """Σᵢⱼ wᵢ wⱼ C(mᵢ, mⱼ; rᵢ rⱼ): the expected drop in Var[Pf] from evaluating x.

    Here rᵢ is the correlation of pool point i with x. With pending points it is the further drop.
    """

    _name = "sur"
