"""The nine families of distributions, each given by the variable's own mean and deviation.

All take keywords only, so that nobody can mistake log-space or shape parameters for them. Any
parameter can be a function that takes other inputs by name, as NumPy arrays:
`Normal(mean=lambda H: 5 + np.sqrt(H), std=0.4)`. Such a variable is a *conditional* input.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from scipy import special, stats

from torchrel._base import finite
from torchrel.inputs.laws import closed_form
from torchrel.inputs.laws.array_laws import beta_shapes
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.scipy_law import ScipyLaw
from torchrel.inputs.laws.truncated import TruncatedNormalLaw
from torchrel.inputs.variables.conditional import Conditional
from torchrel.inputs.variables.declared import Scalar, law_of
from torchrel.inputs.variables.keywords import read_keywords
from torchrel.inputs.variables.predictive import Predictive, assumptions_of

# A positive variable with a larger coefficient of variation is a mistake in units, and its shape
# parameter could not be computed.
_LARGEST_COV = 1e12
Constructor = TypeVar("Constructor", bound=Callable[..., None])


def _constructor(build: Constructor) -> Constructor:
    """Wraps a family's `__init__`, so that it only runs on checked keywords that are all floats.

    If a keyword is a function, the distribution depends on other inputs. The keywords are then
    only stored, and `Inputs` completes the variable.
    """
    known = dict(list(inspect.signature(build).parameters.items())[1:])

    @functools.wraps(build)
    def construct(self: "Marginal", /, *positional: Any, **given: Any) -> None:
        family = next(base for base in type(self).__mro__ if base.__module__ == __name__)
        keywords = read_keywords(family.__name__, known, positional, given)
        vars(self)["_cov"] = None if callable(cov := keywords.get("cov")) else cov
        if any(map(callable, keywords.values())):
            stated = {key: keywords.get(key, math.nan) for key in known if key != "cov"}
            vars(self).update(stated, _law=Conditional(family, keywords))
        else:
            build(self, **keywords)

    return cast(Constructor, construct)


class Marginal(Scalar):
    """A variable of one of the nine families. Two with the same parameters are equal.

    A family that takes just a mean and a spread implements `_make_law`. One with other keywords
    has an `__init__` of its own.
    """

    _cov: float | None
    # Whether the variable can only be positive.
    _positive: ClassVar[bool] = False

    @_constructor
    def __init__(self, *, mean: Any, std: Any = None, cov: Any = None) -> None:
        self._set_moments(mean, std, cov)
        self._set(_law=self._make_law())

    def __repr__(self) -> str:
        arguments = (f"{key}={_text(value)}" for key, value in parameters(self).items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and parameters(self) == parameters(other)

    def __hash__(self) -> int:
        return hash((type(self).__name__, *parameters(self).items()))

    def _make_law(self) -> Law:
        raise NotImplementedError

    def _set_moments(self, mean: float, std: Any, cov: float | None) -> None:
        """Checks and stores `mean` and `std`. Of `std` and `cov`, exactly one is a number."""
        family = type(self).__name__
        if self._positive and mean <= 0:
            raise ValueError(
                f"The mean of a {family} must be positive, not {mean:g}. It is the mean of the "
                "variable itself, in physical units."
            )
        keyword, spread = ("std", std) if cov is None else ("cov", cov)
        if spread <= 0:
            raise ValueError(
                f"The {keyword} of a {family} must be positive, not {spread:g}. For an input "
                "that does not vary, give a plain number in place of the distribution."
            )
        if cov is not None:
            if mean == 0:
                raise ValueError(f"cov means nothing for a {family} with mean 0; give std.")
            std = finite(cov * abs(mean), f"The std of a {family}")
        if mean + std == mean:
            raise ValueError(
                f"The std of a {family}, {std:g}, is lost in rounding beside its mean, "
                f"{mean:g}. Give a plain number, or make the deviation from the mean the input."
            )
        if self._positive and std > _LARGEST_COV * mean:
            raise ValueError(
                f"A {family} with mean {mean:g} and std {std:g} is too skewed to compute "
                "with; check the units of both."
            )
        self._set(mean=mean, std=std)


class Bounded(Marginal):
    """A variable whose support is set by the keywords `lower` and `upper`."""

    lower: float
    upper: float

    def _set_bounds(self, lower: float, upper: float) -> None:
        family = type(self).__name__
        if lower >= upper:
            raise ValueError(f"A {family} needs lower < upper, not {lower:g} and {upper:g}.")
        if "mean" in vars(self) and not lower < self.mean < upper:
            raise ValueError(
                f"The mean of a {family}, {self.mean:g}, must lie between its bounds, "
                f"lower={lower:g} and upper={upper:g}."
            )
        self._set(lower=lower, upper=upper)


class Normal(Marginal):
    """A normal variable: `Normal(mean=10, std=2)` or `Normal(mean=10, cov=0.2)`.

    As in every family, a parameter can also be a function that takes other inputs by name.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    @staticmethod
    def from_tests(
        values: Any, cov: float | None = None, *, std: float | None = None
    ) -> Predictive:
        """Makes the predictive distribution from a few tests, as in Annex D of EN 1990.

        It is m + s √(1 + 1/n) t, for n tests with the mean m and the standard deviation s. Here t
        has Student's distribution, or is standard normal if the scatter is known. Student's tails
        are compressed from |t| = 25 on, or from m ± 50 % if that is further out.

        Args:
            values: The results of the tests: at least three, or one if the scatter is known.
            cov: The quantity's coefficient of variation, if it is known from experience.
            std: Its known standard deviation, in place of `cov`.

        Returns:
            An input with `.quantile(p)`, the `.values`, a `.mean` and a `.std`. Three tests give no
            finite deviation, so their `.std` is s √(1 + 1/n).
        """
        return Predictive("Normal", values, cov, std)

    def _make_law(self) -> Law:
        return closed_form.NormalLaw(self.mean, self.std)


