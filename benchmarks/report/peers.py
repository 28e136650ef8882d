"""The peers at equal calls.

On the formulas they are read after as many calls as our median run needed, and on the simulators at
fixed budgets and at their own last estimate. A peer is compared only on the problems where it got
that far or ended by itself.
"""

import math
from collections.abc import Callable
from statistics import fmean, median

from benchmarks import simulators
from benchmarks.default_method import SOLVER_GROUPS, names_in
from benchmarks.peers.reliability import SETTINGS
from benchmarks.peers.simulators import COMPARED
from benchmarks.report.budgets import cut_short, readings
from benchmarks.report.reliability import error
from benchmarks.report.simulators import title_of, with_references
from benchmarks.report.text import MISSING, median_of, over, select, show, table
from benchmarks.simulators.program import MAX_CALLS
from benchmarks.store import Record
from torchrel import problems

BUDGETS = (30, 60, 120, MAX_CALLS)
# A peer's estimate on the way has a sampling error of about 10 %, which this bound forgives.
BOUND = 0.25
TITLES = {"default": "Pystra default", "best": "Pystra best", "subset": "OpenTURNS"}
ByProblem = dict[str, list[Record]]


def after(run: Record, calls: float) -> Record:
    """The run with its last estimate within `calls`, and whether it was `cut` before them."""
    estimates = [pf for made, pf in run["trace"] if made <= calls and not math.isnan(pf)]
    # A run may be cut between a call and the estimate that follows from it.
    reached = max([run["calls"] - 1, *(made for made, _ in run["trace"])])
    cut = cut_short(run) and reached < int(calls)
    return run | {"pf": estimates[-1] if estimates else None, "cut": cut}


def at_equal_calls(ours: list[Record], peer: list[Record], names: list[str]) -> ByProblem:
    found = {}
    for name in names:
        calls = median_of(select(ours, problem=name, batch_size=1), "calls")
        if calls and (runs := [run for run in select(peer, problem=name) if "trace" in run]):
            found[name] = [after(run, calls) for run in runs]
    return found


def _weighed(runs: ByProblem, value: Callable[[Record], float]) -> list[float]:
    return [fmean(map(value, each)) for each in runs.values()]


def within(runs: ByProblem, bound: float) -> float | None:
    """Each problem weighs the same, since the numbers of seeds differ."""
    return over(fmean, _weighed(runs, lambda run: error(run) <= bound))


def _comparable(run: Record) -> bool:
    return not run["cut"] and run["pf"] is not None


def _sets() -> dict[str, list[str]]:
    return {"Formulas": problems.names(), "Solver-like": names_in(*SOLVER_GROUPS)}


def summary_table(ours: list[Record], peers: list[Record]) -> str:
    rows = []
    for title, names in _sets().items():
        for setting in SETTINGS:
            if tried := at_equal_calls(ours, select(peers, setting=setting), names):
                theirs = {name: it for name, it in tried.items() if all(map(_comparable, it))}
                we = {name: select(ours, problem=name, batch_size=1) for name in theirs}
                shares = (show(within(side, BOUND), ".0%") for side in (theirs, we))
                rows.append([TITLES[setting], title, f"{len(theirs)}/{len(tried)}", *shares])
    header = ["Peer", "Problems", "Compared", f"Peer within {100 * BOUND:.0f} %", "Ours"]
    return table(header, rows)


def _cell(runs: list[Record]) -> str:
    if not runs:
        return MISSING
    off = median(map(error, runs))
    text = "> 1000%" if off > 10 else f"{off:.0%}"
    if all(run["pf"] is None for run in runs):
        text = "no estimate"
    cut = [run["calls"] for run in runs if run["cut"]]
    return f"{text}, cut at {min(cut)}" if cut else text


