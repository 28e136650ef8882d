"""The wording of an answer's numbers, for its printed tables and for the progress line."""

import math
from collections.abc import Mapping, Sequence

from torchrel._base import MEANINGS, Status
from torchrel.explain.tables import TextTable
from torchrel.moments.estimate import Estimate, is_within, reliability_index
from torchrel.results.answer import Answer, record_of

Row = tuple[str, str]

PICKLED = "A pickled {} has no surrogates. Resume its study from its directory."

# The probes' coverage of directions is mentioned only if it is below this.
_WELL_COVERED = 0.9
# The agreement with a coarse model is shown for at most this many outputs.
_SHOWN_AGREEMENTS = 8


def estimate_rows(estimate: Estimate, status: str) -> list[Row]:
    """Return the rows for Pf, its interval and β, as far as the `status` lets them be quoted."""
    low, high = estimate.interval
    if status == Status.NO_FAILURE_FOUND:
        # Only a bound is shown, since the surrogate's own Pf is then an extrapolation.
        return [
            ("Failure probability", f"below {probability_text(high)}"),
            ("Reliability index", f"above {reliability_index(high):.3f}"),
        ]
    if math.isnan(estimate.pf):
        return [("Failure probability", "no estimate yet")]
    betas = f"{reliability_index(high):.3f} to {reliability_index(low):.3f}"
    return [
        ("Failure probability", probability_text(estimate.pf)),
        ("95 % interval", interval_text(estimate)),
        ("Reliability index", f"{estimate.beta:.3f} ({betas})"),
    ]


def verdict_row(target_beta: float, met: bool | None, status: str) -> Row:
    """Return the row that says whether the target is `met`, or why that is not decided."""
    if met is not None:
        verdict = "met" if met else "NOT met"
    elif status == Status.CONVERGED:
        verdict = "too close to call: it lies within the interval. A smaller rtol may decide."
    else:
        verdict = "not decided"
    return f"Target beta {target_beta:g}", verdict


def calls_row(answer: Answer) -> Row:
    """Return the row that counts the runs, by origin, and those that gave no value."""
    lost = f", of which {answer.n_failed} gave no value" if answer.n_failed else ""
    return "Calls", f"{len(answer.origins)}{_origins(answer.origins)}{lost}"


def coarse_rows(answer: Answer) -> list[Row]:
    """Return the rows on a coarse model's runs, and on how well they agreed with those of g."""
    if (coarse := record_of(answer).sources.coarse) is None:
        return []
    count, lost = len(coarse.told), int((~coarse.told.succeeded).sum())
    text = f"{count}" + f", of which {lost} gave no value" * bool(lost)
    if coarse.cost is None:
        text += ", given"
    else:
        total = answer.n_calls + coarse.cost * count
        text += f", at a cost of {coarse.cost:g} each; {total:.1f} runs of g in all"
    rows = [("Coarse runs", text)]
    for each in coarse.agreements[:_SHOWN_AGREEMENTS]:
        alike = f"correlation {each.correlation:.4f}" if math.isfinite(each.correlation) else "none"
        gaps = f"g minus coarse is typically {each.difference:.2g}, at most ± {each.largest:.2g}"
        name = f" of {each.name}" * (len(coarse.agreements) > 1)
        rows.append((f"Agreement{name}", f"{alike} at {each.count} runs of g; {gaps}"))
    return rows


def status_row(status: str) -> Row:
    """Return the row that gives a `status` and its meaning."""
    return "Status", f"{status} ({MEANINGS[status]})"


def study_rows(answer: Answer) -> list[Row]:
    """Return the rows on the calls, the status and the surrogate, which every answer prints."""
    coverage, given = record_of(answer).checks.coverage, record_of(answer).sources.given
    rows = [("Given", str(given))] if given else []
    rows += [calls_row(answer), *coarse_rows(answer), status_row(answer.status)]
    rows.append(("Surrogate", answer.surrogate))
    if coverage is not None and coverage < _WELL_COVERED and answer.converged:
        met = f"cover {100 * coverage:.0f} % of directions; IntervalStop(probes=n) buys more"
        rows.append(("Probes", met))
    return rows


def _origins(origins: Sequence[str]) -> str:
    if set(origins) <= {"new"}:
        return ""
    words = {"new": "new", "stored": "stored", "given": "given as data"}
    counts = ((origins.count(origin), origin) for origin in words)
    return f" ({', '.join(f'{n} {words[origin]}' for n, origin in counts if n or origin == 'new')})"


def component_table(components: Mapping[str, Estimate], count: int) -> TextTable:
    """Return a table of these `components`, which are the likeliest of `count` margins."""
    rows = [(name, *estimate_cells(estimate)) for name, estimate in components.items()]
    title = "Component" if len(rows) == count else f"Likeliest of {count:,}"
    return TextTable(rows, (title, "Pf", "95 % interval", "Beta"))


def estimate_cells(found: Estimate, floor: float | None = None) -> tuple[str, str, str]:
    """Return the texts of Pf, its interval and β. Below any `floor`, they are only bounds."""
    if floor and found.interval == (0, floor):
        return f"below {floor:g}", "", f"above {reliability_index(floor):.1f}"
    return probability_text(found.pf), interval_text(found), f"{found.beta:.3f}"


def interval_text(estimate: Estimate) -> str:
    """Format the interval of `estimate`, as "1.200e-03 to 1.400e-03"."""
    return " to ".join(map(probability_text, estimate.interval))


def probability_text(value: float) -> str:
    """Format a probability, with the digits of 1 − `value` if it is close to 1."""
    if value in (0, 1):
        return f"{value:g}"
    if value > 0.999:
        return f"1 - {1 - value:.2e}"
    return f"{value:.3e}"


def estimate_line(
    estimate: Estimate, status: Status, rtol: float | None, target_beta: float | None
) -> str:
    """Describe an estimate and its distance from the goal in one short line.

    Args:
        estimate: The current Pf and its interval.
        status: The study's status.
        rtol: The relative half-width aimed at, or None for a stopping rule that ignores it.
        target_beta: The target, if there is one. The line then shows β.

    Returns:
        A line such as "Pf 1.35e-03 ± 12 % (goal ± 5 %)".
    """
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
    """Format a relative `error`, rounded up so that a goal never looks met before it is."""
    return f"{math.ceil(1000 * error) / 10 if error < 0.1 else math.ceil(100 * error):g} %"


def goal_text(rtol: float, checking: bool) -> str:
    """Format the goal `rtol`. With `checking`, it is met and only the checks remain."""
    return f"(goal ± {100 * rtol:g} %{', checking' * checking})"
