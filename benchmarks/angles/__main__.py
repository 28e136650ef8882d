"""Problems with a heading, with and without `periodic=`.

python -m benchmarks.angles --runs 5
"""

import torchrel as tr
from benchmarks.angles.problems import PROBLEMS
from benchmarks.harness import base_parser, complete, positive, stopwatch
from benchmarks.store import Record, Store

STORE = Store("angles", key=("problem", "periodic", "seed", "device"))
MAX_CALLS = 250


def measure(problem: str, periodic: bool, seed: int, device: str) -> Record:
    case = PROBLEMS[problem]
    with stopwatch() as times:
        result = tr.analyze(
            case.g, case.inputs(periodic), seed=seed, device=device, max_calls=MAX_CALLS
        )
    return times | {
        "reference": case.pf(),
        "pf": result.pf,
        "interval": list(result.interval),
        "calls": result.n_calls,
        "status": result.status,
        "warned": any("does not repeat" in note for note in result.notes),
        "surrogate": result.surrogate,
    }


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=5, help="seeds of each problem")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    runs = [
        {"problem": problem, "periodic": periodic, "seed": seed, "device": options.device}
        for seed in range(options.runs)
        for problem in options.problems
        for periodic in (True, False)
    ]
    complete(STORE, options.results, runs, measure)


if __name__ == "__main__":
    main()
