"""Ten formulas and a rod, each uncut and cut in four ways: what the cuts cost in calls."""

from benchmarks import harness
from benchmarks.censored.studies import CUTS, FORMULAS, ROD, STORE, UNCUT, measure


def main() -> None:
    parser = harness.base_parser(__doc__)
    names, cuts = (ROD.name, *FORMULAS), (UNCUT, *CUTS)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--cuts", nargs="+", choices=cuts, default=cuts)
    parser.add_argument("--runs", "--seeds", type=harness.positive, default=5)
    args = parser.parse_args()
    runs = [
        {"problem": problem, "cut": cut, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for problem in args.problems
        for cut in args.cuts
    ]
    harness.complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
