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
    stalls,
)
from benchmarks.angles.__main__ import STORE as ANGLE_STORE
from benchmarks.censored.studies import STORE as CENSORED_STORE
from benchmarks.coarse.studies import STORE as COARSE_STORE
from benchmarks.evidence import report as evidence
from benchmarks.evidence.studies import STORE as EVIDENCE_STORE
from benchmarks.gradients import report as gradients
from benchmarks.gradients.studies import STORE as GRADIENT_STORE
from benchmarks.harness import base_parser, use_one_thread
from benchmarks.intervals.__main__ import STORE as INTERVAL_STORE
from benchmarks.peers.reliability import STORES as PEER_STORES
from benchmarks.questions import checks, curves, designs, stock, surfaces, verdicts
from benchmarks.questions.scatter import STORE as SCATTER_STORE
from benchmarks.report import (
    censored,
    coarse,
    figures,
    overview,
    paper,
    peers,
    questions,
    reliability,
    scatter,
    simulators,
    sizes,
    solver,
    timings,
)
from benchmarks.report.ablation import interval_table, part_table
from benchmarks.report.angles import angle_table
from benchmarks.report.text import NOTHING, Measure, listing, measure_table, rewrite, section
from benchmarks.simulation import report as simulation
from benchmarks.simulation.runs import STORE as SIMULATION_STORE
from benchmarks.simulators.program import STORE as SIMULATOR_STORE
from benchmarks.store import Record, Store

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
STORES = (
    *(program.STORE for program in (paper_table, paper_batches, speed, default_method)),
    *(program.STORE for program in (verdicts, curves, surfaces, designs, stock, checks)),
    *PEER_STORES.values(),
    Store("parallel", key=("workers", "seed", "device")),
    paper_variants.STORE,
    margins.STORE,
    stalls.STORE,
    ablation.STORE,
    INTERVAL_STORE,
    ANGLE_STORE,
    CENSORED_STORE,
    GRADIENT_STORE,
    COARSE_STORE,
    EVIDENCE_STORE,
    SCATTER_STORE,
    SIMULATOR_STORE,
    SIMULATION_STORE,
)

Results = dict[str, list[Record]]


def load(directory: Path, device: str) -> Results:
    """Each store's runs on `device`. The peers' have no device, and serve all."""
    stored = {store.name: replace(store, directory=directory).records() for store in STORES}
    return {
        name: [run for run in runs if run.get("device", device) == device]
        for name, runs in stored.items()
    }


def _question_summaries(results: Results) -> dict[str, dict[str, list[Measure]]]:
    return {
        "verdicts": verdicts.summary(results["verdicts"], results["default_method"]),
        "curves": curves.summary(results["curves"]),
        "surfaces": surfaces.summary(results["surfaces"]),
        "designs": designs.summary(results["designs"]),
        "stock": stock.summary(results["stock"]),
        "checks": checks.summary(results["checks"]),
    }


def _paper_sections(results: Results, docs: Path) -> dict[str, str]:
    single, batches, times = results["paper_table"], results["paper_batches"], results["speed"]
    variants = results["paper_variants"]
    speed_tables = measure_table(timings.speed_measures(times)), timings.speed_table(times)
    return {
        "criteria": section(single, paper.criteria_table(single)),
        "variants": section(variants, paper.variant_table(variants, single)),
        "batches": section(batches, paper.batch_table(batches), figures.draw(batches, docs)),
        "speed": section(times, *speed_tables),
    }


