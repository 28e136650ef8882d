"""How accurately a failure probability has to be known."""

from dataclasses import dataclass

from torchrel.moments.estimate import Estimate, is_within
from torchrel.moments.quantiles import BetaInterval

# A study looks at its interval after every run, and early intervals are the least reliable. So it
# decides on which side of a target Pf lies only if an interval this many times as wide would too.
_SAFETY = 2.0
# Probes look for modes that would add a tenth to Pf. If Pf is below a target, only a mode that
# closes the gap matters. So they take this many times the gap for Pf, and still find such a mode.
_GAP_FACTOR = 3.0
# If Pf is above a target, a further mode cannot change the answer. Probes are still made, since
# they also correct a surrogate that overestimates Pf, unless Pf is this many times the target.
_FAR_ABOVE = 2.0
# The factor on the surrogate's error in a case that has had no audits of its own. Away from where
# audits were made, surrogates were seen to err by twice what they expected.
UNAUDITED_FACTOR = 2.0


@dataclass(frozen=True)
class Goal:
    """A goal is met once Pf is known within ± `rtol`, or is clearly beyond one of two limits.

    Attributes:
        rtol: The relative tolerance for the 95 % interval.
        below: It is enough to show that Pf is below this value.
        above: It is enough to show that Pf is above this value.
        checked: Whether this Pf needs probes and audits of its own. One on a curve can rely on
            those of its neighbours.
        error_factor: Multiplies the width that the surrogate's error gives the interval.
        unsettled: Whether the surrogate's recent errors are too large to decide a side yet.
        negligible: A smaller Pf need only be known within `rtol` times this value.
        sampling_factor: Multiplies the sampling error that a final pool may have.
    """

    rtol: float
    below: float = 0.0
    above: float = 1.0
    checked: bool = True
    error_factor: float = 1.0
    unsettled: bool = False
    negligible: float = 0.0
    sampling_factor: float = 1.0

    def is_met(self, estimate: Estimate, slack: float = 1.0) -> bool:
        """Whether `estimate` meets the goal, or would with an interval `slack` times narrower."""
        pf, (low, high) = estimate.pf, estimate.interval
        if max(high - pf, pf - low) < slack * self.rtol * self.negligible:
            return True
        return is_within(estimate, slack * self.rtol) or self.is_decided(estimate, slack)

    def is_decided(self, estimate: Estimate, slack: float = 1.0) -> bool:
        """Whether the interval, made `slack` times narrower, is well beyond `below` or `above`."""
        # Nothing is decided while the surrogate's recent errors are large. But the test with slack
        # may pass: it starts the audits, whose errors can show that the surrogate has improved.
        if self.unsettled and slack == 1:
            return False
        if estimate.pf <= 0:
            return estimate.interval[1] < self.below
        low, high = BetaInterval.of(estimate).times(_SAFETY / slack).estimate.interval
        return high < self.below or low > self.above

    def surplus(self, estimate: Estimate) -> float:
        """The fraction by which the lower bound of Pf can shrink twice and still exceed `above`.

        A region with a smaller share of Pf could prove safe without changing the answer, and so
        needs no audit. The fraction is zero unless the interval lies above that limit.
        """
        low = estimate.interval[0]
        return 1 - (self.above / low) ** (1 / _SAFETY) if low > self.above else 0.0

    def probed_pf(self, estimate: Estimate) -> float | None:
        """The Pf that probes compare a missed mode with, or None if no such mode could matter."""
        pf, (low, high) = estimate.pf, estimate.interval
        if low > _FAR_ABOVE * self.above:
            return None
        return min(max(pf, _GAP_FACTOR * (self.below - high)), 1.0)
