"""The predictive distribution of a normal or lognormal quantity whose scatter is estimated.

From n tests with the mean m and the standard deviation s, the next value is m + s √(1 + 1/n) t,
where t has Student's distribution with n − 1 degrees of freedom. For a lognormal quantity that
holds for the logarithms.
"""

import math

import numpy as np
from scipy import special, stats

from torchrel.inputs.laws.closed_form import LogNormalLaw, NormalLaw
from torchrel.inputs.laws.law import Law, NumpyLaw

# Normal scores are limited to this size, a tail probability of 1e-89. Even with one degree of
# freedom, the product of two t values then fits float64.
_LARGEST_SCORE = 20.0
# A lognormal law is exact within this factor of its median, which exceeds the safety factor of any
# structure. If the scatter is so large that it goes further by itself, it is exact up to this t.
_EXACT_FACTOR, _EXACT_LOG_T = 10.0, 8.0
# A normal law is exact up to this t, which is that factor in a lognormal with a cov of 9 %. If its
# scatter is small, it is exact within this fraction of its mean.
_EXACT_T, _EXACT_FRACTION = 25.0, 0.5
# The rest of each tail is compressed into a further range of this fraction of the exact one.
_COMPRESSED = 0.3


class PredictiveLaw(NumpyLaw):
    """The law of centre + scale · t, or of its exponential, with its far tails compressed.

    Student's tails would give a concrete strength of 1e170 where a study looks for failure. So
    beyond the exact range, t approaches a bound. Unlike a truncation, this keeps the probability of
    lying beyond any value in the exact range, and so keeps Pf if g changes its sign only there.

    Args:
        centre: The mean of the tests, or of their logarithms.
        scale: Their standard deviation, times √(1 + 1/n).
        df: The degrees of freedom, n − 1.
        is_log: Whether the quantity is lognormal.
    """

    _z_max = _LARGEST_SCORE

    def __init__(self, centre: float, scale: float, df: int, is_log: bool) -> None:
        self._centre, self._scale, self.df, self._is_log = centre, scale, df, is_log
        if is_log:
            self._exact = max(math.log(_EXACT_FACTOR) / scale, _EXACT_LOG_T)
        else:
            self._exact = max(_EXACT_FRACTION * abs(centre) / scale, _EXACT_T)
        self._room = _COMPRESSED * self._exact
        self.lower, self.upper = self._at(np.array([-1, 1]) * (self._exact + self._room)).tolist()

    @property
    def with_known_scatter(self) -> Law:
        return (LogNormalLaw if self._is_log else NormalLaw)(self._centre, self._scale)

    @property
    def has_moments(self) -> bool:
        """Whether the mean and the variance would exist without the compression."""
        return self.df > 2 and not self._is_log

    def moments(self) -> tuple[float, float]:
        """Returns Student's moments, or if those do not exist, the ones with a known scatter.

        The compressed law has moments, but they would depend on where its tails end.
        """
        mean, std = self.with_known_scatter.moments()
        return mean, std * math.sqrt(self.df / (self.df - 2) if self.has_moments else 1)

    def value(self, z: np.ndarray) -> np.ndarray:
        t = np.abs(to_student(z, self.df))
        # The slope is continuous, and the approach so slow that far scores keep distinct values.
        depth = np.log1p((t - self._exact).clip(min=0) / self._room)
        return self._at(np.copysign(t.clip(max=self._exact) + self._room * depth / (1 + depth), z))

    def score(self, x: np.ndarray) -> np.ndarray:
        return from_student(self._student(x)[0], self.df)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        t, depth = self._student(x)
        log_slope = depth + 2 * np.log1p(depth) - np.log(self._scale * (x if self._is_log else 1))
        return np.where(np.isfinite(t), stats.t.logpdf(t, self.df) + log_slope, -math.inf)

    def _at(self, t: np.ndarray) -> np.ndarray:
        """The values of the quantity at compressed values of t."""
        y = self._centre + self._scale * t
        return np.exp(y) if self._is_log else y

    def _student(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The t of each value before the compression, and its `depth` as in `value`."""
        t = ((np.log(x) if self._is_log else x) - self._centre) / self._scale
        used = ((np.abs(t) - self._exact) / self._room).clip(0, 1)
        depth = used / (1 - used)
        size = np.abs(t).clip(max=self._exact) + self._room * np.expm1(depth)
        return np.copysign(size, t), depth


def to_student(z: np.ndarray, df: float | np.ndarray) -> np.ndarray:
    """Returns the t values with the normal scores z, from the nearer tail for their accuracy."""
    tail = special.ndtr(-np.minimum(np.abs(z), _LARGEST_SCORE))
    return np.copysign(special.stdtrit(df, tail), z)


def from_student(t: np.ndarray, df: float) -> np.ndarray:
    """Returns the normal scores of t values."""
    size = -special.ndtri(special.stdtr(df, -np.abs(t)))
    return np.copysign(np.minimum(size, _LARGEST_SCORE), t)