class LogNormal(Marginal):
    """A lognormal variable, given by its own moments and not by those of its logarithm.

    Args:
        mean: The mean of the variable, which must be positive.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    _positive = True

    @staticmethod
    def from_tests(
        values: Any, cov: float | None = None, *, std: float | None = None
    ) -> Predictive:
        """Makes the predictive distribution from a few tests, as in Annex D of EN 1990.

        Its logarithm is as in `Normal.from_tests`, from the logarithms of the values. Student's
        tails are compressed from a factor of 10 on, or from |t| = 8 if that is further out.

        Args:
            values: The results of the tests: at least three, or one if the scatter is known.
            cov: The quantity's coefficient of variation, if it is known from experience.
            std: Its known standard deviation, in place of `cov`.

        Returns:
            An input with `.quantile(p)`, the `.values`, a `.mean` and a `.std`. Student's tails
            leave no finite moments, so those two are as if the tests' scatter were known.
        """
        return Predictive("LogNormal", values, cov, std)

    def _make_law(self) -> Law:
        log_variance = math.log1p((self.std / self.mean) ** 2)
        log_mean = math.log(self.mean) - log_variance / 2
        return closed_form.LogNormalLaw(log_mean, math.sqrt(log_variance))


class Gumbel(Marginal):
    """A Gumbel variable of largest values, also called extreme value type I.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    def _make_law(self) -> Law:
        scale = self.std * math.sqrt(6) / math.pi
        return closed_form.GumbelLaw(self.mean - np.euler_gamma * scale, scale)


class Weibull(Marginal):
    """A Weibull variable with two parameters, which starts at 0.

    Args:
        mean: The mean of the variable, which must be positive.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    _positive = True

    def _make_law(self) -> Law:
        shape = closed_form.weibull_shape(self.std / self.mean)
        return closed_form.WeibullLaw(self.mean / float(special.gamma(1 + 1 / shape)), shape)


class Gamma(Marginal):
    """A gamma variable, which starts at 0.

    Args:
        mean: The mean of the variable, which must be positive.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    _positive = True

    def _make_law(self) -> Law:
        shape = (self.mean / self.std) ** 2
        return ScipyLaw(stats.gamma(shape, scale=self.mean / shape))


