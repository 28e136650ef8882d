"""Scalar torch distributions as laws.

torch's own `icdf` takes a probability p, so it loses the upper tail, where p rounds to 1. A stock
family is therefore replaced by an equal law that keeps both tails, and a transformed distribution
by the transform of such a law. Only a user's own class is computed by its `icdf`.
"""

import copy
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchrel._base import finite
from torchrel._base.arrays import on_host
from torchrel.inputs.laws import closed_form
from torchrel.inputs.laws.law import LARGEST, Law
from torchrel.inputs.laws.library import LibraryLaw
from torchrel.inputs.laws.scipy_law import ScipyLaw

# For each stock family, the equal law or SciPy distribution, from its parameters `d` as numbers.
_EQUIVALENTS: dict[str, Callable[[Any], Any]] = {
    "Normal": lambda d: closed_form.NormalLaw(d.loc, d.scale),
    "LogNormal": lambda d: closed_form.LogNormalLaw(d.loc, d.scale),
    "Gumbel": lambda d: closed_form.GumbelLaw(d.loc, d.scale),
    "Weibull": lambda d: closed_form.WeibullLaw(d.scale, d.concentration),
    "Exponential": lambda d: closed_form.WeibullLaw(1 / d.rate, 1.0),
    "Uniform": lambda d: closed_form.UniformLaw(d.low, d.high),
    "Beta": lambda d: stats.beta(d.concentration1, d.concentration0),
    "Cauchy": lambda d: stats.cauchy(d.loc, d.scale),
    "Chi2": lambda d: stats.chi2(d.df),
    "FisherSnedecor": lambda d: stats.f(d.df1, d.df2),
    "Gamma": lambda d: stats.gamma(d.concentration, scale=1 / d.rate),
    "GeneralizedPareto": lambda d: stats.genpareto(d.concentration, d.loc, d.scale),
    "HalfCauchy": lambda d: stats.halfcauchy(scale=d.scale),
    "HalfNormal": lambda d: stats.halfnorm(scale=d.scale),
    "InverseGamma": lambda d: stats.invgamma(d.concentration, scale=d.rate),
    "Kumaraswamy": lambda d: TransformedLaw(
        ScipyLaw(stats.beta(1, d.concentration0)),
        [distributions.PowerTransform(on_host(np.array(1 / d.concentration1)))],
    ),
    "Laplace": lambda d: stats.laplace(d.loc, d.scale),
    "Pareto": lambda d: stats.pareto(d.alpha, scale=d.scale),
    "StudentT": lambda d: stats.t(d.df, d.loc, d.scale),
}


def torch_keywords(distribution: Any) -> dict[str, float] | None:
    """Finds the keywords that rebuild a distribution from its name in `torch.distributions`.

    Args:
        distribution: Any object.

    Returns:
        The parameters as numbers, or None unless the object is of one of torch's stock families.
    """
    family = type(distribution)
    if getattr(distributions, family.__name__, None) is not family:
        return None
    names = set(distribution.arg_constraints)
    if {"probs", "logits"} <= names:
        names.remove("probs" if getattr(distribution, "_is_logits", False) else "logits")
    return {name: getattr(distribution, name).item() for name in sorted(names)} or None


def build_distribution(family: type[Distribution], parameters: dict[str, float]) -> Distribution:
    """Returns the family with these parameters, in float64 on the CPU. torch validates them."""
    tensors: dict[str, Any] = {name: on_host(np.array(value)) for name, value in parameters.items()}
    return family(**tensors, validate_args=True)


def torch_law(distribution: Distribution) -> Law:
    """Returns the most accurate law that equals a continuous scalar torch distribution."""
    shape = distribution.batch_shape + distribution.event_shape
    if shape.numel() != 1:
        raise ValueError(f"it has shape {tuple(shape)}. Give each variable its own name.")
    if type(distribution) is distributions.TransformedDistribution:
        return TransformedLaw(torch_law(distribution.base_dist), distribution.transforms)
    parameters = torch_keywords(distribution)
    if parameters is None:
        return InverseCdfLaw(distribution)
    for name, value in parameters.items():
        finite(value, f"its {name}")
    rebuilt = build_distribution(type(distribution), parameters)
    if (equivalent := _EQUIVALENTS.get(type(distribution).__name__)) is None:
        return InverseCdfLaw(rebuilt)
    exact = equivalent(SimpleNamespace(**parameters))
    return exact if isinstance(exact, Law) else ScipyLaw(exact)


