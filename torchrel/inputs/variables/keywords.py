"""Reads the arguments of a family's constructor, and explains those of other libraries."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from torchrel._base.checks import is_real

_SYNONYMS = {
    "mean": ("mu", "m", "average"),
    "std": ("sigma", "sd", "stdev", "stdv", "stddev", "s"),
    "cov": ("cv",),
    "lower": ("low", "min", "lb"),
    "upper": ("high", "max", "ub"),
}
# Where another library's parameters are not the variable's mean and deviation: the way to use them.
_OWN_PARAMETERS = {
    "LogNormal": "For those of its logarithm, use scipy.stats.lognorm(sigma, scale=math.exp(mu)).",
    "Gumbel": "For a mode and a scale, use scipy.stats.gumbel_r(loc, scale).",
    "Weibull": "For a shape and a scale, use scipy.stats.weibull_min(shape, scale=scale).",
    "Gamma": "For a shape and a scale, use scipy.stats.gamma(shape, scale=scale).",
    "Exponential": "For a rate, give mean=1 / rate.",
    "Beta": "For two shapes, use scipy.stats.beta(a, b).",
    "TruncatedNormal": "For those before the cut, use scipy.stats.truncnorm.",
}


def read_keywords(
    family: str,
    known: Mapping[str, inspect.Parameter],
    positional: tuple[Any, ...],
    given: Mapping[str, Any],
) -> dict[str, Any]:
    """Those that have a value, in the order of the signature."""
    unknown = [key for key in given if key not in known]
    missing = [
        key for key, each in known.items() if each.default is each.empty and key not in given
    ]
    if positional or unknown or missing:
        raise TypeError(_explanation(family, known, positional, unknown))
    keywords = {
        key: given[key]
        for key, each in known.items()
        if key in given and not (given[key] is None and each.default is None)
    }
    # An empty cell of a spreadsheet arrives as NaN. It counts as absent beside its alternative.
    filled = {key for key, value in keywords.items() if not _is_blank(value)}
    spare = {"std", "cov"} if filled & {"std", "cov"} else set()
    if family == "Uniform" and filled >= {"lower", "upper"}:
        spare = {"mean", "std", "cov"}
    elif family == "Uniform" and spare:
        spare |= {"lower", "upper"}
    return {key: value for key, value in keywords.items() if key in filled or key not in spare}


def _is_blank(value: Any) -> bool:
    return math.isnan(value) if is_real(value) else type(value).__name__ == "NAType"


def _explanation(
    family: str, known: Mapping[str, Any], positional: tuple[Any, ...], unknown: list[str]
) -> str:
    example = "lower=0, upper=1" if family == "Uniform" else "mean=300, std=30"
    if positional:
        cause = "takes no positional numbers, since libraries differ in what they mean"
    else:
        cause = f"has no keyword {unknown[0]!r}" if unknown else "needs its mean"
    text = f"{family} {cause}. Its keywords are {', '.join(known)}, as in {family}({example})."
    if family in _OWN_PARAMETERS:
        return f"{text} They describe the variable itself. {_OWN_PARAMETERS[family]}"
    renames = [
        f"{key} for {wrong}"
        for wrong in unknown
        for key in known
        if wrong.lower() in (key, *_SYNONYMS[key])
    ]
    return f"{text} Write {' and '.join(renames)}." if renames else text
