"""The peers at equal calls: their estimate after as many calls as our median run needed."""

from collections.abc import Callable
from itertools import chain
from statistics import fmean, median

from benchmarks.default_method import SOLVER_GROUPS, names_in
from benchmarks.peers.reliability import SETTINGS
from benchmarks.report.reliability import error
from benchmarks.report.text import MISSING, median_of, over, seeds, select, show, table
from benchmarks.store import Record
from torchrel import problems

# A peer's estimate on the way has a sampling error of about 10 %, which the wider bound forgives.
BOUNDS = (0.05, 0.25)
TITLES = {"default": "Pystra default", "best": "Pystra best", "subset": "OpenTURNS"}
ByProblem = dict[str, list[Record]]


def after(run: Record, calls: float) -> Record:
    """The run with its last estimate within `calls`, and whether it was `cut` before them."""
    estimates = [pf for made, pf in run["trace"] if made <= calls]
    cut = run["status"] == "timed_out" and run["calls"] < calls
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
    header = ["Problems", "Peer", "Seeds", *(f"Within {100 * it:.0f} %: it / we" for it in BOUNDS)]
    header += ["Cut early, or no estimate yet", "Within 25 % on the others"]
    rows = []
    for title, names in _sets().items():
        for setting in SETTINGS:
            if not (theirs := at_equal_calls(ours, select(peers, setting=setting), names)):
                continue

            def both(runs: ByProblem, bound: float) -> str:
                we = {name: select(ours, problem=name, batch_size=1) for name in runs}
                return " / ".join(show(within(side, bound), ".0%") for side in (runs, we))

            whole = {name: it for name, it in theirs.items() if all(map(_comparable, it))}
            row = [f"{title}, {len(theirs)}", TITLES[setting], seeds([*chain(*theirs.values())])]
            row += [both(theirs, bound) for bound in BOUNDS]
            rows.append([*row, str(len(theirs) - len(whole)), both(whole, BOUNDS[-1])])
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
