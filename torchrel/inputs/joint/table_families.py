"""Builds a distribution from the numbers in one row of a table of inputs.

A mean, a deviation or a quantile is always that of the variable X itself, with its shift. Only
"mean (ln)" and "dispersion" describe ln(X − shift). Where torchrel has no class for a family, the
result is a frozen SciPy distribution, which a study stores and rebuilds as it does its own.
"""

import math
import re
from collections.abc import Callable
from typing import Any

from scipy import optimize, stats

from torchrel.inputs.laws.closed_form import weibull_shape
from torchrel.inputs.variables import marginals
from torchrel.tables.cells import fold

# The numbers of a row, by the first of the headings that their columns can have.
Numbers = dict[str, float]

# The names of each family, without spaces. "G" is missing: it could be Gauss, Gumbel or Gamma.
FAMILIES = {
    "Normal": "normal n norm nor gauss gaussian",
    "LogNormal": "lognormal ln logn lognorm lnorm lgn",
    "Gumbel": "gumbel gum gumb gumbelmax gumbellargest gumbelr ev1 evi extremetypei typeilargest",
    "Frechet": "frechet fréchet ev2 evii extremetypeii typeiilargest",
    "Weibull": "weibull w wbl weib weibullmin typeiiismallest",
    "Gamma": "gamma gam",
    "Exponential": "exponential exp expon",
    "Uniform": "uniform u uni unif rectangular rect",
    "Triangular": "triangular triangle tri triang",
    "Beta": "beta",
    "TruncatedNormal": "truncatednormal truncnormal truncnorm tn normaltruncated",
    "Discrete": "discrete categorical",
    "Constant": "constant const deterministic det fixed",
}
_BY_NAME = {name: family for family, names in FAMILIES.items() for name in names.split()}
# These families start at their shift, which is 0 unless it is given.
_SHIFTABLE = ("LogNormal", "Weibull", "Gamma", "Exponential", "Frechet")
# These are often shown for information, so a value that does not fit is reported, not refused.
_INFORMATIVE = ("characteristic", "fractile", "mode")
# A sheet often shows a parameter that it computed from the others, to two or three digits.
AGREEMENT = 0.02


def family_named(cell: Any) -> tuple[str | None, bool]:
    """The family that a cell names, or None; and whether the name says that it is shifted."""
    text = re.sub(r"[(),]|distribution$", "", fold(str(cell)))
    plain = re.sub(r"shifted|(three|3)p(arameter)?|3$", "", text)
    if plain != text and _BY_NAME.get(plain) in _SHIFTABLE:
        return _BY_NAME[plain], True
    return _BY_NAME.get(text), False


def build(family: str, given: Numbers) -> tuple[Any, list[str]]:
    """The continuous distribution that the numbers of a row define.

    Numbers beyond those that define it must agree with it, or a ValueError is raised.

    Returns:
        The distribution, and the keys that were shown for information and do not agree with it.
    """
    rest = dict(given)
    shift = rest.pop("shift", 0.0) if family in _SHIFTABLE else 0.0
    if family == "Uniform" and rest.keys() >= {"lower", "upper"}:
        variable = marginals.Uniform(lower=rest.pop("lower"), upper=rest.pop("upper"))
    elif family == "Triangular":
        variable = _triangular(rest)
    else:
        variable = _from_location_and_spread(family, shift, rest)
    implied, unfit = _implied(family, variable, shift, given), []
    for key, value in rest.items():
        expected = implied.get(key, math.nan)
        # A mean may lie near 0, so its tolerance is a share of the deviation.
        tolerance = AGREEMENT * (implied["std"] if key == "mean" else abs(value))
        if value == expected or abs(value - expected) <= tolerance < math.inf:
            continue
        if key in _INFORMATIVE:
            unfit.append(key)
        elif key in ("lower", "upper"):
            raise ValueError(
                f"A {family} has no {key} bound to set. Use TruncatedNormal, Beta or a shift; or "
                "clear the cell, and pass bounds= to analyze to limit where g is called."
            )
        elif key in ("shift", "dispersion", "mean (ln)") and family != "LogNormal":
            if value:
                raise ValueError(f"A {family} has no {key}. Give its own mean and std alone.")
        else:
            basis = " and ".join(key for key in given if key not in rest)
            raise ValueError(
                f"The column {key} has {value:g}, but {basis} make it {expected:.4g}. Clear the "
                "one that is wrong."
            )
    return variable, unfit


def _triangular(rest: Numbers) -> Any:
    """A triangular distribution. The numbers that it uses are taken out of `rest`."""
    lower, upper = rest.pop("lower", math.nan), rest.pop("upper", math.nan)
    mode = rest.pop("mode") if "mode" in rest else 3 * rest.pop("mean", math.nan) - lower - upper
    if not (lower < upper and 0 <= (peak := round((mode - lower) / (upper - lower), 12)) <= 1):
        raise ValueError("A Triangular needs lower and upper, and a mode between them or a mean.")
    return stats.triang(peak, loc=lower, scale=_rounded(upper - lower))


