"""Pystra's "best" setting and OpenTURNS on the real simulators, with a budget of 250 calls.

It needs the extra `simulators`. Both peers take one number from a run, so a system's margins reach
them as their minimum. Neither has a notion of a crash, so a crash reaches them as a failure: minus
the margin at the inputs' medians, which is on the scale of the other values. That one run at the
medians is not counted against them.

Each run is stored with its estimate at every step; Pystra gives none at a step where its subset
simulation does not converge. The time limit counts the peer's CPU only.
"""

import math
from functools import partial

import numpy as np
import torch

from benchmarks import simulators
from benchmarks.harness import base_parser, complete, positive
from benchmarks.peers.reliability import KEY, SETTINGS
from benchmarks.peers.runner import run_peer
from benchmarks.simulators.program import MAX_CALLS, add_problems, expand
from benchmarks.store import Record, Store
from torchrel.problems import Problem

COMPARED = ("best", "subset")
STORE = Store("peer_simulators", key=KEY)


class OneMargin:
    """A simulator as a `Problem` that gives one number for every point, and counts its crashes."""

    def __init__(self, simulator: simulators.Simulator) -> None:
        self._simulator = simulator
        medians = {name: float(it.quantile(0.5)) for name, it in simulator.inputs.variables.items()}
        self.crash_value = -abs(float(np.min(simulator.g(**medians))))
        self.crashes = 0
        self.problem = Problem(simulator.name, self._margins, simulator.inputs, math.nan)

    def _margins(self, x: torch.Tensor) -> torch.Tensor:
        return torch.tensor([self._run(row) for row in x.tolist()], dtype=x.dtype)

    def _run(self, row: list[float]) -> float:
        point = dict(zip(self._simulator.inputs.names, row, strict=True))
        try:
            value = float(np.min(self._simulator.g(**point)))
        except Exception:  # Each solver raises a type of its own.
            value = math.nan
        if math.isfinite(value):
            return value
        self.crashes += 1
        return self.crash_value


def measure(problem: str, setting: str, seed: int, time_limit: int, python: str | None) -> Record:
    peer, model = SETTINGS[setting], OneMargin(simulators.get(problem))
    outcome = run_peer(
        peer,
        peer.python(python),
        model.problem,
        setting,
        seed,
        time_limit=time_limit,
        enough=lambda outcome: outcome["calls"] >= MAX_CALLS,
        # Pystra's own limit would end a run before the budget.
        max_iterations=MAX_CALLS,
    )
    # `run_peer` gives one status to a run that the budget ends and to one that the clock ends.
    if outcome["status"] == "timed_out" and outcome["calls"] >= MAX_CALLS:
        outcome["status"] = "max_calls"
    return outcome | {"crashes": model.crashes, "time_limit": time_limit}


def main() -> None:
    parser = base_parser(__doc__)
    add_problems(parser)
    parser.add_argument("--runs", type=positive, default=1, help="seeds a problem and peer")
    parser.add_argument("--time-limit", type=positive, default=45, help="CPU seconds for a run")
    parser.add_argument("--python", help="Python 3.12, to make the peers' environments from")
    args = parser.parse_args()
    runs = [
        {"problem": name, "setting": setting, "seed": seed}
        for seed in range(args.runs)
        for name in expand(args.problems)
        for setting in COMPARED
    ]
    job = partial(measure, time_limit=args.time_limit, python=args.python)
    complete(STORE, args.results, runs, job)


if __name__ == "__main__":
    main()
