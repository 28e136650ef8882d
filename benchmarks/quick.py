"""About five minutes of the default method's benchmark on two cores, beside the stored results.

For use between changes. Each run is saved as it ends, and a second call with the same --output
does only the runs that the file lacks. Ctrl-C prints the comparison so far. To compare times with
another commit, name a checkout of it with --beside: the two then run at once, on a core each.
"""

import argparse
import contextlib
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from benchmarks import default_method
from benchmarks.harness import complete, positive
from benchmarks.report.reliability import confidently_wrong, covers, right
from benchmarks.report.text import median_of, over, ratio, select, show
from benchmarks.store import Record, Store

# One or two of each kind that has been hard, and none of those held out. The dearest come first,
# so that the processes end together.
PROBLEMS = [
    *("paraboloid_50_rotated", "time_history", "truss_envelope", "branch_jump", "rare_load"),
    *("mechanisms", "hidden_10", "truss_checks", "band", "thin_parallel", "noisy_rod"),
    *("flow_rate", "fan", "rounded_rod"),
    *("weld_fatigue", "idle_kink_20", "truss", "rastrigin", "four_branch_6", "jump", "corner"),
    *("oscillator_rare", "hidden_mode", "lognormal_sum_40", "steep", "four_branch_6_system"),
]
SEEDS = 2
# Enough for 250 calls at the usual cost of a step; one stuck run must not take all the time.
TIME_LIMIT = 90
OUTPUTS = Path(__file__).parents[1] / "build" / "quick"

Statistic = Callable[[list[Record]], float | None]
COLUMNS: dict[str, Statistic] = {
    "Calls": lambda runs: median_of(runs, "calls"),
    "Right": lambda runs: sum(map(right, runs)),
    "Covered": lambda runs: sum(map(covers, runs)),
    "Conf. wrong": lambda runs: sum(map(confidently_wrong, runs)),
    "CPU seconds": lambda runs: round(sum(run.get("cpu_seconds", 0) for run in runs)),
}


def store_at(text: str) -> Store:
    path = Path(text)
    if path.suffix != ".jsonl":
        raise argparse.ArgumentTypeError(f"must end in .jsonl, got {text}")
    return Store(path.stem, default_method.STORE.key, path.parent)


def among(records: list[Record], runs: list[Record]) -> list[Record]:
    """The records of those runs."""
    wanted = set(map(default_method.STORE.identity, runs))
    return [record for record in records if default_method.STORE.identity(record) in wanted]


def _line(title: str, runs: object, target: str, cells: list[str]) -> str:
    return f"{title:24}{runs:>5}{target:>8}" + "".join(f"{cell:>15}" for cell in cells)


def _row(title: str, new: list[Record], old: list[Record]) -> str:
    """Earlier figures are shown only if they are of the very same runs."""
    cells = [
        (f"{show(statistic(old))} → " if len(old) == len(new) else "") + show(statistic(new))
        for statistic in COLUMNS.values()
    ]
    return _line(title, len(new), show(default_method.CALL_TARGETS.get(title)), cells)


def comparison(new: list[Record], earlier: list[Record]) -> str:
    """A row for each problem and for all, as `earlier → new` on the runs that both have."""
    old = among(earlier, new)
    paired = among(new, old)
    lines, ratios = [_line("Problem", "Runs", "Target", list(COLUMNS))], []
    for name in default_method.names_in(*default_method.GROUPS):
        before, after, runs = (select(it, problem=name) for it in (old, paired, new))
        if runs:
            lines.append(_row(name, runs, before))
            ratios.append(ratio(median_of(after, "calls"), median_of(before, "calls")))
    if 0 < len(paired) < len(new):
        lines.append(_row("All that both have", paired, old))
    lines.append(_row("All", new, old))
    lines.append(
        f"Calls / earlier calls, geometric mean: {show(over(geometric_mean, ratios), '.2f')}"
    )
    seconds = (sum(run.get("cpu_seconds", 0) for run in runs) for runs in (paired, old))
    lines.append(f"CPU seconds / earlier CPU seconds: {show(ratio(*seconds), '.2f')}")
    for status in sorted({run["status"] for run in new} - {"converged"}):
        runs = (f"{run['problem']} {run['seed']}" for run in select(new, status=status))
        lines.append(f"{status}: {', '.join(runs)}")
    return "\n".join(lines)


def work(store: Store, runs: list[Record], time_limit: int) -> None:
    measure = partial(default_method.measure, time_limit=time_limit)
    with contextlib.suppress(KeyboardInterrupt):
        complete(store, store.directory, runs, measure)


def start_in(checkout: Path, store: Store, args: argparse.Namespace) -> subprocess.Popen[bytes]:
    """Start the same runs on the code of another checkout, in one process."""
    options = {
        "--problems": args.problems or PROBLEMS,
        "--runs": [args.runs or SEEDS],
        "--batch-size": [args.batch_size],
        "--time-limit": [args.time_limit],
        "--device": [args.device],
        "--processes": [1],
        "--output": [store.path.resolve()],
    }
    words = [str(word) for option, values in options.items() for word in (option, *values)]
    command = [sys.executable, "-m", "benchmarks.quick", *words]
    return subprocess.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default_method.add_run_options(parser, TIME_LIMIT)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--processes", type=positive, default=2)
    parser.add_argument(
        "--output",
        type=store_at,
        default=str(OUTPUTS / time.strftime("%Y%m%d-%H%M%S.jsonl")),
        help="default: a new file in build/quick",
    )
    parser.add_argument(
        "--compare",
        type=store_at,
        default=default_method.STORE,
        help="an earlier output; default: the stored results of the whole benchmark",
    )
    parser.add_argument("--beside", type=Path, help="a checkout to run and to compare with")
    args = parser.parse_args(arguments)
    rival = None
    if args.beside:
        if not (args.beside / "benchmarks" / "quick.py").is_file():
            parser.error(f"{args.beside} is no checkout of torchrel. Make one with git worktree.")
        args.compare, args.processes = replace(args.output, name=f"{args.output.name}-beside"), 1
        rival = start_in(args.beside, args.compare, args)
    elif not args.compare.path.is_file():
        parser.error(f"There is no file {args.compare.path}. Name one with --compare.")
    seeds = dict.fromkeys(default_method.expand(args.problems or PROBLEMS), args.runs or SEEDS)
    runs = default_method.schedule(seeds, args.batch_size, args.device)
    job = (args.output, runs, args.time_limit)
    spawn = multiprocessing.get_context("spawn")
    others = [spawn.Process(target=work, args=job) for _ in range(args.processes - 1)]
    for process in others:
        process.start()
    work(*job)
    with contextlib.suppress(KeyboardInterrupt):
        for process in others:
            process.join()
        if rival:
            rival.wait()
    done = among(args.output.records(), runs)
    print(f"\n{comparison(done, args.compare.records())}")
    print(f"{len(done)} of {len(runs)} runs are in {args.output.path}")


if __name__ == "__main__":
    main()
