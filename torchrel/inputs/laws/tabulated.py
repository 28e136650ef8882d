"""A table in place of a quantile function that is too slow to call on a pool.

Such a function mostly finds each quantile as a root of the CDF, at milliseconds a point. So the
table is built from the CDF instead. It covers the body of the distribution, and `tails` the rest.
"""

import time

import numpy as np
from scipy.interpolate import CubicSpline

from torchrel.inputs.laws.tails import START, Source, rising_cubic

# Vectorized functions take about a millisecond for so many quantiles, and those that loop over the
# points mostly over 15. The wide gap keeps the choice the same from run to run.
_TIMED_POINTS, _SLOW_SECONDS = 32, 0.006
# A first call may be slow for loading a library, so a slow function is timed again.
_TIMINGS = 2
# In the normal score. An interval is halved while its middle errs by more, up to the limits: a gap
# in the support takes all the halvings, and a noisy CDF all the nodes.
_TOLERANCE, _FIRST_NODES, _MOST_NODES, _MOST_HALVINGS = 1e-8, 33, 3000, 100


def is_slow(source: Source) -> bool:
    """Whether its quantiles cost too much processor time, which other load does not inflate."""
    for _ in range(_TIMINGS):
        start = time.process_time()
        for depths in np.linspace(0, START, _TIMED_POINTS).reshape(-1, 8):
            source.quantile(depths, 1)
            if time.process_time() - start > _SLOW_SECONDS:
                break
        else:
            return False
    return True


class BodyTable:
    """Rising cubics from x to the normal score z and back, for |z| up to `START`.

    `low`, `median` and `high` are the quantiles at −`START`, 0 and `START`.
    """

    def __init__(self, source: Source, low: float, median: float, high: float) -> None:
        def scores(x: np.ndarray) -> np.ndarray:
            z, upper = np.empty_like(x), x > median
            z[~upper], z[upper] = -source.depth(x[~upper], -1), source.depth(x[upper], 1)
            return z

        x = np.unique(np.linspace([low, median], [median, high], _FIRST_NODES))
        z = scores(x)
        starts, ends = x[:-1], x[1:]
        for _ in range(_MOST_HALVINGS):
            self._interpolate(x, z)
            middles = (starts + ends) / 2
            divisible = (starts < middles) & (middles < ends)
            starts, middles, ends = starts[divisible], middles[divisible], ends[divisible]
            if not len(middles) or len(x) > _MOST_NODES:
                break
            exact = scores(middles)
            errors = self.score(np.stack([middles, self.value(exact)])) - exact
            rough = np.abs(errors).max(0) > _TOLERANCE
            order = np.append(x, middles).argsort()
            x, z = np.append(x, middles)[order], np.append(z, exact)[order]
            starts, ends = (
                np.append(starts[rough], middles[rough]),
                np.append(middles[rough], ends[rough]),
            )

    def _interpolate(self, x: np.ndarray, z: np.ndarray) -> None:
        # The inverse needs scores that rise strictly, also across a gap in the support.
        z = np.fmax.accumulate(z) + 1e-15 * np.arange(len(z))
        slopes = CubicSpline(x, z)(x, 1).clip(min=1e-300)
        self.score, self.value = rising_cubic(x, z, slopes), rising_cubic(z, x, 1 / slopes)
