"""A result's numbers in plain words."""

import math
from collections.abc import Mapping, Sequence

from torchrel.explain.tables import Table
from torchrel.moments.estimate import Estimate, reliability_index

_WELL_COVERED = 0.9
_MEANINGS = {
    "converged": "the stopping rule was met",
    "running": "the study has not finished",
    "max_calls": "not converged, the budget ran out",
    "no_failure_found": "not converged, no evaluation failed",
    "undecided": "not converged, a region where g has no value matters",
    "pool_too_small": "not converged, the pool's sampling error is too large",
}


def summary_table(
    estimate: Estimate,
    status: str,
    origins: Sequence[str],
    n_failed: int,
    surrogate: str,
    coverage: float | None,
) -> Table:
    low, high = estimate.interval
    rows = [("Failure probability", "no estimate yet")]
    if not math.isnan(estimate.pf):
        betas = f"{reliability_index(high):.3f} to {reliability_index(low):.3f}"
        rows = [
            ("Failure probability", _probability(estimate.pf)),
            ("95 % interval", _interval(estimate)),
            ("Reliability index", f"{estimate.beta:.3f} ({betas})"),
        ]
    if status == "no_failure_found":
        # The surrogate's own figure is an extrapolation that nobody should quote.
        rows = [
            ("Failure probability", f"below {_probability(high)}"),
            ("Reliability index", f"above {reliability_index(high):.3f}"),
        ]
    lost = f", of which {n_failed} gave no value" if n_failed else ""
    meaning = f" ({_MEANINGS[status]})" if status in _MEANINGS else ""
    rows += [
        ("Calls", f"{len(origins)}{_origins(origins)}{lost}"),
        ("Status", status + meaning),
        ("Surrogate", surrogate),
    ]
    if coverage is not None and coverage < _WELL_COVERED:
        met = f"cover {100 * coverage:.0f} % of directions; IntervalStop(probes=n) buys more"
        rows.append(("Probes", met))
    return Table(rows)


def _origins(origins: Sequence[str]) -> str:
    if set(origins) <= {"new"}:
        return ""
    words = {"new": "new", "stored": "stored", "given": "given as data"}
    counts = ((origins.count(origin), origin) for origin in words)
    return f" ({', '.join(f'{n} {words[origin]}' for n, origin in counts if n or origin == 'new')})"


def component_table(components: Mapping[str, Estimate], count: int) -> Table:
    rows = [
        (name, _probability(estimate.pf), _interval(estimate), f"{estimate.beta:.3f}")
        for name, estimate in components.items()
    ]
    title = "Component" if len(rows) == count else f"Likeliest of {count:,}"
    return Table(rows, (title, "Pf", "95 % interval", "Beta"))


def _interval(estimate: Estimate) -> str:
    return " to ".join(map(_probability, estimate.interval))


def _probability(value: float) -> str:
    if value in (0, 1):
        return f"{value:g}"
    if value > 0.999:
        return f"1 - {1 - value:.2e}"
    return f"{value:.3e}"
