"""The question that a study is to answer."""

from dataclasses import dataclass

from torchrel.moments.estimate import Estimate, is_within


@dataclass(frozen=True)
class Goal:
    """Pf within ± `rtol`."""

    rtol: float

    def is_met(self, estimate: Estimate, slack: float = 1.0) -> bool:
        """Whether `estimate` answers it, or would if its interval were `slack` times narrower."""
        return is_within(estimate, slack * self.rtol)