def _analysis_sections(results: Results) -> dict[str, str]:
    ours, pystra, large = results["default_method"], results["pystra"], results["margins"]
    like_solvers = default_method.names_in(*default_method.SOLVER_GROUPS)
    solver_runs = [run for run in ours if run["problem"] in like_solvers]
    formulas = [run for run in ours if run["problem"] not in like_solvers]
    solver_tables = reliability.summary_table(solver.summaries(ours)), solver.problem_table(ours)
    summary = reliability.summary_table(reliability.summaries(ours, pystra))
    both, steps = pystra + results["openturns"], results["intervals"]
    return {
        "overview": overview.analysis_table(ours) or NOTHING,
        "peers": peers.summary_table(ours, both) or NOTHING,
        "peers by problem": section(both, peers.problem_table(ours, both)),
        "summary": section(formulas, summary, counted=True),
        "problems": section(formulas, reliability.problem_table(ours, pystra)),
        "baseline": section(formulas, measure_table(solver.formula_measures(ours)), counted=True),
        "solver": section(solver_runs, *solver_tables),
        "simulator models": simulators.model_table(),
        "simulators": simulators.results_section(results["simulators"]),
        "ablation": section(results["ablation"], part_table(results["ablation"]), counted=True),
        "intervals": section(steps, interval_table(steps), counted=True),
        "margins": section(large, measure_table(sizes.measures(large)), sizes.size_table(large)),
        "censored": _censored_section(results["censored"]),
        "coarse": _coarse_section(results["coarse"], ours),
        "gradients": gradients.results_section(results["gradients"], ours),
        "angles": section(results["angles"], angle_table(results["angles"]), counted=True),
        "evidence": evidence.results_section(results["evidence"]),
        "simulation": simulation.results_section(results["simulation"]),
        "stalls": section(results["stalls"], stalls.table(results["stalls"])),
        "parallel": section(results["parallel"], timings.parallel_table(results["parallel"])),
    }


def _question_sections(results: Results) -> dict[str, str]:
    summaries = _question_summaries(results)
    details = {
        "verdicts": questions.verdict_table(results["verdicts"], results["default_method"]),
        "curves": questions.curve_table(results["curves"]),
        "surfaces": questions.surface_table(results["surfaces"]),
        "designs": questions.design_table(results["designs"]),
        "stock": questions.stock_table(results["stock"]),
        "checks": "",
    }
    whole = overview.question_table(summaries, results) or NOTHING
    return {"questions": whole, "scatter": _scatter_section(results["scatter"])} | {
        name: section(results[name], reliability.summary_table(it), details[name], counted=True)
        for name, it in summaries.items()
    }


def _coarse_section(runs: list[Record], plain: list[Record]) -> str:
    tables = measure_table(coarse.measures(runs, plain)), coarse.cost_table(runs, plain)
    return section(runs, *tables, counted=True)


def _censored_section(runs: list[Record]) -> str:
    tables = measure_table(censored.measures(runs)), censored.call_table(runs)
    return section(runs, *tables, counted=True)


def _scatter_section(runs: list[Record]) -> str:
    tables = scatter.pf_table(runs), scatter.verdict_table(runs)
    return section(runs, measure_table(scatter.measures(runs)), *tables)


def sections(results: Results, docs: Path) -> dict[str, str]:
    return (
        _analysis_sections(results) | _question_sections(results) | _paper_sections(results, docs)
    )


def check(results: Results) -> str:
    ours = results["default_method"]
    groups: dict[str, list[Measure]] = {
        "The paper's method": paper.measures(results["paper_table"], results["paper_batches"]),
        "Speed": timings.speed_measures(results["speed"]),
        "Default method: median calls": reliability.call_measures(ours),
        "Many margins": sizes.measures(results["margins"]),
        "Censored runs": censored.measures(results["censored"]),
        "Coarse models": coarse.measures(results["coarse"], ours),
        "Evidence and lifetimes": evidence.measures(results["evidence"]),
        "Gradients": gradients.measures(results["gradients"], ours),
        "Scatter": scatter.measures(results["scatter"]),
        "Sampling a cheap model": simulation.measures(results["simulation"]),
        "Parallel runs": [timings.parallel_measure(results["parallel"])],
    }
    for title, measures in reliability.summaries(ours, results["pystra"]).items():
        groups[f"Default method: {title.lower()}"] = measures
    groups["Default method: the formulas against version 0.1.0"] = solver.formula_measures(ours)
    summaries = {
        "real simulators": simulators.summaries(results["simulators"]),
        "solver-like problems": solver.summaries(ours),
    } | _question_summaries(results)
    for name, summary in summaries.items():
        groups |= {f"{name.capitalize()}: {title.lower()}": it for title, it in summary.items()}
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
