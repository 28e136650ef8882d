"""Checks the arguments with which one of the nine families is called.

Other libraries give their parameters other names and meanings. A call in their style gets an error
that shows how to write it here.
"""

import inspect
import math
from collections.abc import Iterable, Mapping
from typing import Any

from torchrel._base import finite, is_real

# For each keyword, the names that it has elsewhere.
_SYNONYMS = {
    "mean": ("mu", "m", "average"),
    "std": ("sigma", "sd", "stdev", "stdv", "stddev", "s"),
    "cov": ("cv",),
    "lower": ("low", "min", "lb"),
    "upper": ("high", "max", "ub"),
}
# These families are often given by parameters other than the variable's mean and standard
# deviation, so renaming a keyword would change the distribution. The text says what to do instead.
_OTHER_PARAMETERS = {
    "LogNormal": "For those of its logarithm, use scipy.stats.lognorm(sigma, scale=math.exp(mu)).",
    "Gumbel": "For a mode and a scale, use scipy.stats.gumbel_r(loc, scale).",
    "Weibull": "For a shape and a scale, use scipy.stats.weibull_min(shape, scale=scale).",
    "Gamma": "For a shape and a scale, use scipy.stats.gamma(shape, scale=scale).",
    "Exponential": "For a rate, give mean=1 / rate.",
    "Beta": "For two shapes, use scipy.stats.beta(a, b).",
    "TruncatedNormal": "For those before the cut, use scipy.stats.truncnorm.",
}
_SPREADS, _BOUNDS = {"std", "cov"}, {"lower", "upper"}


def read_keywords(
    family: str, known: Mapping[str, inspect.Parameter], positional: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Checks that a call gives a set of keywords that defines a distribution of the family.

    Args:
        family: The name of the family's class.
        known: The parameters in the signature of that class.
        positional: The positional arguments of the call, of which there must be none.
        given: Its keyword arguments.

    Returns:
        The keywords that have a value, in the order of the signature. Each value is a finite
        float, or a function of other inputs.
    """
    unknown = [key for key in given if key not in known]
    if positional or unknown or ("mean" not in given and family != "Uniform"):
        raise TypeError(_explain_call(family, known, positional, unknown))
    # None stands for "not given" only where it is the default.
    keys = [k for k in known if k in given and not (given[k] is None and known[k].default is None)]
    absent = _absent(family, {key: given[key] for key in keys})
    keywords = {key: given[key] for key in keys if key not in absent}
    spreads = keywords.keys() & _SPREADS
    if family == "Uniform" and (keywords.keys() & _BOUNDS or "mean" not in keywords):
        if keywords.keys() != _BOUNDS:
            raise ValueError("A Uniform needs either lower and upper, or mean with std or cov.")
    elif len(spreads) != 1 and (spreads or family != "Exponential"):
        problem = "both were" if spreads else "neither was"
        raise ValueError(f"A {family} needs either std or cov (std / mean); {problem} given.")
    for key, value in keywords.items():
        what = f"The {key} bound of a {family}" if key in _BOUNDS else f"The {key} of a {family}"
        keywords[key] = value if callable(value) else finite(value, what)
    return keywords


def _absent(family: str, keywords: Mapping[str, Any]) -> set[str]:
    """The keywords whose value means that they are not given."""
    # An empty cell of a spreadsheet arrives as NaN or as pandas' NA. It counts as absent if the
    # alternative to its keyword is given, and is otherwise refused later.
    filled = {key for key, value in keywords.items() if not _is_blank(value)}
    optional = _SPREADS if filled & _SPREADS else set()
    if family == "Uniform" and (optional or filled >= _BOUNDS):
        optional = _SPREADS | ({"mean"} if filled >= _BOUNDS else _BOUNDS)
    no_cut = {"lower": -math.inf, "upper": math.inf} if family == "TruncatedNormal" else {}
    infinite = {k for k, end in no_cut.items() if is_real(keywords.get(k)) and keywords[k] == end}
    return (optional - filled) | infinite


def _is_blank(value: Any) -> bool:
    return math.isnan(value) if is_real(value) else type(value).__name__ == "NAType"


def _explain_call(family: str, known: Iterable[str], positional: Any, unknown: list[str]) -> str:
    example = "lower=0, upper=1" if family == "Uniform" else "mean=300, std=30"
    cause = f"has no keyword {unknown[0]!r}" if unknown else "needs its mean"
    if positional:
        cause = "takes no positional numbers, since libraries differ in what they mean"
    text = f"{family} {cause}. Its keywords are {', '.join(known)}, as in {family}({example})."
    if family in _OTHER_PARAMETERS:
        return f"{text} They describe the variable itself. {_OTHER_PARAMETERS[family]}"
    meant = {name: key for key in known for name in (key, *_SYNONYMS[key])}
    renames = [f"{meant[name.lower()]} for {name}" for name in unknown if name.lower() in meant]
    return f"{text} Write {' and '.join(renames)}." if renames else text
