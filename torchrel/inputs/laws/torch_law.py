"""Picks the most accurate law for a scalar torch distribution."""

from collections.abc import Callable
from typing import Any

import torch
from scipy import stats
from torch import distributions
from torch.distributions import Distribution

from torchrel._base.checks import finite
from torchrel.inputs.laws import closed_form
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.scipy_law import ScipyLaw
from torchrel.inputs.laws.torch_custom import InverseCdfLaw, TransformedLaw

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
    "Kumaraswamy": lambda concentration1, concentration0: TransformedLaw(
        ScipyLaw(stats.beta(1, concentration0)),
        [distributions.PowerTransform(_scalar(1 / concentration1))],
    ),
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
    tensors: dict[str, Any] = {name: _scalar(value) for name, value in parameters.items()}
    return family(**tensors, validate_args=True)


def torch_law(distribution: Distribution) -> Law:
    """The most accurate law that equals the distribution."""
    shape = distribution.batch_shape + distribution.event_shape
    if shape.numel() != 1:
        raise ValueError(f"it has shape {tuple(shape)}. Give each variable its own name.")
    if type(distribution) is distributions.TransformedDistribution:
        return TransformedLaw(torch_law(distribution.base_dist), distribution.transforms)
    parameters = plain_parameters(distribution)
    if parameters is None:
        return InverseCdfLaw(distribution)
    for name, value in parameters.items():
        finite(value, f"its {name}")
    rebuilt = build_plain(type(distribution), parameters)
    if (exact_form := _EXACT_FORMS.get(type(distribution).__name__)) is None:
        return InverseCdfLaw(rebuilt)
    exact = exact_form(**parameters)
    return exact if isinstance(exact, Law) else ScipyLaw(exact)


def _scalar(value: float) -> torch.Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")
