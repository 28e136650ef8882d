"""The distributions of single inputs, given by the variable's own mean and deviation.

All take keywords only, so that nobody can mistake log-space or shape parameters for them.
`cov` is the coefficient of variation, std / |mean|. Any parameter can be a function that takes
other inputs by name, as NumPy arrays: `Normal(mean=lambda H: 5 + np.sqrt(H), std=0.4)`.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from scipy import special, stats

from torchrel._base.checks import finite, is_real
from torchrel.inputs.laws import closed_form
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.scipy_law import ScipyLaw
from torchrel.inputs.laws.truncated import TruncatedNormalLaw
from torchrel.inputs.variables.conditional import Conditional
from torchrel.inputs.variables.declared import Scalar, law_of
from torchrel.inputs.variables.keywords import read_keywords

_LARGEST_COV = 1e12
# A number, or a function of other inputs by name.
Parameter = Any
Constructor = TypeVar("Constructor", bound=Callable[..., None])


def _constructor(build: Constructor) -> Constructor:
    """Explains wrong keywords, and leaves a marginal with functions for `Inputs` to complete."""
    known = dict(list(inspect.signature(build).parameters.items())[1:])

    @functools.wraps(build)
    def construct(self: "Marginal", /, *positional: Any, **given: Any) -> None:
        keywords = read_keywords(type(self).__name__, known, positional, given)
        if any(callable(value) for value in keywords.values()):
            stated = dict.fromkeys(known.keys() - {"cov"}, math.nan) | keywords
            stated.pop("cov", None)
            vars(self).update(stated, _law=Conditional.of(type(self), keywords))
        else:
            build(self, **keywords)
        vars(self)["_cov"] = float(keywords["cov"]) if is_real(keywords.get("cov")) else None

    return cast(Constructor, construct)


class Marginal(Scalar):
    """A frozen record of a family and its parameters."""

    _cov: float | None
    _positive: ClassVar[bool] = False

    @_constructor
    def __init__(self, *, mean: Parameter, std: Parameter = None, cov: Parameter = None) -> None:
        self._set_moments(mean, std, cov)
        self._set(_law=self._make_law())

    def __repr__(self) -> str:
        arguments = (f"{key}={_text(value)}" for key, value in parameters(self).items())
        return f"{self._family}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and parameters(self) == parameters(other)

    def __hash__(self) -> int:
        return hash((self._family, *parameters(self).items()))

    @property
    def _family(self) -> str:
        return type(self).__name__

    def _make_law(self) -> Law:
        raise NotImplementedError

    def _set_moments(self, mean: float, std: float | None, cov: float | None) -> None:
        family = self._family
        mean = finite(mean, f"The mean of a {family}")
        if self._positive and mean <= 0:
            raise ValueError(
                f"The mean of a {family} must be positive, not {mean:g}. It is the mean of the "
                "variable itself, in physical units."
            )
        if (std is None) == (cov is None):
            problem = "neither was" if std is None else "both were"
            raise ValueError(f"A {family} needs either std or cov (std / mean); {problem} given.")
        keyword, given = ("std", std) if cov is None else ("cov", cov)
        spread = finite(given, f"The {keyword} of a {family}")
        if spread <= 0:
            raise ValueError(
                f"The {keyword} of a {family} must be positive, not {spread:g}. For an input "
                "that does not vary, give a plain number in place of the distribution."
            )
        if cov is not None:
            if mean == 0:
                raise ValueError(f"cov means nothing for a {family} with mean 0; give std.")
            spread = finite(spread * abs(mean), f"The std of a {family}")
        if mean + spread == mean:
            raise ValueError(
                f"The std of a {family}, {spread:g}, is lost in rounding beside its mean, "
                f"{mean:g}. Give a plain number, or make the deviation from the mean the input."
            )
        if self._positive and spread > _LARGEST_COV * mean:
            raise ValueError(
                f"A {family} with mean {mean:g} and std {spread:g} is too skewed to compute "
                "with; check the units of both."
            )
        self._set(mean=mean, std=spread)

    def _set_bounds(self, lower: float, upper: float) -> None:
        if lower >= upper:
            raise ValueError(f"A {self._family} needs lower < upper, not {lower:g} and {upper:g}.")
        if "mean" in vars(self) and not lower < self.mean < upper:
            raise ValueError(
                f"The mean of a {self._family}, {self.mean:g}, must lie between its bounds, "
                f"lower={lower:g} and upper={upper:g}."
            )
        self._set(lower=lower, upper=upper)

    def _bound(self, value: Any, keyword: str, absent: float | None = None) -> float:
        if absent is not None and (value is None or (is_real(value) and value == absent)):
            return absent
        return finite(value, f"The {keyword} bound of a {self._family}")


class Normal(Marginal):
    """A normal variable: `Normal(mean=10, std=2)` or `Normal(mean=10, cov=0.2)`."""

    def _make_law(self) -> Law:
        return closed_form.NormalLaw(self.mean, self.std)


class LogNormal(Marginal):
    """A lognormal variable, from its own mean and std or cov, not those of its logarithm."""

    _positive = True

    def _make_law(self) -> Law:
        log_variance = math.log1p((self.std / self.mean) ** 2)
        log_mean = math.log(self.mean) - log_variance / 2
        return closed_form.LogNormalLaw(log_mean, math.sqrt(log_variance))


class Gumbel(Marginal):
    """A Gumbel variable of largest values (extreme value type I), from mean and std or cov."""

    def _make_law(self) -> Law:
        scale = self.std * math.sqrt(6) / math.pi
        return closed_form.GumbelLaw(self.mean - np.euler_gamma * scale, scale)


class Weibull(Marginal):
    """A two-parameter Weibull variable (lower bound 0), from mean and std or cov."""

    _positive = True

    def _make_law(self) -> Law:
        shape = closed_form.weibull_shape(self.std / self.mean)
        return closed_form.WeibullLaw(self.mean / float(special.gamma(1 + 1 / shape)), shape)


class Gamma(Marginal):
    """A gamma variable (lower bound 0), from mean and std or cov."""

    _positive = True

    def _make_law(self) -> Law:
        shape = (self.mean / self.std) ** 2
        return ScipyLaw(stats.gamma(shape, scale=self.mean / shape))


class Exponential(Marginal):
    """An exponential variable. It starts at 0, or at mean - std if std or cov is given."""

    @_constructor
    def __init__(self, *, mean: Parameter, std: Parameter = None, cov: Parameter = None) -> None:
        if std is None and cov is None:
            std = finite(mean, "The mean of an Exponential")
            if std <= 0:
                raise ValueError(
                    f"An Exponential that starts at 0 needs a positive mean, not {std:g}. "
                    "Give std as well for one that starts at mean - std."
                )
        super().__init__(mean=mean, std=std, cov=cov)

    def _make_law(self) -> Law:
        return closed_form.WeibullLaw(self.std, 1.0, lower=self.mean - self.std)


class Uniform(Marginal):
    """A uniform variable, from `lower` and `upper`, or from mean and std or cov."""

    lower: float
    upper: float

    @_constructor
    def __init__(
        self,
        *,
        lower: Parameter = None,
        upper: Parameter = None,
        mean: Parameter = None,
        std: Parameter = None,
        cov: Parameter = None,
    ) -> None:
        if mean is not None and lower is None and upper is None:
            self._set_moments(mean, std, cov)
            lower, upper = (self.mean + side * math.sqrt(3) * self.std for side in (-1, 1))
        elif lower is None or upper is None or any(v is not None for v in (mean, std, cov)):
            raise ValueError("A Uniform needs either lower and upper, or mean with std or cov.")
        self._set_bounds(self._bound(lower, "lower"), self._bound(upper, "upper"))
        finite(self.upper - self.lower, "The width of a Uniform")
        self._set(_law=closed_form.UniformLaw(self.lower, self.upper))
        if mean is None:
            mean, std = self._law.moments()
            self._set(mean=mean, std=std)


class Beta(Marginal):
    """A beta variable on [lower, upper], from mean and std or cov."""

    lower: float
    upper: float

    @_constructor
    def __init__(
        self,
        *,
        mean: Parameter,
        std: Parameter = None,
        cov: Parameter = None,
        lower: Parameter = 0.0,
        upper: Parameter = 1.0,
    ) -> None:
        self._set_moments(mean, std, cov)
        self._set_bounds(self._bound(lower, "lower"), self._bound(upper, "upper"))
        below, above = self.mean - self.lower, self.upper - self.mean
        total = (below / self.std) * (above / self.std) - 1
        if total <= 0:
            raise ValueError(
                f"A Beta on [{self.lower:g}, {self.upper:g}] with mean {self.mean:g} needs a std "
                f"under {math.sqrt(below * above):g}, not {self.std:g}."
            )
        width = self.upper - self.lower
        shapes = total * below / width, total * above / width
        law = ScipyLaw(stats.beta(*shapes, loc=self.lower, scale=width))
        law.upper = self.upper  # SciPy's lower + width can be off by a rounding error.
        self._set(_law=law)


class TruncatedNormal(Marginal):
    """A normal variable cut at `lower`, `upper` or both.

    `mean` and `std` or `cov` are those of the variable after the cut, as for every other
    family. To give those of the parent normal, use `scipy.stats.truncnorm`.
    """

    lower: float
    upper: float

    @_constructor
    def __init__(
        self,
        *,
        mean: Parameter,
        std: Parameter = None,
        cov: Parameter = None,
        lower: Parameter = None,
        upper: Parameter = None,
    ) -> None:
        self._set_moments(mean, std, cov)
        bounds = self._bound(lower, "lower", -math.inf), self._bound(upper, "upper", math.inf)
        if bounds == (-math.inf, math.inf):
            raise ValueError("A TruncatedNormal needs lower, upper or both; otherwise use Normal.")
        self._set_bounds(*bounds)
        self._set(_law=TruncatedNormalLaw(self.mean, self.std, *bounds))


def parameters(marginal: Marginal) -> dict[str, Parameter]:
    """The keywords that rebuild the variable exactly."""
    if isinstance(law := law_of(marginal), Conditional):
        return dict(law.keywords)
    moments = () if isinstance(marginal, Uniform) else ("mean", "std")
    values = {key: getattr(marginal, key, math.inf) for key in (*moments, "lower", "upper")}
    return {key: value for key, value in values.items() if math.isfinite(value)}


def stated_cov(marginal: Marginal) -> float | None:
    """The number that was given as `cov`, if one was."""
    return marginal._cov


def _text(value: Parameter) -> str:
    if not callable(value):
        return f"{value:.12g}"
    try:
        return f"f({', '.join(inspect.signature(value).parameters)})"
    except (TypeError, ValueError):
        return "f(...)"