class TransformedLaw(LibraryLaw):
    """A law after monotone transforms. Unlike torch's `icdf`, it keeps the tails of the base.

    Args:
        base: The law before the transforms.
        transforms: torch's transforms, in the order in which they apply.
    """

    def __init__(self, base: Law, transforms: list[distributions.Transform]) -> None:
        self._base = base
        self._transform = distributions.ComposeTransform(_in_float64(transforms, {}))
        low, high = _call(self._transform, base.quantiles(np.array([-1.0, 1.0])))
        if not self._transform.bijective:
            raise ValueError("its transforms are not one to one. Apply them inside g.")
        self._sign = 1 if low < high else -1
        ends = _call(self._transform, np.array([base.lower, base.upper]))
        super().__init__(*_support(ends[:: self._sign]))

    def value(self, z: np.ndarray) -> np.ndarray:
        return _call(self._transform, self._base.quantiles(self._sign * z))

    def score(self, x: np.ndarray) -> np.ndarray:
        return self._sign * _call(lambda y: self._base.to_normal(self._invert(y)), x)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        def log_density(y: Tensor) -> Tensor:
            before = self._invert(y)
            return self._base.log_density(before) - self._transform.log_abs_det_jacobian(before, y)

        return _call(log_density, x)

    def _invert(self, y: Tensor) -> Tensor:
        for transform in reversed(self._transform.parts):
            y = transform.inv(y)
        return y.clamp(max(self._base.lower, -LARGEST), min(self._base.upper, LARGEST))


class InverseCdfLaw(LibraryLaw):
    """The law of any scalar torch distribution that has `icdf`.

    Its `cdf` and `log_prob` are used if it has them. Otherwise the CDF is found by bisection, and
    the density by central differences.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = _in_float64(distribution, {})
        if not _is_implemented(self._distribution.icdf, np.array([0.5])):
            raise ValueError(
                "it has no inverse CDF (icdf). Use a continuous distribution that has one, or "
                "its SciPy counterpart."
            )
        low, high = quartiles = _call(self._distribution.icdf, np.array([0.25, 0.75]))
        # The `icdf` of a transformed distribution decreases if its transforms do.
        self._sign = 1 if low < high else -1
        self._has_cdf = _is_implemented(self._distribution.cdf, quartiles)
        self.has_density = _is_implemented(self._distribution.log_prob, quartiles)
        # `support` cannot be used: a transformed distribution reports its last transform's range.
        ends = _call(self._distribution.icdf, np.array([0.0, 1.0]))
        super().__init__(*_support(ends[:: self._sign]))

    def value(self, z: np.ndarray) -> np.ndarray:
        return _call(self._distribution.icdf, special.ndtr(self._sign * z))

    def score(self, x: np.ndarray) -> np.ndarray:
        if self._has_cdf:
            return special.ndtri(_call(self._distribution.cdf, x))
        z = np.zeros_like(x)
        for step in 20.0 * 0.5 ** np.arange(56):  # From |z| < 40 down to the rounding error.
            z += np.where(self.value(z) < x, step, -step)
        return z

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        if self.has_density:
            return _call(self._distribution.log_prob, x)
        z, step = self._accurate_score(x), 1e-4
        slope = (self.quantiles(z + step) - self.quantiles(z - step)) / (2 * step)
        return np.where(slope > 0, stats.norm.logpdf(z) - np.log(slope), -math.inf)


def _call(function: Callable[[Tensor], Any], values: np.ndarray) -> np.ndarray:
    """Applies an elementwise torch function to an array, on the CPU whatever the default device."""
    with torch.device("cpu"), torch.no_grad():
        return function(on_host(values)).double().numpy().reshape(values.shape)


def _is_implemented(method: Callable[[Tensor], Any], values: np.ndarray) -> bool:
    try:
        _call(method, values)
    except NotImplementedError:
        return False
    return True


def _support(ends: np.ndarray) -> list[float]:
    """The lower and upper bound. One that came out as NaN, as from ∞ − ∞, is infinite."""
    return np.where(np.isnan(ends), [-math.inf, math.inf], ends).tolist()


def _in_float64(value: Any, copies: dict[int, Any]) -> Any:
    """Copies a distribution or transform to the CPU in float64, without gradients or validation.

    `copies` holds the copies made so far by the id of their original, since the parts of a
    distribution refer to one another.
    """
    if isinstance(value, Tensor):
        dtype = torch.float64 if value.is_floating_point() else value.dtype
        return value.detach().to("cpu", dtype, copy=True)
    if type(value) in (list, tuple):
        return type(value)(_in_float64(item, copies) for item in value)
    if not isinstance(value, Distribution | distributions.Transform):
        return value
    if id(value) not in copies:
        copies[id(value)] = duplicate = copy.copy(value)
        for name, field in list(vars(duplicate).items()):
            # `copy` drops a transform's link `_inv`, and an inverse transform is only that link.
            is_link = name == "_inv" and isinstance(vars(value)[name], distributions.Transform)
            vars(duplicate)[name] = _in_float64(vars(value)[name] if is_link else field, copies)
        if isinstance(duplicate, Distribution):
            duplicate._validate_args = False
    return copies[id(value)]
