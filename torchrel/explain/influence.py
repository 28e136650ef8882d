"""The derivatives of Pf with respect to the inputs' moments, as integrals over the limit state.

Changing a parameter θ of a distribution moves each point u of the limit state in standard normal
space, and Pf changes by the probability that crosses it: dPf/dθ = −∫ (n · du/dθ) φ dS, with the
unit normal n. Unlike the score function method, which reweights the pool, this holds when θ moves a
bound of the support, and it gives exactly zero for an input that g ignores.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.importance import in_scores
from torchrel.explain.sample import LimitSurface
from torchrel.explain.view import View
from torchrel.inputs import Inputs, Motion, joint_of, moments, motions
from torchrel.moments.estimate import Z_95
from torchrel.pools import thinned

# Towards a bound of the support, du/dθ grows without limit and magnifies any error in the
# surrogate's slope. So n · du/dθ is clipped at its quantiles for this probability in each tail.
_CLIPPED = 0.002
# The surrogate's error is estimated from its slopes at `_ERROR_POINTS` points of the limit state.
# Each slope is a central difference with the step `_REACH`, which is long enough that differences
# of the covariance keep their digits.
_ERROR_POINTS, _REACH = 48, 0.25
# The step of the finite difference that converts a motion from the normal scores to u.
_SMALL_STEP = 1e-4
# A derivative is reported if the half-width of its 95 % band is at most this fraction of it.
_RESOLVED = 0.5
# Otherwise it is reported as 0 if doubling the moment surely changes β by less than this.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of Pf and β in one input's mean and deviation, per unit of that input.

    Each holds the other moment, the family and the dependence fixed. They are NaN for a discrete
    input, for a distribution without a finite mean and deviation, and where they are not resolved.

    Attributes:
        dbeta_dmean_error, dbeta_dstd_error: The half-widths of the 95 % bands of `dbeta_dmean` and
            `dbeta_dstd`, for the surrogate's error and the sampling error together.
    """

    mean: float
    std: float
    dpf_dmean: float
    dpf_dstd: float
    dbeta_dmean: float
    dbeta_dstd: float
    dbeta_dmean_error: float
    dbeta_dstd_error: float


def is_unresolved(s: Sensitivity) -> bool:
    """Return whether a derivative in `s` exists, but is NaN because its error is too large."""
    pairs = (s.dbeta_dmean, s.dbeta_dmean_error), (s.dbeta_dstd, s.dbeta_dstd_error)
    return any(math.isnan(value) and not math.isnan(error) for value, error in pairs)


def sensitivity_of(
    inputs: Inputs, name: str, slopes: Iterable[tuple[float, float]], to_pf: float
) -> Sensitivity:
    """Return the sensitivity to the input `name`.

    `slopes` are dβ/dθ with its error, for the mean and for the deviation. `to_pf` is dPf/dβ.
    """
    (by_mean, mean_error), (by_std, std_error) = slopes
    # Adding zero turns -0.0 into 0.0.
    values = to_pf * by_mean + 0.0, to_pf * by_std + 0.0, by_mean, by_std
    return Sensitivity(*moments(inputs, name), *values, mean_error, std_error)


def sensitivity(
    view: View, surface: LimitSurface, inputs: Inputs, surface_beta: float, beta: float
) -> dict[str, Sensitivity]:
    """Compute the derivatives for every random input.

    Args:
        view: The surrogates.
        surface: Weighted points on the limit state.
        inputs: The random variables.
        surface_beta: The β of the region that `surface` encloses, which converts the integral to
            dβ/dθ.
        beta: The result's β, which converts dβ/dθ to dPf/dθ.

    Returns:
        The sensitivities by input.
    """
    flux, to_pf = _Flux(view, surface, inputs, _density(surface_beta)), -_density(beta)
    found = {}
    for name in dict.fromkeys(joint_of(inputs).owners):
        pair = motions(inputs, name, surface.u, flux.scores) if len(surface.u) else (None, None)
        found[name] = sensitivity_of(inputs, name, map(flux.derivative, pair), to_pf)
    return found


def resolved(value: float, error: float, size: float) -> tuple[float, float]:
    """Return a derivative and its error as they are reported. `size` is as in `Motion`."""
    if error <= _RESOLVED * abs(value):
        return value, error
    if (abs(value) + error) * size < _NEGLIGIBLE:
        return 0.0, abs(value) + error
    return math.nan, error


def _density(beta: float) -> float:
    return math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi)


class _Flux:
    """Integrates any motion of the points of `surface` to dβ/dθ. `density` is φ(β)."""

    def __init__(self, view: View, surface: LimitSurface, inputs: Inputs, density: float) -> None:
        self._view, self._surface, self._weights = view, surface, surface.weights / density
        self._dependence = joint_of(inputs).dependence
        self.scores, self._normals = in_scores(surface, inputs)
        if not len(surface.u):
            return
        self._rows = rows = thinned(surface.weights, _ERROR_POINTS)
        u, across = surface.u[rows], _REACH * surface.normals[rows]
        rises = view.means(u + across) - view.means(u - across)
        own = rises.gather(1, surface.margins[rows, None])[:, 0]
        self._rises = own.abs().clamp(min=torch.finfo(u.dtype).tiny ** 0.25)

    def derivative(self, motion: Motion | None) -> tuple[float, float]:
        """Return dβ/dθ for that `motion`, and the half-width of its 95 % band."""
        if motion is None:
            return math.nan, math.nan
        terms = self._weights * self._clipped((self._normals[:, motion.columns] * motion.dz).sum(1))
        value = float(terms.sum())
        error = Z_95 * math.sqrt(float(terms.square().sum()) + self._surrogate_variance(motion))
        return resolved(value, error, motion.size)

    def _clipped(self, flux: Tensor) -> Tensor:
        ranked, order = flux.sort()
        levels = self._weights.sum() * flux.new_tensor([_CLIPPED, 1 - _CLIPPED])
        return flux.clamp(*ranked[torch.searchsorted(self._weights[order].cumsum(0), levels)])

    def _surrogate_variance(self, motion: Motion) -> float:
        """The variance of dβ/dθ that the surrogate's error causes.

        An error e in g tilts the normal. That adds ∇e · v / |∇g| to the integrand, where v is the
        part of du/dθ that lies along the surface.
        """
        surface, rows = self._surface, self._rows
        u, normals, z = surface.u[rows], surface.normals[rows], self.scores[rows]
        dz = torch.zeros_like(z)
        dz[:, motion.columns] = motion.dz[rows]
        step, independent = _SMALL_STEP * normalize(dz, eps=1e-300), self._dependence.independent
        v = (independent(z + step) - independent(z)) * dz.norm(dim=1, keepdim=True) / _SMALL_STEP
        along = v - (v * normals).sum(1, keepdim=True) * normals
        offsets = _REACH * normalize(along, eps=1e-300)
        factors = along.norm(dim=1) / self._rises * self._weights.sum() / len(rows)
        variance = 0.0
        for margin in surface.margins[rows].unique().tolist():
            own = surface.margins[rows] == margin
            points = torch.cat([(u + offsets)[own], (u - offsets)[own]])
            signed = torch.cat([factors[own], -factors[own]])
            covariance = self._view.posteriors[margin].covariance_with(points)(points)
            variance += abs(float(signed @ covariance @ signed))
        return variance
