"""SciPy's continuous distributions as laws."""

from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special, stats

from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.foreign import ForeignLaw, quietly
from torchrel.inputs.laws.law import Law

# A sweep or a design declares its inputs anew for each parameter value. Equal ones share a law, so
# that its tables are built once.
_LAWS_IN_USE: WeakValueDictionary[Any, "ScipyLaw"] = WeakValueDictionary()


def is_frozen(value: Any) -> bool:
    return isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete)


def is_random_variable(value: Any) -> bool:
    """Whether this is like `scipy.stats.Normal()`. Those have no public base class."""
    methods = ("icdf", "iccdf", "cdf", "ccdf", "logpdf", "support", "standard_deviation")
    return all(hasattr(value, method) for method in methods)


def named_parameters(frozen: Any) -> dict[str, float] | None:
    """All keywords of a distribution from `scipy.stats` itself; None for any other."""
    family = frozen.dist
    original: Any = getattr(stats, str(family.name), None)
    if type(original) is not type(family) or (original.a, original.b) != (family.a, family.b):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc"]
    names += ["scale"] if isinstance(family, stats.rv_continuous) else []
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if any(np.size(given[name]) != 1 for name in names):
        return None
    return {name: float(np.ravel(given[name])[0]) for name in names}


def scipy_law(distribution: Any) -> Law:
    """The law of a SciPy distribution; a normal one takes the paths that `Normal` takes."""
    family = type(getattr(distribution, "dist", None))
    parameters = named_parameters(distribution) if is_frozen(distribution) else None
    # A stable law's parameters have two meanings, which an attribute chooses between.
    meaning = getattr(distribution, "parameterization", None)
    key: Any = (family, meaning, *parameters.values()) if parameters else id(distribution)
    if family is type(stats.vonmises) and parameters:
        # SciPy gives the circular law the whole line as its support, and a periodic density.
        distribution = stats.vonmises_line(**parameters)
    law = _LAWS_IN_USE[key] = _LAWS_IN_USE.get(key) or ScipyLaw(distribution)
    if family is type(stats.norm):
        return NormalLaw(*law.moments())
    return law


class ScipyLaw(ForeignLaw):
    """A frozen distribution such as `stats.t(5)`, or a random variable like `stats.Normal()`."""

    def __init__(self, distribution: Any) -> None:
        self._distribution, self._frozen = distribution, is_frozen(distribution)
        with quietly():
            lower, upper = distribution.support()
        if np.ndim(lower) or np.ndim(upper):
            raise ValueError("its parameters are arrays. Give each variable its own name.")
        if not lower < upper:
            raise ValueError("SciPy rejects its parameters. Check the shapes, and that scale > 0.")
        super().__init__(float(lower), float(upper))
        if self._frozen:
            # `_ppf` is the documented method by which a family replaces SciPy's general search.
            own = set(type(distribution.dist).__mro__) - set(stats.rv_continuous.__mro__)
            self.searches_roots = not any("_ppf" in vars(each) for each in own)
        if self._frozen and distribution.dist.name == "gamma":
            # SciPy cuts short the series of the incomplete gamma function for large shapes.
            parameters = named_parameters(distribution)
            self.trust_round_trip = parameters is None or parameters["a"] < 1e5

    def moments(self) -> tuple[float, float]:
        return self._moments

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """SciPy may integrate for them, which can take seconds."""
        d = self._distribution
        with quietly():
            return float(d.mean()), float(d.std() if self._frozen else d.standard_deviation())

    def quantile(self, depth: np.ndarray, side: int) -> np.ndarray:
        d = self._distribution
        lower, upper = (d.ppf, d.isf) if self._frozen else (d.icdf, d.iccdf)
        return (lower if side < 0 else upper)(special.ndtr(-depth))

    def depth(self, x: np.ndarray, side: int) -> np.ndarray:
        d = self._distribution
        tail = d.cdf if side < 0 else d.sf if self._frozen else d.ccdf
        return -special.ndtri(tail(x))

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.logpdf(x)
