"""The problems of the benchmark, and one run of both samplers."""

from dataclasses import replace
from functools import cache

import torchrel as tr
from benchmarks.default_method import names_in
from benchmarks.harness import stopwatch
from benchmarks.references import importance_sampling
from benchmarks.simulation import unseen
from benchmarks.simulation.subset import Subset
from benchmarks.store import Record, Store

STORE = Store("simulation", key=("problem", "seed", "device"))
TUNED = tuple(names_in("standard", "extra", "system", "solver"))
UNSEEN = (*names_in("held_out", "solver_held_out"), *unseen.NAMES)
RTOL = 0.05
# The stored Pf of these is that of g without its noise, but a sample of g includes the noise.
NOISY = ("noisy_rod", "noisy_notch")


@cache
def get(name: str) -> tr.problems.Problem:
    problem = getattr(unseen, name)() if name in unseen.NAMES else tr.problems.get(name)
    if name in NOISY:
        return replace(problem, pf=importance_sampling(problem, cov=0.002, seed=1)[0])
    return problem


def measure(peer: Subset, problem: str, seed: int, device: str) -> Record:
    case = get(problem)
    options = {"rtol": RTOL, "system": case.system, "seed": seed, "device": device}
    with stopwatch() as times:
        result = tr.simulate(case.g, case.inputs, vectorized=True, **options)
    theirs, (low, high) = peer.run(case, seed), result.interval
    return times | {
        "status": result.status,
        "error": round(result.pf / case.pf - 1, 5),
        "covers": bool(low <= case.pf <= high),
        "calls": result.n_calls,
        "peer_error": None if theirs["pf"] is None else round(theirs["pf"] / case.pf - 1, 5),
        "peer_calls": theirs["calls"],
        "peer_cpu_seconds": theirs["cpu_seconds"],
    }
