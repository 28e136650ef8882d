"""What a tail and a curve share: a table of Pf with its band."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel._base.checks import is_real
from torchrel.moments.estimate import Estimate
from torchrel.records.points import Array
from torchrel.results.answer import Answer
from torchrel.results.beta_curve import BetaCurve

UNKNOWN = Estimate(math.nan, (0.0, 1.0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabled(Answer):
    _curve: BetaCurve | None = None

    @property
    def pf(self) -> Array:
        """The curve as a table, with its 95 % band from `low` to `high`."""
        return self._table[0]

    @property
    def low(self) -> Array:
        return self._table[1]

    @property
    def high(self) -> Array:
        return self._table[2]

    @property
    def _x(self) -> Array:
        return np.empty(0) if self._curve is None else self._curve.x

    @property
    def _table(self) -> Array:
        return np.empty((3, 0)) if self._curve is None else self._probabilities(self._curve.x)

    @abstractmethod
    def _probabilities(self, x: Any) -> Array: ...

    def _numbers(self) -> dict[str, Any]:
        return {"pf": self.pf, "low": self.low, "high": self.high}


def one_number(value: Any, name: str) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if not is_real(value) or math.isnan(value):
        raise TypeError(
            f"{name} must be one number, not {value!r:.80}. The whole curve is in .pf, .low and "
            ".high."
        )
    return float(value)