def _from_location_and_spread(family: str, shift: float, rest: Numbers) -> Any:
    """A distribution from its mean or a quantile, and its std, cov or dispersion.

    The numbers that it uses are taken out of `rest`.
    """
    names: tuple[str, ...] = ("lower", "upper") if family in ("Beta", "TruncatedNormal") else ()
    keywords = {key: rest.pop(key) for key in names if key in rest}
    spreads = ["std", "cov"] + ["dispersion"] * (family == "LogNormal")
    # This is the std as a multiple of mean − shift, where the family or the dispersion fixes that.
    ratio, key = 1.0, next((key for key in spreads if key in rest), None)
    if family == "Exponential" and (shift or key is None):
        key = None
    elif key is None:
        raise ValueError(f"A {family} needs a number in one of the columns {', '.join(spreads)}.")
    elif key == "dispersion":
        ratio = math.copysign(math.sqrt(math.expm1(rest[key] ** 2)), rest.pop(key))
    else:
        keywords[key] = rest.pop(key)

    def with_mean(mean: float) -> Any:
        spread = {} if key in keywords else {"std": ratio * (mean - shift)}
        if (shift or family == "Frechet") and mean <= shift:
            raise ValueError(f"Its mean, {mean:g}, must include and exceed its shift, {shift:g}.")
        if family == "Exponential" or not (shift or family == "Frechet"):
            return getattr(marginals, family)(mean=mean, **keywords, **spread)
        return _shifted(family, mean, marginals.Normal(mean=mean, **keywords, **spread).std, shift)

    if "mean" in rest:
        return with_mean(rest.pop("mean"))
    if "median" in rest:
        return _with_quantile(with_mean, 0.5, rest.pop("median"))
    if "mean (ln)" in rest and family == "LogNormal":
        return _with_quantile(with_mean, 0.5, shift + math.exp(rest.pop("mean (ln)")))
    if rest.keys() >= {"characteristic", "fractile"}:
        return _with_quantile(with_mean, rest.pop("fractile"), rest.pop("characteristic"))
    raise ValueError("It needs a mean, a median, or a characteristic value with its fractile.")


def _shifted(family: str, mean: float, std: float, shift: float) -> Any:
    """The SciPy distribution that starts at `shift` and has these moments."""
    cov = std / (mean - shift)
    kind, shape_for = {
        "LogNormal": (stats.lognorm, lambda cov: math.sqrt(math.log1p(cov**2))),
        "Weibull": (stats.weibull_min, weibull_shape),
        "Gamma": (stats.gamma, lambda cov: cov**-2),
        "Frechet": (stats.invweibull, _frechet_shape),
    }[family]
    shape = _rounded(shape_for(cov))
    return kind(shape, loc=shift, scale=_rounded((mean - shift) / kind.mean(shape)))


def _frechet_shape(cov: float) -> float:
    """Solves 1 + cov² = Γ(1 − 2t) / Γ(1 − t)² for the shape 1 / t. The variance needs t < 1/2."""

    def excess(t: float) -> float:
        return math.lgamma(1 - 2 * t) - 2 * math.lgamma(1 - t) - math.log1p(cov**2)

    return 1 / optimize.brentq(excess, 0, 0.5 - 1e-15, xtol=1e-300)


def _with_quantile(with_mean: Callable[[float], Any], probability: float, value: float) -> Any:
    """The distribution whose mean is such that it has this quantile."""
    if not 0 < probability < 1:
        raise ValueError(f"Its fractile is {probability:g}. Write it as 0.05, or as 5 %.")

    def miss(mean: float) -> float:
        return _quantile(with_mean(mean), probability) - value

    # With a fixed std or cov, the quantile is nearly linear in the mean, which suits secants.
    std = _moments(with_mean(value))[1]
    try:
        mean = optimize.newton(miss, value, x1=value + 0.01 * std, tol=1e-9 * std)
    except (ValueError, RuntimeError):
        raise ValueError(f"No mean gives it the {probability:g} quantile {value:g}.") from None
    return with_mean(_rounded(mean))


def _implied(family: str, variable: Any, shift: float, given: Numbers) -> Numbers:
    """The value that each parameter has in a distribution, as far as it is defined."""
    mean, std = _moments(variable)
    implied = {"mean": mean, "std": std, "median": _quantile(variable, 0.5), "upper": math.inf}
    implied["cov"] = std / abs(mean) if mean else math.inf
    start = mean - std if family == "Exponential" else shift
    implied["lower"] = start if family in _SHIFTABLE else -math.inf
    if family == "LogNormal":
        implied["dispersion"] = math.sqrt(math.log1p((std / (mean - shift)) ** 2))
        implied["mean (ln)"] = math.log(implied["median"] - shift)
    if family in ("Normal", "Gumbel"):
        # A column "location" beside the moments of these families is their mode.
        mode = mean if family == "Normal" else _quantile(variable, 1 / math.e)
        implied |= {"mode": mode, "shift": mode}
    if 0 < (fractile := given.get("fractile", 0)) < 1 and "characteristic" in given:
        implied |= {"characteristic": _quantile(variable, fractile), "fractile": fractile}
    return implied


def _moments(variable: Any) -> tuple[float, float]:
    is_own = isinstance(variable, marginals.Marginal)
    return (variable.mean, variable.std) if is_own else (variable.mean(), variable.std())


def _quantile(variable: Any, probability: float) -> float:
    is_own = isinstance(variable, marginals.Marginal)
    return variable.quantile(probability) if is_own else variable.ppf(probability)


def _rounded(value: float) -> float:
    """Twelve digits, so that a study resumes on a machine whose last digits come out otherwise."""
    return float(f"{value:.12g}")
