"""Rewrite the tables and figures of docs/benchmarks.md from the result files.

With --check, write nothing, and print each target beside its measured value.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import torchrel as tr
from benchmarks import (
    ablation,
    default_method,
    margins,
    paper_batches,
    paper_table,
    paper_variants,
    speed,
)
from benchmarks.harness import base_parser, use_one_thread
from benchmarks.peers import reliability as peers
from benchmarks.report import figures, paper, reliability, sizes, solver, timings
from benchmarks.report.ablation import part_table
from benchmarks.report.text import Measure, listing, measure_table, rewrite, section
from benchmarks.store import Record, Store

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
STORES = (
    *(program.STORE for program in (paper_table, paper_batches, speed, default_method)),
    peers.STORES["pystra"],
    Store("parallel", key=("workers", "seed", "device")),
    paper_variants.STORE,
    margins.STORE,
    ablation.STORE,
)

Results = dict[str, list[Record]]


def load(directory: Path, device: str) -> Results:
    """Each store's runs on `device`. Pystra's have no device, and serve all."""
    stored = {store.name: replace(store, directory=directory).records() for store in STORES}
    return {
        name: [run for run in runs if run.get("device", device) == device]
        for name, runs in stored.items()
    }


def sections(results: Results, docs: Path) -> dict[str, str]:
    single, batches, times, ours, pystra, workers, variants, large, parts = results.values()
    speed_tables = measure_table(timings.speed_measures(times)), timings.speed_table(times)
    like_solvers = default_method.names_in(*default_method.SOLVER_GROUPS)
    solver_runs = [run for run in ours if run["problem"] in like_solvers]
    solver_tables = reliability.summary_table(solver.summaries(ours)), solver.problem_table(ours)
    return {
        "criteria": section(single, paper.criteria_table(single)),
        "variants": section(variants, paper.variant_table(variants, single)),
        "batches": section(batches, paper.batch_table(batches), figures.draw(batches, docs)),
        "speed": section(times, *speed_tables),
        "summary": section(ours, reliability.summary_table(reliability.summaries(ours, pystra))),
        "problems": section(ours + pystra, reliability.problem_table(ours, pystra)),
        "baseline": section(ours, measure_table(solver.formula_measures(ours))),
        "solver": section(solver_runs, *solver_tables),
        "ablation": section(parts, part_table(parts)),
        "margins": section(large, measure_table(sizes.measures(large)), sizes.size_table(large)),
        "parallel": section(workers, timings.parallel_table(workers)),
    }


def check(results: Results) -> str:
    single, batches, times, ours, pystra, workers, _, large, _ = results.values()
    groups: dict[str, list[Measure]] = {
        "The paper's method": paper.measures(single, batches),
        "Speed": timings.speed_measures(times),
        "Default method: median calls": reliability.call_measures(ours),
        "Many margins": sizes.measures(large),
        "Parallel runs": [timings.parallel_measure(workers)],
    }
    for title, measures in reliability.summaries(ours, pystra).items():
        groups[f"Default method: {title.lower()}"] = measures
    groups["Default method: the formulas against version 0.1.0"] = solver.formula_measures(ours)
    for title, measures in solver.summaries(ours).items():
        groups[f"Solver-like problems: {title.lower()}"] = measures
    commits = sorted({run.get("commit") or "" for runs in results.values() for run in runs} - {""})
    return "\n".join([listing(groups), f"Measured at commits: {', '.join(commits) or 'none'}"])


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--page", type=Path, default=PAGE, help="figures go to images/ beside it")
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    if not args.results.is_dir():
        parser.error(f"There is no folder {args.results}. Name one with --results.")
    results = load(args.results, args.device)
    if args.check:
        print(check(results))
        return
    use_one_thread()
    page = args.page.read_text(encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=tr.ReliabilityWarning):
        page = rewrite(page, sections(results, args.page.parent))
    args.page.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
