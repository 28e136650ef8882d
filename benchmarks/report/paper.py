"""Our runs of the paper's protocol, beside the paper's own values."""

from benchmarks.paper_batches import RULES, SIZES
from benchmarks.paper_table import CRITERIA
from benchmarks.paper_variants import VARIANTS
from benchmarks.report.text import Measure, count, cov_of, mean_of, select, show, table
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


def variant_table(records: list[Record], unchanged: list[Record]) -> str:
    header = ["Criterion", "Change", "Seeds", "Mean calls", "Without it", "Paper"]
    header += ["Mean error", "Without it", "Paper"]
    rows = []
    for variant, (criterion, change, *_) in VARIANTS.items():
        if runs := select(records, variant=variant):
            seeds = {run["seed"] for run in runs}
            twins = [run for run in select(unchanged, criterion=criterion) if run["seed"] in seeds]
            row = [f"`{criterion}`", change, len(runs)]
            fields = zip(("calls", "error"), PAPER_TABLE[criterion], (".1f", ".4f"), strict=True)
            for field, paper, form in fields:
                values = mean_of(runs, field), mean_of(twins, field), paper
                row += [show(value, form) for value in values]
            rows.append(row)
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


def measures(single: list[Record], batches: list[Record]) -> list[Measure]:
    wco, twelve = select(single, criterion="wco"), select(batches, rule="mmse", batch_size=12)
    targets = [
        ("wco", wco, "calls", ".1f", 300),
        ("wco", wco, "error", ".4f", 0.001),
        ("MMSE batches of 12", twelve, "calls", ".1f", 310),
        ("MMSE batches of 12", twelve, "rounds", ".1f", 25),
    ]
    return [
        Measure(
            f"{name}: mean {field}",
            mean_of(runs, field),
            form,
            count(len(runs), "seed"),
            ("≤", most),
        )
        for name, runs, field, form, most in targets
    ]