def problem_table(ours: list[Record], peers: list[Record]) -> str:
    names = [name for names in _sets().values() for name in names]
    traced = [it for it in SETTINGS if any("trace" in run for run in select(peers, setting=it))]
    theirs = [at_equal_calls(ours, select(peers, setting=it), names) for it in traced]
    rows = (
        [
            f"`{name}`",
            show(median_of(runs, "calls")),
            show(median(map(error, runs)), ".1%"),
            *(_cell(each.get(name, [])) for each in theirs),
        ]
        for name in names
        if any(name in each for each in theirs)
        and (runs := select(ours, problem=name, batch_size=1))
    )
    return table(["Problem", "Calls", "Our error", *(TITLES[it] for it in traced)], rows)


def _their_error(runs: list[Record], budget: int) -> float | None:
    """The median factor to the reference, over the runs that have an estimate at the budget."""
    found = filter(_comparable, (after(run, budget) for run in with_references(runs)))
    ratios = (run["pf"] / run["reference"] for run in found)
    return over(median, (max(it, 1 / it) if it else math.inf for it in ratios))


def _our_error(runs: list[Record], budget: int) -> float | None:
    return over(median, (it.error for it in readings(with_references(runs), budget)))


def _factor(value: float | None) -> str:
    return "> 1000" if value is not None and value >= 999.5 else show(value, ".3g")


def _last_calls(runs: list[Record]) -> int:
    """The most calls at which each of the runs that have an estimate had one."""
    return min((run["trace"][-1][0] for run in runs if run["trace"]), default=0)


def simulator_errors(
    ours: list[Record], peer: list[Record], budget: int | None
) -> dict[str, tuple[float, float]]:
    """The peer's error and ours, as factors, on each model where both have one at the budget.

    Without a budget, both are read at the calls of the peer's last estimate on that model.
    """
    errors = {}
    for name in simulators.names():
        runs = select(peer, problem=name)
        calls = budget or _last_calls(runs)
        errors[name] = _their_error(runs, calls), _our_error(select(ours, problem=name), calls)
    return {name: pair for name, pair in errors.items() if None not in pair}


def simulator_summary(ours: list[Record], peers: list[Record]) -> str:
    rows, cuts = [], []
    for setting in COMPARED:
        if not (runs := select(peers, setting=setting)):
            continue
        cuts.append(f"{TITLES[setting]} {sum(map(cut_short, runs))}/{len(runs)}")
        for budget in (*BUDGETS, None):
            errors = simulator_errors(ours, runs, budget)
            pairs, last = errors.values(), [_last_calls(select(runs, problem=it)) for it in errors]
            calls = budget or "its last" + (f" ({min(last)} to {max(last)})" if last else "")
            medians = (_factor(over(median, (pair[side] for pair in pairs))) for side in (0, 1))
            closer = sum(theirs < we for theirs, we in pairs) if pairs else MISSING
            rows.append([TITLES[setting], calls, len(pairs), *medians, closer])
    limits = " or ".join(map(str, sorted({run["time_limit"] for run in peers})))
    header = ["Peer", "Calls", "Models", "Its error", "Ours", "Peer closer on"]
    note = f"Runs cut at {limits} CPU seconds, or ended by an error: {', '.join(cuts)}."
    return f"{table(header, rows)}\n\n{note}"


def simulator_table(ours: list[Record], peers: list[Record]) -> str:
    def theirs(runs: list[Record], budget: int) -> str:
        if (off := _their_error(runs, budget)) is not None:
            return _factor(off)
        return "cut" if any(after(run, budget)["cut"] for run in runs) else "no estimate"

    rows = []
    for name in simulators.names():
        tools = [("torchrel", select(ours, problem=name), lambda *it: _factor(_our_error(*it)))]
        tools += [(TITLES[it], select(peers, problem=name, setting=it), theirs) for it in COMPARED]
        rows += [
            [
                title_of(name),
                tool,
                *(cell(runs, budget) for budget in BUDGETS),
                show(median_of(runs, "calls")),
                show(median_of(runs, "crashes")),
                ", ".join(sorted({run["status"] for run in runs})),
            ]
            for tool, runs, cell in tools
            if runs
        ]
    errors = [f"Error at {budget} calls" for budget in BUDGETS]
    return table(["Model", "Tool", *errors, "Calls", "Crashes", "Ended as"], rows)
