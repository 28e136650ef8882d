"""Scalar torch distributions as laws."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchrel.inputs import closed_form
from torchrel.inputs.foreign import ForeignLaw
from torchrel.inputs.law import Law
from torchrel.inputs.scipy_law import ScipyLaw

# torch's own inverse CDFs lose the tails: they work from p, not from the nearer of p and 1 - p.
_EXACT_FORMS: dict[str, Callable[..., Any]] = {
    "Normal": lambda loc, scale: closed_form.NormalLaw(loc, scale),
    "LogNormal": lambda loc, scale: closed_form.LogNormalLaw(loc, scale),
    "Gumbel": lambda loc, scale: closed_form.GumbelLaw(loc, scale),
    "Weibull": lambda scale, concentration: closed_form.WeibullLaw(scale, concentration),
    "Exponential": lambda rate: closed_form.WeibullLaw(1 / rate, 1.0),
    "Uniform": lambda low, high: closed_form.UniformLaw(low, high),
    "Beta": lambda concentration1, concentration0: stats.beta(concentration1, concentration0),
    "Cauchy": lambda loc, scale: stats.cauchy(loc, scale),
    "Chi2": lambda df: stats.chi2(df),
    "FisherSnedecor": lambda df1, df2: stats.f(df1, df2),
    "Gamma": lambda concentration, rate: stats.gamma(concentration, scale=1 / rate),
    "GeneralizedPareto": lambda loc, scale, concentration: stats.genpareto(
        concentration, loc, scale
    ),
    "HalfCauchy": lambda scale: stats.halfcauchy(scale=scale),
    "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
    "InverseGamma": lambda concentration, rate: stats.invgamma(concentration, scale=rate),
    "Laplace": lambda loc, scale: stats.laplace(loc, scale),
    "Pareto": lambda scale, alpha: stats.pareto(alpha, scale=scale),
    "StudentT": lambda df, loc, scale: stats.t(df, loc, scale),
}


def plain_parameters(distribution: Distribution) -> dict[str, float] | None:
    """The keywords of a family from `torch.distributions` itself; None for any other."""
    family = type(distribution)
    if getattr(distributions, family.__name__, None) is not family:
        return None
    names = set(distribution.arg_constraints)
    if {"probs", "logits"} <= names:
        names.remove("probs" if getattr(distribution, "_is_logits", False) else "logits")
    return {name: getattr(distribution, name).item() for name in sorted(names)} or None


def build_plain(family: type[Distribution], parameters: dict[str, float]) -> Distribution:
    tensors: dict[str, Any] = {
        name: torch.tensor(value, dtype=torch.float64, device="cpu")
        for name, value in parameters.items()
    }
    return family(**tensors, validate_args=True)


def torch_law(distribution: Distribution) -> Law:
    """The most accurate law that equals the distribution."""
    shape = distribution.batch_shape + distribution.event_shape
    if shape.numel() != 1:
        raise ValueError(f"it has shape {tuple(shape)}. Give each variable its own name.")
    parameters = plain_parameters(distribution)
    if parameters is None:
        return TorchLaw(distribution)
    rebuilt = build_plain(type(distribution), parameters)
    if (exact_form := _EXACT_FORMS.get(type(distribution).__name__)) is None:
        return TorchLaw(rebuilt)
    exact = exact_form(**parameters)
    return exact if isinstance(exact, Law) else ScipyLaw(exact)


class TorchLaw(ForeignLaw):
    """Any scalar torch distribution with `icdf`; `cdf` and `log_prob` are used if it has them."""

    def __init__(self, distribution: Distribution) -> None:
        self._distribution = _in_float64(distribution, {})
        try:
            ends = self._call("icdf", np.array([0.0, 1.0]))
        except NotImplementedError:
            raise ValueError(
                "it has no inverse CDF (icdf). Use a continuous distribution that has one, or "
                "its SciPy counterpart."
            ) from None
        # `support` is no guide: a transformed distribution reports its last transform's range.
        lower, upper = np.where(np.isnan(ends), [-math.inf, math.inf], ends)
        super().__init__(float(lower), float(upper))

    def moments(self) -> tuple[float, float]:
        z = np.linspace(-12.0, 12.0, 1537)
        x, weights = self.quantiles(z), special.softmax(-z * z / 2)
        with np.errstate(all="ignore"):
            mean = float(weights @ x)
            terms = weights * (x - mean) ** 2
        # A variance that is still being added to this far out is taken not to exist.
        converged = terms[np.abs(z) > 7].sum() < 1e-2 * terms.sum()
        return mean, math.sqrt(terms.sum()) if converged else math.inf

    def tail_quantile(self, p: np.ndarray, side: int) -> np.ndarray:
        return self._call("icdf", p if side < 0 else 1 - p)

    def tail_probability(self, x: np.ndarray, side: int) -> np.ndarray:
        try:
            below = self._call("cdf", x)
        except NotImplementedError:
            return special.ndtr(-side * self._invert(x))
        return below if side < 0 else 1 - below

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._call("log_prob", x)
        except NotImplementedError:
            z, step = self._invert(x), 1e-3
            after, before = (self._call("icdf", special.ndtr(z + s)) for s in (step, -step))
            return stats.norm.logpdf(z) - np.log((after - before) / (2 * step))

    def _invert(self, x: np.ndarray) -> np.ndarray:
        """The z at which `icdf(Φ(z))` reaches x, by bisection."""
        z = np.zeros_like(x)
        for step in 20.0 * 0.5 ** np.arange(56):
            z += np.where(self._call("icdf", special.ndtr(z)) < x, step, -step)
        return z

    def _call(self, method: str, values: np.ndarray) -> np.ndarray:
        argument = torch.tensor(values, dtype=torch.float64, device="cpu")
        result = getattr(self._distribution, method)(argument)
        return result.detach().double().numpy().reshape(values.shape)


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
