"""Our runs of the paper's protocol, beside the paper's own values."""

from benchmarks.paper.batches import RULES, SIZES
from benchmarks.paper.table import CRITERIA
from benchmarks.paper.variants import SHORT, VARIANTS
from benchmarks.report.text import Measure, count, cov_of, mean_of, ratio, select, show, table
from benchmarks.store import Record

# Mean calls and mean error, over 100 runs.
PAPER_TABLE = {
    "eff": (345.2, 0.0004),
    "u": (350.8, 0.0016),
    "h": (414.6, 0.0005),
    "lif": (336.3, 0.0004),
    "reif": (329.6, 0.0003),
    "fneif": (371.9, 0.0005),
    "nco": (350.8, 0.0016),
    "wco": (312.4, 0.0038),
}
# With MMSE, by batch size.
PAPER_BATCHES = {"calls": {3: 332.4, 12: 362.9}, "rounds": {3: 104.3, 6: 53.2, 9: 36.7, 12: 32.5}}


def criteria_table(records: list[Record]) -> str:
    header = ["Criterion", "Seeds", "Converged", "Mean calls", "Paper", "CoV of calls"]
    header += ["Mean error", "Paper", "CoV of error"]
    rows = []
    for criterion in CRITERIA:
        if runs := select(records, criterion=criterion):
            row = [f"`{criterion}`", len(runs), len(select(runs, status="converged"))]
            published = PAPER_TABLE.get(criterion, (None, None))
            for field, paper, form in zip(
                ("calls", "error"), published, (".1f", ".4f"), strict=True
            ):
                row += [show(mean_of(runs, field), form), show(paper, form)]
                row.append(show(cov_of(runs, field), ".3f"))
            rows.append(row)
    return table(header, rows)


def calls_table(records: list[Record]) -> str:
    names = [name for name in PAPER_TABLE if select(records, criterion=name)]
    ours = (show(mean_of(select(records, criterion=name), "calls"), ".0f") for name in names)
    rows = [["Ours", *ours], ["Paper", *(f"{PAPER_TABLE[name][0]:.0f}" for name in names)]]
    return table(["Mean calls", *(f"`{name}`" for name in names)], rows) if names else ""


def _twins(
    variant: str, records: list[Record], unchanged: list[Record]
) -> tuple[list[Record], list[Record]]:
    """The runs with the change and without it, on the seeds that both have."""
    runs = select(records, variant=variant)
    twins = select(unchanged, criterion=VARIANTS[variant].criterion)
    seeds = {run["seed"] for run in runs} & {run["seed"] for run in twins}
    return tuple([run for run in side if run["seed"] in seeds] for side in (runs, twins))


def gap_closed(variant: str, records: list[Record], unchanged: list[Record]) -> float | None:
    """The share of the way from our mean calls to the paper's that the change goes."""
    changed, usual = (mean_of(runs, "calls") for runs in _twins(variant, records, unchanged))
    if usual is None:
        return None
    return ratio(changed - usual, PAPER_TABLE[VARIANTS[variant].criterion][0] - usual)


def gap_summary(records: list[Record], unchanged: list[Record]) -> str:
    shares = [
        f"{closed:.0%} for `{it.criterion}`"
        for name, it in VARIANTS.items()
        if it.parts is SHORT and (closed := gap_closed(name, records, unchanged)) is not None
    ]
    return f"Short length scales close the gap in calls by {', '.join(shares)}." if shares else ""


def variant_table(records: list[Record], unchanged: list[Record]) -> str:
    header = ["Criterion", "Change", "Seeds", "Mean calls", "Without it", "Paper"]
    header += ["Mean error", "Without it", "Paper", "Gap in calls closed"]
    rows = []
    for variant, (criterion, change, *_) in VARIANTS.items():
        runs, twins = _twins(variant, records, unchanged)
        if runs:
            row = [f"`{criterion}`", change, len(runs)]
            fields = zip(("calls", "error"), PAPER_TABLE[criterion], (".1f", ".4f"), strict=True)
            for field, paper, form in fields:
                values = mean_of(runs, field), mean_of(twins, field), paper
                row += [show(value, form) for value in values]
            rows.append([*row, show(gap_closed(variant, records, unchanged), ".0%")])
    return table(header, rows)


def batch_table(records: list[Record]) -> str:
    header = ["Rule", "Batch", "Seeds", "Converged", "Mean calls", "Paper", "Mean rounds", "Paper"]
    rows = []
    for rule in RULES:
        for size in SIZES:
            if runs := select(records, rule=rule, batch_size=size):
                row = [rule.upper(), size, len(runs), len(select(runs, status="converged"))]
                for field, paper in PAPER_BATCHES.items():
                    row.append(show(mean_of(runs, field), ".1f"))
                    row.append(show(paper.get(size) if rule == "mmse" else None))
                rows.append([*row, show(mean_of(runs, "error"), ".4f")])
    return table([*header, "Mean error"], rows)


def _mean(name: str, runs: list[Record], field: str, form: str, most: float) -> Measure:
    basis = count(len(runs), "seed")
    return Measure(f"{name}: mean {field}", mean_of(runs, field), form, basis, ("≤", most))


def criteria_measures(records: list[Record]) -> list[Measure]:
    wco = select(records, criterion="wco")
    return [_mean("`wco`", wco, "calls", ".1f", 300), _mean("`wco`", wco, "error", ".4f", 0.001)]


def batch_measures(records: list[Record]) -> list[Measure]:
    name, twelve = "MMSE batches of 12", select(records, rule="mmse", batch_size=12)
    return [_mean(name, twelve, "calls", ".1f", 310), _mean(name, twelve, "rounds", ".1f", 25)]
