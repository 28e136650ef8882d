"""Laws for the torch distributions that users define or compose themselves."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchrel.inputs.laws.foreign import ForeignLaw, quietly
from torchrel.inputs.laws.law import LARGEST, Law


class _TorchLaw(ForeignLaw):
    def moments(self) -> tuple[float, float]:
        z = np.linspace(-16.0, 16.0, 4097)
        x, weights = self.quantiles(z), special.softmax(-z * z / 2)
        with quietly():
            mean = float((weights * x).sum())
            terms = weights * (x - mean) ** 2
            # A variance that is still being added to this far out is taken not to exist.
            converged = terms[np.abs(z) > 10].sum() < 1e-3 * terms.sum()
        return mean, math.sqrt(terms.sum()) if converged else math.inf


class TransformedLaw(_TorchLaw):
    """Monotone transforms of a law. Unlike torch's `icdf`, this keeps the tails of the base."""

    def __init__(self, base: Law, transforms: list[distributions.Transform]) -> None:
        self._base = base
        self._transform = distributions.ComposeTransform(_in_float64(transforms, {}))
        low, high = _call(self._transform, base.quantiles(np.array([-1.0, 1.0])))
        if not self._transform.bijective:
            raise ValueError("its transforms are not one to one. Apply them inside g.")
        self._sign = 1 if low < high else -1
        ends = _call(self._transform, np.array([base.lower, base.upper]))
        super().__init__(*_support(ends[:: self._sign]))

    def quantile(self, depth: np.ndarray, side: int) -> np.ndarray:
        return _call(self._transform, self._base.quantiles(self._sign * side * depth))

    def depth(self, x: np.ndarray, side: int) -> np.ndarray:
        return self._sign * side * _call(lambda y: self._base.to_normal(self._undo(y)), x)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        def log_density(y: Tensor) -> Tensor:
            before = self._undo(y)
            return self._base.log_density(before) - self._transform.log_abs_det_jacobian(before, y)

        return _call(log_density, x)

    def _undo(self, y: Tensor) -> Tensor:
        for transform in reversed(self._transform.parts):
            y = transform.inv(y)
        return y.clamp(max(self._base.lower, -LARGEST), min(self._base.upper, LARGEST))


class InverseCdfLaw(_TorchLaw):
    """Any scalar torch distribution with `icdf`; `cdf` and `log_prob` are used if it has them."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = _in_float64(distribution, {})
        if not _is_implemented(self._distribution.icdf, np.array([0.5])):
            raise ValueError(
                "it has no inverse CDF (icdf). Use a continuous distribution that has one, or "
                "its SciPy counterpart."
            )
        low, high = quartiles = _call(self._distribution.icdf, np.array([0.25, 0.75]))
        # The `icdf` of a transformed distribution falls where its transforms do.
        self._sign = 1 if low < high else -1
        self._has_cdf = _is_implemented(self._distribution.cdf, quartiles)
        self.has_density = _is_implemented(self._distribution.log_prob, quartiles)
        # `support` is no guide: a transformed distribution reports its last transform's range.
        ends = _call(self._distribution.icdf, np.array([0.0, 1.0]))
        super().__init__(*_support(ends[:: self._sign]))

    def quantile(self, depth: np.ndarray, side: int) -> np.ndarray:
        return _call(self._distribution.icdf, special.ndtr(self._sign * side * depth))

    def depth(self, x: np.ndarray, side: int) -> np.ndarray:
        if self._has_cdf:
            return side * special.ndtri(_call(self._distribution.cdf, x))
        z = np.zeros_like(x)
        for step in 20.0 * 0.5 ** np.arange(56):
            z += np.where(self.quantile(z, 1) < x, step, -step)
        return side * z

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        if self.has_density:
            return _call(self._distribution.log_prob, x)
        z, step = self._mended_scores(x), 1e-4
        slope = (self.quantiles(z + step) - self.quantiles(z - step)) / (2 * step)
        return np.where(slope > 0, stats.norm.logpdf(z) - np.log(slope), -math.inf)


def _call(function: Callable[[Tensor], Any], values: np.ndarray) -> np.ndarray:
    with torch.device("cpu"), torch.no_grad():
        result = function(torch.tensor(values, dtype=torch.float64))
    return result.double().numpy().reshape(values.shape)


def _is_implemented(method: Callable[[Tensor], Any], values: np.ndarray) -> bool:
    try:
        _call(method, values)
    except NotImplementedError:
        return False
    return True


def _support(ends: np.ndarray) -> list[float]:
    return np.where(np.isnan(ends), [-math.inf, math.inf], ends).tolist()


def _in_float64(value: Any, copies: dict[int, Any]) -> Any:
    """A copy of a distribution on the CPU in float64, with no gradients or argument checks."""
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
            # Copying drops a transform's link to its inverse, which is all that an inverse has.
            is_link = name == "_inv" and isinstance(vars(value)[name], distributions.Transform)
            vars(duplicate)[name] = _in_float64(vars(value)[name] if is_link else field, copies)
        if isinstance(duplicate, Distribution):
            duplicate._validate_args = False
    return copies[id(value)]
