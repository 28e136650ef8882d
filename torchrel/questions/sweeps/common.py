"""What sweeps over one parameter and over several share: their arguments, and their extremes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrel.inputs import Position
from torchrel.learning.question import A
from torchrel.questions.curves import read_floor
from torchrel.questions.parametric import ParametricQuestion
from torchrel.records.points import Array
from torchrel.results.surface import Extremum


class Sweeping(ParametricQuestion[A]):
    """The base of the sweeps. See `sweep` for the arguments."""

    def __init__(self, inputs: Any, ranges: Any, min_pf: float) -> None:
        self.floor = self.rarest = read_floor(min_pf)
        super().__init__(inputs, ranges)
        if self.family.stock:
            raise TypeError(
                "A sweep takes each range as a pair (lower, upper), and its answer can be read at "
                "any value. Choice and range are for design."
            )

    def describe(self) -> dict[str, Any]:
        return self._described("sweep", min_pf=self.floor)

    def extremes(self, positions: Sequence[Position], table: Array) -> dict[str, Any]:
        """Return the fields `worst` and `best`.

        Args:
            positions: The n places at which Pf was estimated.
            table: 3 × n: Pf, and the ends of its interval. The truth may have its extreme elsewhere
                than the estimate, so each end of an extreme's interval is the extreme of its row.
        """
        if not len(positions):
            unknown = Extremum(math.nan, (0.0, 1.0), dict.fromkeys(self.family.ranges, math.nan))
            return {"worst": unknown, "best": unknown}
        found = {}
        for name, columns in (("worst", table.argmax(1)), ("best", table.argmin(1))):
            (pf, low, high), at = np.diag(table[:, columns]).tolist(), positions[columns[0]]
            found[name] = Extremum(pf, (low, high), self.family.values(at), self.family.at(at))
        return found
