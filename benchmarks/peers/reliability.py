"""Pystra on every problem with one margin, by default and at its best.

"best" is PC-Kriging, subset simulation with 20,000 points a level, and a stop on the bounds and
the stability of beta. Runs already in benchmarks/results/pystra.jsonl are skipped, except those
that a shorter time limit cut off.
"""

import argparse
import itertools

from benchmarks.peers.environment import pystra_python
from benchmarks.peers.runner import run_pystra
from benchmarks.store import Record, Store, hardware
from torchrel import problems

SETTINGS = ("default", "best")
STORE = Store("pystra", key=("problem", "setting", "seed"))


def next_run(runs: list[Record], records: list[Record], time_limit: float) -> Record | None:
    """The first run still to do; cases that have timed out or crashed before wait until last."""
    settled = [
        {field: record[field] for field in STORE.key}
        for record in records
        if record["status"] != "timed_out" or record["time_limit"] >= time_limit
    ]
    unpromising = {
        (record["problem"], record["setting"])
        for record in records
        if record["status"] in ("timed_out", "error")
    }
    return min(
        (run for run in runs if run not in settled),
        key=lambda run: (run["problem"], run["setting"]) in unpromising,
        default=None,
    )


def main() -> None:
    names = problems.names()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="seeds for each problem and setting")
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--time-limit", type=float, default=30.0, help="CPU seconds for a run")
    parser.add_argument("--python", help="Python 3.12, to make Pystra's environment from")
    args = parser.parse_args()
    if not args.time_limit > 0:
        parser.error("--time-limit must be a positive number of seconds")

    python = pystra_python(args.python)
    cases = itertools.product(range(args.runs), args.problems, args.settings)
    runs = [{"problem": name, "setting": setting, "seed": seed} for seed, name, setting in cases]
    while run := next_run(runs, STORE.records(), args.time_limit):
        problem = problems.get(run["problem"])
        outcome = run_pystra(
            python, problem, run["setting"], run["seed"], time_limit=args.time_limit
        )
        STORE.append(run | outcome | {"time_limit": args.time_limit, "hardware": hardware()})
        print(run | outcome, flush=True)


if __name__ == "__main__":
    main()