class Exponential(Marginal):
    """An exponential variable. It starts at 0, or at mean − std if `std` or `cov` is given.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    @_constructor
    def __init__(self, *, mean: Any, std: Any = None, cov: Any = None) -> None:
        if std is None and cov is None and (std := mean) <= 0:
            raise ValueError(
                f"An Exponential that starts at 0 needs a positive mean, not {mean:g}. "
                "Give std as well for one that starts at mean - std."
            )
        self._set_moments(mean, std, cov)
        self._set(_law=closed_form.WeibullLaw(self.std, 1.0, lower=mean - self.std))


class Uniform(Bounded):
    """A uniform variable, given either by its bounds or by its moments.

    Args:
        lower: The smallest value.
        upper: The largest value.
        mean: The mean of the variable, in place of the bounds.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
    """

    @_constructor
    def __init__(
        self,
        *,
        lower: Any = None,
        upper: Any = None,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
    ) -> None:
        if mean is not None:
            self._set_moments(mean, std, cov)
            lower, upper = (mean + side * math.sqrt(3) * self.std for side in (-1, 1))
        self._set_bounds(lower, upper)
        finite(upper - lower, "The width of a Uniform")
        self._set(_law=closed_form.UniformLaw(lower, upper))
        if mean is None:
            mean, std = self._law.moments()
            self._set(mean=mean, std=std)


class Beta(Bounded):
    """A beta variable between two bounds.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
        lower: The smallest value.
        upper: The largest value.
    """

    @_constructor
    def __init__(
        self, *, mean: Any, std: Any = None, cov: Any = None, lower: Any = 0.0, upper: Any = 1.0
    ) -> None:
        self._set_moments(mean, std, cov)
        self._set_bounds(lower, upper)
        shapes = beta_shapes(mean, self.std, lower, upper)
        if min(shapes) <= 0:
            raise ValueError(
                f"A Beta on [{lower:g}, {upper:g}] with mean {mean:g} needs a std under "
                f"{math.sqrt((mean - lower) * (upper - mean)):g}, not {self.std:g}."
            )
        self._set(_law=ScipyLaw(stats.beta(*shapes, loc=lower, scale=upper - lower)))
        self._law.upper = upper  # SciPy's loc + scale can be off by a rounding error.


class TruncatedNormal(Bounded):
    """A normal variable that is truncated at `lower`, at `upper` or at both.

    As in every other family, the moments are those of the variable itself, after truncation. To
    give those of the normal distribution before truncation, use `scipy.stats.truncnorm`.

    Args:
        mean: The mean of the variable.
        std: Its standard deviation.
        cov: Its coefficient of variation std / |mean|, in place of `std`.
        lower: The smallest value, or None for no lower bound.
        upper: The largest value, or None for no upper bound.
    """

    @_constructor
    def __init__(
        self, *, mean: Any, std: Any = None, cov: Any = None, lower: Any = None, upper: Any = None
    ) -> None:
        self._set_moments(mean, std, cov)
        if lower is None and upper is None:
            raise ValueError("A TruncatedNormal needs lower, upper or both; otherwise use Normal.")
        bounds = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self._set_bounds(*bounds)
        self._set(_law=TruncatedNormalLaw(mean, self.std, *bounds))


def parameters(marginal: Marginal) -> dict[str, Any]:
    """Returns the keywords with which its family rebuilds the variable exactly."""
    if isinstance(law := law_of(marginal), Conditional):
        return dict(law.keywords)
    moments = () if isinstance(marginal, Uniform) else ("mean", "std")
    values = {key: getattr(marginal, key, math.inf) for key in (*moments, "lower", "upper")}
    return {key: value for key, value in values.items() if math.isfinite(value)}


def stated_cov(variable: object) -> float | None:
    """Returns the number that the user gave as a variable's `cov`, or None if there was none."""
    if isinstance(variable, Predictive):
        return assumptions_of(variable)[1].get("cov")
    return variable._cov if isinstance(variable, Marginal) else None


def _text(value: Any) -> str:
    """A parameter as `repr` shows it: a number, or a function with the names that it takes."""
    try:
        return f"f({', '.join(inspect.signature(value).parameters)})"
    except (TypeError, ValueError):
        return "f(...)" if callable(value) else f"{value:.12g}"
