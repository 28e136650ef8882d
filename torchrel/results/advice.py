"""What a result says beyond its numbers: what went wrong, and what the user can do."""

import inspect
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torchrel._base.status import Status
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.records.data import Evaluations

# Errors that stay this many times what the surrogate expects mean that it does not fit.
_MISFIT = 2.5
# Failure at the medians is worth a note from the first Pf on, and a warning from the second.
_LIKELY, _NEARLY_SURE = 0.55, 0.9
# So many runs at exactly 0 are no coincidence.
_PLATEAU = 3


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


def too_few(count: int, needed: int) -> Note:
    return Note(
        f"There is no estimate yet: the first surrogate needs {needed} runs that succeeded, and "
        f"has {count}. Raise max_calls, or tell more points."
    )


def on_status(status: Status, calls: int) -> list[Note]:
    texts = {
        Status.MAX_CALLS: f"The budget ended after {calls} calls, before the stopping rule was "
        "met. Raise max_calls or rtol; with directory= or data=, the calls so far count.",
        Status.POOL_TOO_SMALL: "The pool holds too few failures: its sampling error alone is too "
        "large. Use a larger or growing pool, or raise rtol. The default ImportancePool reaches a "
        "Pf of about 1e-18.",
    }
    return [Note(texts[status])] if status in texts else []


def no_failure(data: Evaluations, reach: float) -> Note:
    return Note(
        f"No run gave g ≤ 0. They lay up to {float(data.u.norm(dim=1).max()):.1f} "
        f"standard deviations out, and {reach:.1f} or more in 95 % of "
        "directions; the interval allows for a failure mode just beyond. Failure is g ≤ 0: "
        "check the sign and units of g, or tell the study a point that fails."
    )


def is_cut_off_at_zero(y: Tensor) -> Tensor:
    """For each margin (n × m), whether it rises to exactly 0 and stays, as -max(0, excess) does."""
    return (y.amax(0) == 0) & ((y == 0).sum(0) >= _PLATEAU)


def on_sign(data: Evaluations, failing: Tensor, median_fails: bool, pf: float) -> list[Note]:
    """Slips that turn failure and safety around."""
    y, all_failed = data.y[data.succeeded], failing[data.succeeded].all()
    text = "Every run gave g ≤ 0. " if all_failed else ""
    if median_fails and ((y == 0) | (y == 1)).all():
        text += (
            "g gives only 0 or 1, and 0 at the inputs' medians, so it looks like a failure flag. "
            "Failure is g ≤ 0, which counts 0 as failure. Return a margin such as capacity minus "
            "demand, or else +1 for pass and −1 for fail."
        )
    elif cut_off := is_cut_off_at_zero(y).nonzero()[:1, 0].tolist():
        text += (
            f"{data.margins[cut_off[0]]} is exactly 0 in many runs and never above, as "
            "-max(0, excess) is. An exact 0 counts as failure, so it fails everywhere. Return "
            "the margin before it is cut off, such as capacity minus demand."
        )
    elif all_failed:
        text += "Failure is g ≤ 0: check the sign of g."
    elif median_fails and pf > _LIKELY:
        text = (
            "The structure fails at the inputs' medians. Failure is g ≤ 0, as for capacity minus "
            "demand: check the sign of g, and the units of the inputs."
        )
        return [Note(text, warns=pf > _NEARLY_SURE)]
    else:
        return []
    return [Note(text)]


def on_margin(name: str, margin: MarginSurrogate, status: Status) -> list[Note]:
    fitted, widening = margin.fitted, margin.past.widening
    if fitted.sign_only and fitted.form is None:
        return [
            Note(
                f"Only the sign of {name} was used, because it jumps or is flat at the limit "
                "state. A continuous margin, such as capacity minus demand, needs far fewer "
                "calls; if it switches between several, return them all and set system=."
            )
        ]
    notes = [Note(f"{name} {fitted.scatter}", warns=False)] if fitted.scatter else []
    if status == Status.MAX_CALLS and widening > _MISFIT:
        notes.append(
            Note(
                f"The surrogate does not fit {name}: its recent errors were "
                f"{widening:.1f} times what it expected, and the interval is widened by "
                "that. If it is a minimum or maximum of several margins, return them all."
            )
        )
    return notes


def outside_bounds(probability: float, status: Status) -> Note:
    return Note(
        f"The inputs lie outside the bounds with a probability of {probability:.2g}, which matters "
        "beside Pf. There g is taken to be as at the nearest bound, and the interval allows for "
        "all of it being safe or unsafe. Widen the bounds, or use a distribution that keeps within "
        "them, such as LogNormal or TruncatedNormal.",
        warns=status != Status.CONVERGED,
    )


def on_failed_runs(
    data: Evaluations, undecided: float | None, on_error: str, status: Status
) -> list[Note]:
    reasons = [error for error in data.errors if error is not None]
    if not reasons:
        return []
    first = reasons[0].strip().partition("\n")[0]
    count = f"{len(reasons)} of {len(data)} runs gave no value (the first: {first})."
    retry = "After mending the solver, pass retry_failed=True to run them again."
    if on_error == "failure":
        return [Note(f"{count} Their region counts as failure. {retry}", warns=False)]
    if undecided is None:
        return [Note(f"{count} They form no region, and were skipped. {retry}", warns=False)]
    text = (
        f"{count} They cluster in a region of probability about {undecided:.2g} that is left "
        "undecided, and the interval allows for all of it being safe or unsafe. "
        f'{retry} If a failed run means that the structure fails, pass on_error="failure".'
    )
    return [Note(text, warns=status != Status.CONVERGED)]
