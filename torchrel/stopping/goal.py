"""How well a failure probability has to be known."""

from dataclasses import dataclass

from torchrel.moments.estimate import Estimate, is_within

# A study looks at its interval after every call, and early ones are the least sure. So to decide
# a side, the interval has to be clear of the mark even if it were this many times as wide.
_SAFETY = 2.0
# Probes are sized for a Pf whose tenth would matter. For a verdict that is this many times the room
# up to the target, so that a mode which fills the room is well within their reach.
_ROOM = 3.0
# Probes also correct a surrogate that errs the other way, unless Pf is this many times too large.
_FAR_ABOVE = 2.0
# Away from where the audits were made, a surrogate was seen to err by twice what it expected.
DISTRUST = 2.0


@dataclass(frozen=True)
class Goal:
    """Pf within ± `rtol`, or else clearly `below` one mark or `above` another."""

    rtol: float
    below: float = 0.0
    above: float = 1.0
    checked: bool = True
    """Whether the answer needs checks of its own, or rests on those of a neighbour."""
    distrust: float = 1.0
    """A factor on the surrogates' error, where no check has put it to the test."""
    shaky: bool = False
    """Whether the surrogates are still too unsettled to decide a side."""

    def is_met(self, estimate: Estimate, slack: float = 1.0) -> bool:
        """Whether `estimate` answers it, or would if its interval were `slack` times narrower."""
        return is_within(estimate, slack * self.rtol) or self.is_decided(estimate, slack)

    def is_decided(self, estimate: Estimate, slack: float = 1.0) -> bool:
        pf, (low, high) = estimate.pf, estimate.interval
        if self.shaky and slack == 1:  # Checks may begin, as they bring newer errors.
            return False
        if pf <= 0:
            return high < self.below
        power = _SAFETY / slack
        return pf * (high / pf) ** power < self.below or pf * (low / pf) ** power > self.above

    def surplus(self, estimate: Estimate) -> float:
        """The share of Pf that could prove safe, twice over, and leave it above the mark."""
        low = estimate.interval[0]
        return 1 - (self.above / low) ** (1 / _SAFETY) if low > self.above else 0.0

    def stake(self, estimate: Estimate) -> float | None:
        """The Pf beside which a missed mode would matter. None if one could only confirm it."""
        pf, (low, high) = estimate.pf, estimate.interval
        if low > _FAR_ABOVE * self.above:
            return None
        return min(max(pf, _ROOM * (self.below - high)), 1.0)
