"""Pystra and OpenTURNS on the formulas with one margin and on the solver-like problems.

Pystra's "best" is PC-Kriging, subset simulation with 20,000 points a level, and a stop on the
bounds and the stability of beta. OpenTURNS's "subset" is the U function with subset sampling.
Stored runs are skipped, except those without a trace and those that a shorter time limit cut off.
"""

import argparse
import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks import default_method
from benchmarks.default_method import GROUPS, SOLVER_GROUPS, expand, names_in
from benchmarks.harness import positive, use_one_thread
from benchmarks.peers.environment import PEERS
from benchmarks.peers.runner import run_peer
from benchmarks.report.text import median_of, select
from benchmarks.store import RESULTS, Record, Store, hardware
from torchrel import problems

# Over our median calls, so that the traces still serve when our method changes a little.
HEADROOM = 1.2
KEY = ("problem", "setting", "seed")
STORES = {name: Store(name, key=KEY) for name in PEERS}
SETTINGS = {setting: peer for peer in PEERS.values() for setting in peer.settings}


def next_run(runs: list[Record], records: list[Record], time_limit: float) -> Record | None:
    """The first run still to do; cases that have timed out or crashed before wait until last."""
    settled = [
        {field: record[field] for field in KEY}
        for record in records
        if "trace" in record
        and (record["status"] != "timed_out" or record["time_limit"] >= time_limit)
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


def _enough(calls: float, seconds: float, outcome: Record) -> bool:
    return outcome["calls"] >= calls and (outcome["cpu_seconds"] or 0) >= seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=positive, default=3, help="seeds a problem and setting")
    parser.add_argument(
        "--problems", nargs="+", choices=[*GROUPS, *names_in(*GROUPS)], metavar="NAME"
    )
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--time-limit", type=positive, default=10, help="CPU seconds for a run")
    parser.add_argument(
        "--catch-up",
        type=positive,
        default=30,
        help="CPU seconds for a run while it has made too few calls to be compared with ours",
    )
    parser.add_argument("--python", help="Python 3.12, to make the peers' environments from")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the result files")
    args = parser.parse_args()

    use_one_thread()
    stores = {name: replace(store, directory=args.results) for name, store in STORES.items()}
    pythons = {peer: peer.python(args.python) for peer in map(SETTINGS.__getitem__, args.settings)}
    names = expand(args.problems or [*problems.names(), *SOLVER_GROUPS])
    cases = itertools.product(range(args.runs), names, args.settings)
    runs = [{"problem": name, "setting": setting, "seed": seed} for seed, name, setting in cases]

    ours = select(default_method.STORE.records(), batch_size=1)

    def records() -> list[Record]:
        return [record for store in stores.values() for record in store.records()]

    while run := next_run(runs, records(), args.time_limit):
        peer, problem = SETTINGS[run["setting"]], problems.get(run["problem"])
        calls = HEADROOM * (median_of(select(ours, problem=problem.name), "calls") or 0)
        outcome = run | run_peer(
            peer,
            pythons[peer],
            problem,
            run["setting"],
            run["seed"],
            time_limit=max(args.time_limit, args.catch_up),
            enough=partial(_enough, calls, args.time_limit),
        )
        stores[peer.name].append(outcome | {"time_limit": args.time_limit, "hardware": hardware()})
        print({field: it for field, it in outcome.items() if field != "trace"}, flush=True)


if __name__ == "__main__":
    main()
