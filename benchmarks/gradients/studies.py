"""One study with gradients, and the problems that the benchmark has."""

import torchrel as tr
from benchmarks import harness
from benchmarks.default_method import GROUPS, TimedModel, names_in
from benchmarks.gradients.problems import LARGE, problem_of
from benchmarks.store import Record, Store

STORE = Store("gradients", key=("problem", "seed", "device"))
LEAST_INPUTS, MAX_CALLS = 8, 150
# The most calls, in the median over seeds.
CALL_TARGETS = {name: 35 if name.startswith("ridge") else 30 for name in LARGE}


def usual_problems() -> list[str]:
    """The default method's problems that have many inputs."""
    return [name for name in names_in(*GROUPS) if problem_of(name).inputs.dim >= LEAST_INPUTS]


def measure(problem: str, seed: int, device: str) -> Record:
    case = problem_of(problem)
    g, options = TimedModel(case, device), {"max_calls": MAX_CALLS, "seed": seed, "device": device}
    with harness.stopwatch() as times:
        result = tr.analyze(
            g, case.inputs, gradient="autograd", vectorized=True, system=case.system, **options
        )
    g.note_pause()
    low, high = result.interval
    return times | {
        "status": result.status,
        "calls": result.n_calls,
        "error": result.pf / case.pf - 1,
        "covers": low <= case.pf <= high,
        "surrogate": result.surrogate,
        "longest_step": round(max(seconds for _, seconds in g.pauses), 3),
        # Over the earlier runs of this process too, so an upper bound for this one.
        "process_peak_gb": harness.peak_gigabytes(),
    }
