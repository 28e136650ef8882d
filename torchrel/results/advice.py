"""What a result says beyond its numbers: what went wrong, and what the user can do."""

import inspect
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torchrel.models.margins import MarginSurrogate
from torchrel.records.data import Evaluations

# Errors that stay this many times what the surrogate expects mean that it does not fit.
_MISFIT = 2.5


@dataclass(frozen=True)
class Note:
    text: str
    warns: bool = True


def caller_level() -> int:
    """The `stacklevel` at which a warning from the caller points to the user's own line."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 0
    while frame is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_code.co_name == "decorate_context"
    ):
        frame, level = frame.f_back, level + 1
    return level


def too_few(count: int, needed: int) -> str:
    return (
        f"There is no estimate yet: the first surrogate needs {needed} runs that succeeded, and "
        f"has {count}. Raise max_calls, or tell more points."
    )


def notes(
    status: str,
    data: Evaluations,
    margins: list[MarginSurrogate],
    failing: Tensor,
    reach: float,
    *,
    undecided: float | None,
    on_error: str,
) -> list[Note]:
    found = []
    if status == "max_calls":
        found.append(
            Note(
                f"The budget ended after {len(data)} calls, before the stopping rule was met. "
                "Raise max_calls or rtol; with directory= or data=, the calls so far count."
            )
        )
    if status == "pool_too_small":
        found.append(
            Note(
                "The pool holds too few failures: its sampling error alone is too large. Use a "
                "larger or growing pool, or raise rtol. The default ImportancePool reaches a Pf "
                "of about 1e-18."
            )
        )
    if not failing.any():
        found.append(
            Note(
                f"No evaluation failed. They lay up to {float(data.u.norm(dim=1).max()):.1f} "
                f"standard deviations out, and {reach:.1f} or more in 95 % of "
                "directions; the interval allows for a failure mode just beyond. Failure is g ≤ 0: "
                "check the sign and units of g, or tell the study a point that fails."
            )
        )
    elif failing[data.succeeded].all():
        found.append(Note("Every evaluation failed. Failure is g ≤ 0: check the sign of g."))
    for name, margin in zip(data.margins, margins, strict=True):
        found += _on_margin(name, margin, status)
    return found + _on_failed_runs(data, undecided, on_error, status)


def _on_margin(name: str, margin: MarginSurrogate, status: str) -> list[Note]:
    if margin.fitted.warp is None:
        return [
            Note(
                f"Only the sign of {name} was used, because it jumps or is flat at the limit "
                "state. A continuous margin, such as capacity minus demand, needs far fewer "
                "calls; if it switches between several, return them all and set system=."
            )
        ]
    widening = margin.past.widening
    if status == "max_calls" and widening > _MISFIT:
        return [
            Note(
                f"The surrogate does not fit {name}: its recent errors were "
                f"{widening:.1f} times what it expected, and the interval is widened by "
                'that. If g is noisy, pass noise="estimate". If it is a minimum or maximum of '
                "several margins, return them all and set system=."
            )
        ]
    return []


def _on_failed_runs(
    data: Evaluations, undecided: float | None, on_error: str, status: str
) -> list[Note]:
    reasons = [error for error in data.errors if error is not None]
    if not reasons:
        return []
    first = reasons[0].strip().partition("\n")[0]
    count = f"{len(reasons)} of {len(data)} runs gave no value (the first: {first})."
    if on_error == "failure":
        return [Note(f"{count} Their region counts as failed.", warns=False)]
    if undecided is None:
        return [Note(f"{count} They form no region, and were skipped.", warns=False)]
    text = (
        f"{count} They cluster in a region of probability about {undecided:.2g} that is left "
        "undecided, and the interval allows for all of it being safe or failed. Make the solver "
        'work there, or pass on_error="failure" if a failed run means a failed structure.'
    )
    return [Note(text, warns=status != "converged")]
