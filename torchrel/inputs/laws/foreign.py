"""Laws that another library computes, on the CPU, through NumPy arrays."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.laws import tails
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.tabulated import BodyTable, is_slow


@contextmanager
def quietly() -> Iterator[None]:
    """Overflow far out in a tail is expected, and is dealt with where the results are used."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


class ForeignLaw(Law):
    """A law made of a library's functions, with the tails checked and mended on first use.

    `side` is -1 for the lower half and 1 for the upper, and `depth` is side · z.
    """

    has_density = True
    # False where the CDF and its inverse are known to share an error in the tails.
    trust_round_trip = True
    # True where the library is known to search for each quantile as a root of the CDF.
    searches_roots = False

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper
        with quietly():
            low, median = self.quantile(np.array([tails.START, 0.0]), -1)
            (high,) = self.quantile(np.array([tails.START]), 1)
        if not -math.inf < low <= median <= high < math.inf:
            raise ValueError(
                f"its quantiles must be finite and rising, but those at 0.1 %, 50 % and 99.9 % "
                f"are {low:g}, {median:g} and {high:g}. Check its parameters."
            )
        self._median, self._tail_starts = median, {-1: low, 1: high}
        self._tails: dict[int, tails.OwnTail | tails.TableTail] = {}

    @abstractmethod
    def quantile(self, depth: np.ndarray, side: int) -> np.ndarray: ...

    @abstractmethod
    def depth(self, x: np.ndarray, side: int) -> np.ndarray: ...

    @abstractmethod
    def log_pdf(self, x: np.ndarray) -> np.ndarray: ...

    def _from_normal(self, z: Tensor) -> Tensor:
        return through_numpy(self._mended_quantiles, z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self._mended_scores, x)

    def _log_density(self, x: Tensor) -> Tensor:
        return through_numpy(self.log_pdf, x)

    def _mended_quantiles(self, z: np.ndarray) -> np.ndarray:
        x = np.empty_like(z)
        for side, half in ((-1, z <= 0), (1, z > 0)):
            far = side * z > tails.START
            if (near := half & ~far).any():
                body = self._body
                x[near] = body.value(z[near]) if body else self.quantile(side * z[near], side)
            if far.any():
                x[far] = self._tail(side).quantile(side * z[far])
        return x

    def _mended_scores(self, x: np.ndarray) -> np.ndarray:
        z = np.empty_like(x)
        for side, half in ((-1, x <= self._median), (1, x > self._median)):
            far = side * x > side * self._tail_starts[side]
            if (near := half & ~far).any():
                body = self._body
                z[near] = body.score(x[near]) if body else side * self.depth(x[near], side)
            if far.any():
                z[far] = side * self._tail(side).depth(x[far])
        return z

    @cached_property
    def _body(self) -> BodyTable | None:
        """A table of the law between its tails, if the library's quantiles are slow."""
        low, high = self._tail_starts.values()
        slow = low < high and (self.searches_roots or is_slow(self))
        return BodyTable(self, low, self._median, high) if slow else None

    def _tail(self, side: int) -> tails.OwnTail | tails.TableTail:
        if side not in self._tails:
            self._tails[side] = tails.best_tail(self, side, slow=self._body is not None)
        return self._tails[side]


def through_numpy(function: Callable[[np.ndarray], np.ndarray], values: Tensor) -> Tensor:
    """The function at the finite values, and NaN at the others."""
    array = values.detach().cpu().numpy()
    result, finite = np.full(array.shape, math.nan), np.isfinite(array)
    if finite.any():
        with quietly():
            result[finite] = function(array[finite])
    return torch.as_tensor(result, dtype=values.dtype, device=values.device)
