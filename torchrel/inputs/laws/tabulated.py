"""A table in place of a quantile function that is too slow to call on a pool of points.

Such a function mostly finds each quantile as a root of the CDF, at milliseconds a point. So the
table is built from the CDF instead. It covers the body of the distribution, and `tails` the rest.
"""

import time

import numpy as np
from scipy.interpolate import CubicSpline

from torchrel.inputs.laws.law import NumpyLaw
from torchrel.inputs.laws.tails import TAIL_START, monotone_cubics

# Vectorized functions take about a millisecond for this many quantiles, and those that loop over
# the points mostly over 15. The limit lies in that wide gap, so the choice repeats between runs.
_TIMED_POINTS, _SLOW_SECONDS = 32, 0.006
# A first call may be slow because it loads a library, so a slow function is timed again.
_TIMINGS = 2
# An interval of the table is halved while the normal score at its middle errs by more than the
# tolerance. The two limits end that at a gap in the support, and for a CDF with numerical noise.
_TOLERANCE, _FIRST_NODES, _MOST_HALVINGS, _MOST_NODES = 1e-8, 33, 100, 3000


def is_slow(law: NumpyLaw) -> bool:
    """Returns whether the law's quantile function is slow enough to be worth tabulating.

    It measures processor time, which other load on the machine does not inflate.
    """
    for _ in range(_TIMINGS):
        start = time.process_time()
        for z in np.linspace(TAIL_START, 0, _TIMED_POINTS, endpoint=False).reshape(-1, 8):
            law.value(z)
            if time.process_time() - start > _SLOW_SECONDS:
                break
        else:
            return False
    return True


class BodyTable:
    """Monotone cubic interpolation of a law between the normal scores ±`TAIL_START`.

    Args:
        law: The law, of which only `score` is called.
        low: Its value at the score −`TAIL_START`.
        median: Its median.
        high: Its value at the score `TAIL_START`.

    Attributes:
        score: The function from values to normal scores.
        value: Its inverse.
    """

    def __init__(self, law: NumpyLaw, low: float, median: float, high: float) -> None:
        x = np.unique(np.linspace([low, median], [median, high], _FIRST_NODES))
        z = law.score(x)
        starts, ends = x[:-1], x[1:]
        for _ in range(_MOST_HALVINGS):
            self._interpolate(x, z)
            middles = (starts + ends) / 2
            divisible = (starts < middles) & (middles < ends)
            starts, middles, ends = starts[divisible], middles[divisible], ends[divisible]
            if not len(middles) or len(x) > _MOST_NODES:
                break
            exact = law.score(middles)
            errors = self.score(np.stack([middles, self.value(exact)])) - exact
            rough = np.abs(errors).max(0) > _TOLERANCE
            order = np.append(x, middles).argsort()
            x, z = np.append(x, middles)[order], np.append(z, exact)[order]
            starts = np.append(starts[rough], middles[rough])
            ends = np.append(middles[rough], ends[rough])

    def _interpolate(self, x: np.ndarray, z: np.ndarray) -> None:
        # The inverse needs scores that rise strictly, also across a gap in the support.
        z = np.fmax.accumulate(z) + 1e-15 * np.arange(len(z))
        self.score, self.value = monotone_cubics(x, z, CubicSpline(x, z)(x, 1).clip(min=1e-300))
