"""The base class of laws that SciPy or torch computes."""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from torchrel._base.arrays import quietly, through_numpy
from torchrel.inputs.laws.law import NumpyLaw
from torchrel.inputs.laws.tabulated import BodyTable, is_slow
from torchrel.inputs.laws.tails import TAIL_START, Tail, accurate_tail


class LibraryLaw(NumpyLaw):
    """A law from another library, whose functions are replaced where they are inaccurate or slow.

    A subclass passes the library's functions on as `value`, `score` and `log_pdf`. The maps for
    tensors then work in three pieces, each of which is prepared when it is first used: the two
    tails beyond the normal scores ±`TAIL_START`, and the body between them.

    Args:
        lower: The lower bound of the support.
        upper: The upper bound of the support.

    Attributes:
        trust_round_trip: False if the library's CDF and quantile function are known to make the
            same error in the tails, so that a round trip through both would not show it.
        searches_roots: True if the library is known to find each quantile as a root of the CDF.
    """

    trust_round_trip = True
    searches_roots = False

    @quietly()
    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper
        low, median, high = self.value(np.array([-TAIL_START, 0.0, TAIL_START]))
        if not -math.inf < low <= median <= high < math.inf:
            raise ValueError(
                f"its quantiles must be finite and rising, but those at 0.1 %, 50 % and 99.9 % "
                f"are {low:g}, {median:g} and {high:g}. Check its parameters."
            )
        self._low, self._median, self._high = low, median, high
        self._tails: dict[int, Tail] = {}

    def _from_normal(self, z: Tensor) -> Tensor:
        return through_numpy(lambda z: self._in_pieces("value", z, -TAIL_START, TAIL_START), z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self._accurate_score, x)

    def _accurate_score(self, x: np.ndarray) -> np.ndarray:
        return self._in_pieces("score", x, self._low, self._high)

    def _in_pieces(self, method: str, given: np.ndarray, low: float, high: float) -> np.ndarray:
        """Calls `method` of the body from `low` to `high`, and of a tail beyond those."""
        result, sides = np.empty_like(given), (given > high).astype(int) - (given < low)
        for side in (-1, 0, 1):
            if (rows := sides == side).any():
                piece = self._tail(side) if side else self._body_table or self
                result[rows] = getattr(piece, method)(given[rows])
        return result

    @cached_property
    def _body_table(self) -> BodyTable | None:
        """A table of the law between its tails, if the library's quantile function is slow."""
        slow = self._low < self._high and (self.searches_roots or is_slow(self))
        return BodyTable(self, self._low, self._median, self._high) if slow else None

    def _tail(self, side: int) -> Tail:
        if side not in self._tails:
            slow = self._body_table is not None
            self._tails[side] = accurate_tail(self, side, slow, self.trust_round_trip)
        return self._tails[side]
