"""What sweeps over one parameter and over several share: their arguments, and their extremes."""

import math
from collections.abc import Mapping
from typing import Any

from torchrel.inputs import Position
from torchrel.learning.question import A
from torchrel.moments.estimate import Estimate
from torchrel.questions.curves import read_floor
from torchrel.questions.parametric import ParametricQuestion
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

    def extremes(self, found: Mapping[Position, Estimate]) -> dict[str, Any]:
        """Return the fields `worst` and `best`, from the estimates that were `found`, by position.

        The true Pf may have its extreme elsewhere than the estimate. So each end of an extreme's
        interval is the extreme of that end over all positions.
        """
        if not found:
            unknown = Extremum(math.nan, (0.0, 1.0), dict.fromkeys(self.family.ranges, math.nan))
            return {"worst": unknown, "best": unknown}
        extremes, (lows, highs) = {}, zip(*(each.interval for each in found.values()), strict=True)
        for name, pick in (("worst", max), ("best", min)):
            at, interval = pick(found, key=lambda at: found[at].pf), (pick(lows), pick(highs))
            parameters, inputs = self.family.values(at), self.family.at(at)
            extremes[name] = Extremum(found[at].pf, interval, parameters, inputs)
        return extremes
