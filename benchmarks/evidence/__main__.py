"""Structures with evidence, and lifetimes: their errors, their intervals and their calls."""

from benchmarks import harness
from benchmarks.evidence.problems import STRUCTURES
from benchmarks.evidence.studies import STORE, measure


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=STRUCTURES, default=list(STRUCTURES))
    parser.add_argument("--runs", "--seeds", type=harness.positive, default=5)
    args = parser.parse_args()
    runs = [
        {"problem": problem, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for problem in args.problems
    ]
    harness.complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
