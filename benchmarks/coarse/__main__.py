"""Models with a coarse model, a bad one, or earlier runs: the total cost beside that of g alone.

The three real solvers need the extra "simulators", scikit-fem, and `ccx` on PATH.
"""

from benchmarks import harness
from benchmarks.coarse.pairs import PAIRS
from benchmarks.coarse.studies import STORE, STUDIES, measure


def main() -> None:
    parser = harness.base_parser(__doc__)
    kinds = list(dict.fromkeys(kind for _, kind in STUDIES))
    parser.add_argument("--problems", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--coarse", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--runs", "--seeds", type=harness.positive, default=5)
    args = parser.parse_args()
    runs = [
        {"problem": problem, "coarse": kind, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for problem, kind in STUDIES
        if problem in args.problems and kind in args.coarse
    ]
    harness.complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
