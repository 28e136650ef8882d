"""An estimate and its distance from the goal, in one short line."""

import math

from torchrel.moments.estimate import Estimate, is_within


def estimate_line(estimate: Estimate, status: str, rtol: float | None) -> str:
    """`rtol` is None for a stopping rule that ignores it."""
    pf, (low, high) = estimate.pf, estimate.interval
    if status == "no_failure_found" or pf == 0:
        return "no failure found"
    error = max(high - pf, pf - low) / pf
    # Rounded up, so that a goal never looks met before it is.
    percent = math.ceil(1000 * error) / 10 if error < 0.1 else math.ceil(100 * min(error, 1))
    line = f"Pf {pf:.2e} ± {percent:g} %" if error < 1 else f"Pf {low:.0e} to {high:.0e}"
    if rtol is None:
        return line
    checking = ", checking" * (status == "running" and is_within(estimate, rtol))
    return f"{line} (goal ± {100 * rtol:g} %{checking})"
