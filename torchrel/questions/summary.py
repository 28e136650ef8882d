"""An estimate and its distance from the goal, in one short line."""

import math

from torchrel._base.status import Status
from torchrel.moments.estimate import Estimate, is_within, reliability_index


def estimate_line(
    estimate: Estimate, status: Status, rtol: float | None, target_beta: float | None = None
) -> str:
    """`rtol` is None for a stopping rule that ignores it."""
    pf, (low, high) = estimate.pf, estimate.interval
    if status == Status.NO_FAILURE_FOUND or pf == 0:
        return "no failure found"
    if target_beta is not None:
        least, most = reliability_index(high), reliability_index(low)
        checking = ", checking" * (status == Status.RUNNING and not least <= target_beta <= most)
        return f"beta {least:.2f} to {most:.2f} (target {target_beta:g}{checking})"
    error = max(high - pf, pf - low) / pf
    line = f"Pf {pf:.2e} ± {percent(error)}" if error < 1 else f"Pf {low:.0e} to {high:.0e}"
    if rtol is None:
        return line
    return f"{line} {goal_text(rtol, status == Status.RUNNING and is_within(estimate, rtol))}"


def percent(error: float) -> str:
    """Rounded up, so that a goal never looks met before it is."""
    return f"{math.ceil(1000 * error) / 10 if error < 0.1 else math.ceil(100 * error):g} %"


def goal_text(rtol: float, checking: bool) -> str:
    return f"(goal ± {100 * rtol:g} %{', checking' * checking})"
