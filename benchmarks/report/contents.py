"""The stores that the pages show, and the section that each benchmark has there, by its heading."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from benchmarks import default_method, given_rows, margins, parallel, speed, stalls
from benchmarks.ablation import STORE as ABLATION
from benchmarks.angles.__main__ import STORE as ANGLES
from benchmarks.censored.studies import STORE as CENSORED
from benchmarks.coarse.studies import STORE as COARSE
from benchmarks.evidence import report as evidence
from benchmarks.evidence.studies import STORE as EVIDENCE
from benchmarks.gradients import report as gradients
from benchmarks.gradients.studies import STORE as GRADIENTS
from benchmarks.intervals.__main__ import STORE as INTERVALS
from benchmarks.paper.batches import DRAWN_SIZE
from benchmarks.paper.batches import STORE as PAPER_BATCHES
from benchmarks.paper.table import STORE as PAPER_TABLE
from benchmarks.paper.variants import STORE as PAPER_VARIANTS
from benchmarks.peers.reliability import STORES as PEERS
from benchmarks.peers.simulators import STORE as PEER_SIMULATORS
from benchmarks.questions import checks, curves, designs, stock, surfaces, verdicts
from benchmarks.questions.scatter import STORE as SCATTER
from benchmarks.report import (
    ablation,
    angles,
    censored,
    coarse,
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
from benchmarks.report.budgets import cut_short
from benchmarks.report.section import MEASURED, Section, Source
from benchmarks.report.text import select
from benchmarks.simulation import report as simulation
from benchmarks.simulation.runs import STORE as SIMULATION
from benchmarks.simulators.program import CURRENT
from benchmarks.simulators.program import STORE as SIMULATORS
from benchmarks.store import Record

STORES = {
    store.name: store
    for store in (
        *(it.STORE for it in (default_method, given_rows, margins, parallel, speed, stalls)),
        *(it.STORE for it in (verdicts, curves, surfaces, designs, stock, checks)),
        *(SIMULATORS, PEER_SIMULATORS, *PEERS.values(), ABLATION, INTERVALS),
        *(ANGLES, CENSORED, COARSE, EVIDENCE, GRADIENTS, SCATTER, SIMULATION),
        *(PAPER_TABLE, PAPER_VARIANTS, PAPER_BATCHES),
    )
}

Results = dict[str, list[Record]]


def load(directory: Path, device: str) -> Results:
    """Each store's runs on `device`. The peers' have no device, and serve all."""
    stored = {name: replace(it, directory=directory).records() for name, it in STORES.items()}
    return {
        name: [run for run in runs if run.get("device", device) == device]
        for name, runs in stored.items()
    }


def sections(results: Results) -> dict[str, Section]:
    parts = (_analyses, _kinds_of_model, _questions, _parts, _costs, _paper)
    return {heading: section for part in parts for heading, section in part(results).items()}


def _source(
    results: Results, name: str, title: str = "", where: Callable[[Record], bool] = bool
) -> Source:
    return Source(list(filter(where, results[name])), title, STORES[name].key)


def _plain(results: Results, title: str, compared: list[Record]) -> Source:
    """The default method's runs, one call at a time, on the problems of the `compared` runs."""
    names = {run["problem"] for run in compared}
    runs = select(results["default_method"], batch_size=1)
    return Source([run for run in runs if run["problem"] in names], title)


def _peer_source(runs: list[Record], title: str) -> Source:
    return Source(runs, title, PEER_SIMULATORS.key, is_peer=True)


def _analyses(results: Results) -> dict[str, Section]:
    real, real_peers = select(results["simulators"], release=CURRENT), results["peer_simulators"]
    ours, pystra = results["default_method"], results["pystra"]
    traced = [run for run in pystra + results["openturns"] if "trace" in run]
    like_solvers = default_method.names_in(*default_method.SOLVER_GROUPS)
    formulas = reliability.summaries(ours, pystra)
    formulas[reliability.ONE_MARGIN] += solver.formula_measures(ours)
    return {
        "Real simulators": Section(
            [Source(real)],
            simulators.summaries(real),
            headlines=("Converged", "β", "Calls") + ("Cut short",) * any(map(cut_short, real)),
            overview=simulators.budget_table(real),
            in_overview=("At ",),
            details=[simulators.problem_table(real)],
        ),
        "Peers on the simulators": Section(
            [_peer_source(real_peers, "Peers"), Source(real, "Ours")],
            overview=peers.simulator_summary(real, real_peers),
            details=[peers.simulator_table(real, real_peers)],
        ),
        "The default method": Section(
            [
                _source(
                    results, "default_method", where=lambda r: r["problem"] not in like_solvers
                ),
                _peer_source([r for r in pystra if r["problem"] not in like_solvers], "Pystra"),
            ],
            formulas,
            overview=solver.overview(ours, solver.FORMULA_SETS),
            details=[reliability.problem_table(ours, pystra)],
        ),
        "Solver-like problems": Section(
            [_plain(results, "", [run for run in ours if run["problem"] in like_solvers])],
            solver.summaries(ours),
            overview=solver.overview(ours, solver.SOLVER_SETS),
            details=[solver.problem_table(ours)],
        ),
        "Peers on the formulas": Section(
            [_peer_source(traced, "Peers"), _plain(results, "Ours", traced)],
            overview=peers.summary_table(ours, traced),
            details=[peers.problem_table(ours, traced)],
        ),
    }


