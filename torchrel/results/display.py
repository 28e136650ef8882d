"""A result's numbers in plain words."""

import math
from collections.abc import Mapping, Sequence

from torchrel._base.status import MEANINGS, Status
from torchrel.explain.tables import TextTable
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.results.answer import Answer

Row = tuple[str, str]

_WELL_COVERED = 0.9


def estimate_rows(estimate: Estimate, status: str) -> list[Row]:
    low, high = estimate.interval
    rows = [("Failure probability", "no estimate yet")]
    if not math.isnan(estimate.pf):
        betas = f"{reliability_index(high):.3f} to {reliability_index(low):.3f}"
        rows = [
            ("Failure probability", probability_text(estimate.pf)),
            ("95 % interval", interval_text(estimate)),
            ("Reliability index", f"{estimate.beta:.3f} ({betas})"),
        ]
    if status == Status.NO_FAILURE_FOUND:
        # The surrogate's own figure is an extrapolation that nobody should quote.
        rows = [
            ("Failure probability", f"below {probability_text(high)}"),
            ("Reliability index", f"above {reliability_index(high):.3f}"),
        ]
    return rows


def verdict_row(target_beta: float, met: bool | None, status: str) -> Row:
    if met is not None:
        verdict = "met" if met else "NOT met"
    elif status == Status.CONVERGED:
        verdict = "too close to call: it lies within the interval. A smaller rtol may decide."
    else:
        verdict = "not decided"
    return f"Target beta {target_beta:g}", verdict


def calls_row(answer: Answer) -> Row:
    lost = f", of which {answer.n_failed} gave no value" if answer.n_failed else ""
    return "Calls", f"{len(answer.origins)}{_origins(answer.origins)}{lost}"


def study_rows(answer: Answer) -> list[Row]:
    """How the study went, whatever its question."""
    status, coverage = answer.status, answer._checks.coverage
    meaning = f" ({MEANINGS[status]})"
    rows = [calls_row(answer), ("Status", status + meaning), ("Surrogate", answer.surrogate)]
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
    rows = [
        (name, probability_text(estimate.pf), interval_text(estimate), f"{estimate.beta:.3f}")
        for name, estimate in components.items()
    ]
    title = "Component" if len(rows) == count else f"Likeliest of {count:,}"
    return TextTable(rows, (title, "Pf", "95 % interval", "Beta"))


def interval_text(estimate: Estimate) -> str:
    return " to ".join(map(probability_text, estimate.interval))


def probability_text(value: float) -> str:
    if value in (0, 1):
        return f"{value:g}"
    if value > 0.999:
        return f"1 - {1 - value:.2e}"
    return f"{value:.3e}"
