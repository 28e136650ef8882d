"""SciPy's continuous distributions as laws."""

from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special, stats

from torchrel._base.arrays import quietly
from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.library import LibraryLaw

# A sweep or a design declares its inputs anew for each value of its parameters. Equal distributions
# share one law, so that its tables are built only once.
_LAWS_IN_USE: WeakValueDictionary[Any, "ScipyLaw"] = WeakValueDictionary()


def is_frozen(value: Any) -> bool:
    """Returns whether this is a SciPy family with its parameters set, such as `stats.t(5)`."""
    return isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete)


def has_new_interface(value: Any) -> bool:
    """Returns whether this has SciPy's newer interface, as `stats.Normal()` has.

    Those objects have no public base class, so they are recognised by their methods.
    """
    methods = ("icdf", "iccdf", "cdf", "ccdf", "logpdf", "support", "standard_deviation")
    return all(hasattr(value, method) for method in methods)


def scipy_keywords(distribution: Any) -> dict[str, float] | None:
    """Finds the keywords that rebuild a frozen distribution from its name in `scipy.stats`.

    Args:
        distribution: Any object.

    Returns:
        The shapes, `loc`, and for a continuous family `scale`. None unless the object is a frozen
        distribution of one of SciPy's own families, with single numbers as parameters.
    """
    if not is_frozen(distribution):
        return None
    family = distribution.dist
    original: Any = getattr(stats, str(family.name), None)
    if type(original) is not type(family) or (original.a, original.b) != (family.a, family.b):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc"]
    names += ["scale"] if isinstance(family, stats.rv_continuous) else []
    positional = dict(zip(names, distribution.args, strict=False))
    given = {"loc": 0.0, "scale": 1.0, **positional, **distribution.kwds}
    if any(np.size(given[name]) != 1 for name in names):
        return None
    return {name: float(np.ravel(given[name])[0]) for name in names}


@quietly()
def checked_support(distribution: Any) -> tuple[float, float]:
    """Returns the bounds of a SciPy distribution, or raises a ValueError for invalid parameters."""
    lower, upper = distribution.support()
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError("its parameters are arrays. Give each variable its own name.")
    if not lower <= upper:
        raise ValueError("SciPy rejects its parameters. Check the shapes, and that scale > 0.")
    return float(lower), float(upper)


def scipy_law(distribution: Any) -> Law:
    """Returns the law of a continuous SciPy distribution.

    `stats.norm` becomes a `NormalLaw`, so that it gets the same shortcuts as torchrel's `Normal`.
    """
    family, parameters = type(getattr(distribution, "dist", None)), scipy_keywords(distribution)
    # The parameters of a stable distribution have two meanings, and this attribute selects one.
    meaning = getattr(distribution, "parameterization", None)
    key: Any = (family, meaning, *parameters.values()) if parameters else id(distribution)
    if family is type(stats.vonmises) and parameters:
        # SciPy gives the circular law the whole line as its support, and a periodic density.
        distribution = stats.vonmises_line(**parameters)
    law = _LAWS_IN_USE[key] = _LAWS_IN_USE.get(key) or ScipyLaw(distribution)
    return NormalLaw(*law.moments()) if family is type(stats.norm) else law


class ScipyLaw(LibraryLaw):
    """A law that SciPy computes.

    Args:
        distribution: A frozen distribution such as `stats.t(5)`, or one like `stats.Normal()`.
    """

    def __init__(self, distribution: Any) -> None:
        self._distribution, self._frozen = distribution, is_frozen(distribution)
        lower, upper = checked_support(distribution)
        if lower == upper:
            raise ValueError("it has one possible value only. Give that as a plain number.")
        super().__init__(lower, upper)
        if self._frozen:
            # `_ppf` is the documented method by which a family replaces SciPy's general search.
            own = set(type(distribution.dist).__mro__) - set(stats.rv_continuous.__mro__)
            self.searches_roots = not any("_ppf" in vars(each) for each in own)
        if (parameters := scipy_keywords(distribution)) and distribution.dist.name == "gamma":
            # SciPy cuts short the series of the incomplete gamma function for large shapes.
            self.trust_round_trip = parameters["a"] < 1e5

    def moments(self) -> tuple[float, float]:
        return self._moments

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """They are cached because SciPy may integrate for them, which can take seconds."""
        d = self._distribution
        with quietly():
            return float(d.mean()), float(d.std() if self._frozen else d.standard_deviation())

    def value(self, z: np.ndarray) -> np.ndarray:
        d = self._distribution
        from_below, from_above = (d.ppf, d.isf) if self._frozen else (d.icdf, d.iccdf)
        return np.piecewise(special.ndtr(-np.abs(z)), [z > 0], [from_above, from_below])

    def score(self, x: np.ndarray) -> np.ndarray:
        d, upper = self._distribution, x > self._median
        z = special.ndtri(np.piecewise(x, [upper], [d.sf if self._frozen else d.ccdf, d.cdf]))
        return np.where(upper, -z, z)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.logpdf(x)