def _kinds_of_model(results: Results) -> dict[str, Section]:
    plain, cut, pairs = results["default_method"], results["censored"], results["coarse"]
    sloped, scattered, given = results["gradients"], results["scatter"], results["given_rows"]
    return {
        "Censored runs": Section(
            [_source(results, "censored")],
            {MEASURED: censored.measures(cut)},
            headlines=("Calls with collapse", "Censored"),
            details=[censored.call_table(cut)],
        ),
        "Gradients": Section(
            [_source(results, "gradients"), _plain(results, "Without", sloped)],
            {MEASURED: gradients.measures(sloped, plain)},
            headlines=("Calls with", "Intervals that cover, unseen", "`ridge_1000`: median"),
            details=[gradients.problem_table(sloped, plain)],
        ),
        "Coarse models": Section(
            [_source(results, "coarse"), _plain(results, "g alone", pairs)],
            {MEASURED: coarse.measures(pairs, plain)},
            headlines=("Cost", "Bad coarse models: cost", "Bad coarse models: interval"),
            details=[coarse.cost_table(pairs, plain)],
        ),
        "Angles": Section(
            [_source(results, "angles")],
            {MEASURED: angles.measures(results["angles"])},
            headlines=("Calls", "Intervals"),
            details=[angles.angle_table(results["angles"])],
        ),
        "Scatter": Section(
            [_source(results, "scatter")],
            {MEASURED: scatter.measures(scattered)},
            headlines=("The interval", "False"),
            details=[scatter.pf_table(scattered), scatter.verdict_table(scattered)],
        ),
        "Given rows": Section(
            [_source(results, "given_rows")],
            {MEASURED: given_rows.measures(given)},
            headlines=("Intervals", "False"),
            details=[given_rows.table(given)],
        ),
    }


def _questions(results: Results) -> dict[str, Section]:
    plain, judged, sampled = results["default_method"], results["verdicts"], results["simulation"]
    return {
        "Verdicts": Section(
            [_source(results, "verdicts"), _plain(results, "Full analyses", judged)],
            verdicts.summary(judged, plain),
            headlines=("False", "Calls"),
            details=[questions.verdict_table(judged, plain)],
        ),
        "Curves": Section(
            [_source(results, "curves")],
            curves.summary(results["curves"]),
            headlines=("Intervals of Pf", "Calls / one"),
            details=[questions.curve_table(results["curves"])],
        ),
        "Surfaces": Section(
            [_source(results, "surfaces")],
            surfaces.summary(results["surfaces"]),
            headlines=("Intervals that cover",),
            details=[questions.surface_table(results["surfaces"])],
        ),
        "Designs": Section(
            [_source(results, "designs")],
            designs.summary(results["designs"]),
            headlines=("Cost within 1 % and",),
            details=[questions.design_table(results["designs"])],
        ),
        "Stock": Section(
            [_source(results, "stock")],
            stock.summary(results["stock"]),
            headlines=("The true optimum",),
            details=[questions.stock_table(results["stock"])],
        ),
        "Evidence and lifetimes": Section(
            [_source(results, "evidence")],
            {MEASURED: evidence.measures(results["evidence"])},
            headlines=("`given`: intervals", "`lifetime`: intervals"),
            details=[evidence.problem_table(results["evidence"])],
        ),
        "Checks": Section(
            [_source(results, "checks")],
            checks.summary(results["checks"]),
            headlines=("Covers", "Half", "Disagrees where a mode"),
        ),
        "Sampling a cheap model": Section(
            [_source(results, "simulation")],
            {MEASURED: simulation.measures(sampled)},
            headlines=("Unseen", "Calls / subset sampling's at the error"),
            details=[simulation.problem_table(sampled)],
        ),
    }


def _parts(results: Results) -> dict[str, Section]:
    return {
        "Parts of the method": Section(
            [_source(results, "ablation")],
            overview=ablation.part_summary(results["ablation"]),
            details=[ablation.part_table(results["ablation"])],
        ),
        "Parts of the interval": Section(
            [_source(results, "intervals")],
            overview=ablation.interval_summary(results["intervals"]),
            details=[ablation.interval_table(results["intervals"])],
        ),
    }


def _costs(results: Results) -> dict[str, Section]:
    return {
        "Many margins, inputs and rows": Section(
            [_source(results, "margins")],
            {MEASURED: sizes.measures(results["margins"])},
            headlines=("Later step", "Step with"),
            details=[sizes.size_table(results["margins"])],
        ),
        "Long calls": Section(
            [_source(results, "stalls")],
            {MEASURED: timings.stall_measures(results["stalls"])},
            headlines=("`ask", "`done", "`torchrel"),
            details=[stalls.table(results["stalls"])],
        ),
        "Parallel runs": Section(
            [_source(results, "parallel")],
            {MEASURED: [timings.parallel_measure(results["parallel"])]},
            headlines=("Wall time",),
            details=[timings.parallel_table(results["parallel"])],
        ),
        "Speed": Section(
            [_source(results, "speed")],
            {MEASURED: timings.speed_measures(results["speed"])},
            headlines=("Pystra",),
            details=[timings.speed_table(results["speed"])],
        ),
    }


def _paper(results: Results) -> dict[str, Section]:
    single, varied = results["paper_table"], results["paper_variants"]
    batches = _source(results, "paper_batches", where=lambda run: run["batch_size"] != DRAWN_SIZE)
    return {
        "The paper's criteria": Section(
            [_source(results, "paper_table")],
            {MEASURED: paper.criteria_measures(single)},
            overview=paper.calls_table(single),
            details=[paper.criteria_table(single)],
        ),
        "Why the numbers differ": Section(
            [_source(results, "paper_variants"), _source(results, "paper_table", "Unchanged")],
            overview=paper.gap_summary(varied, single),
            details=[paper.variant_table(varied, single)],
        ),
        "The paper's batches": Section(
            [batches],
            {MEASURED: paper.batch_measures(batches.runs)},
            headlines=("MMSE",),
            details=[paper.batch_table(batches.runs)],
        ),
    }
