"""`simulate` and the subset sampling of OpenTURNS, one after the other on each problem and seed."""

from benchmarks import harness
from benchmarks.simulation.runs import STORE, TUNED, UNSEEN, measure
from benchmarks.simulation.subset import Subset


def main() -> None:
    parser, names = harness.base_parser(__doc__), (*TUNED, *UNSEEN)
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--runs", "--seeds", type=harness.positive, default=5)
    args = parser.parse_args()
    runs = [
        {"problem": problem, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for problem in args.problems
    ]
    with Subset() as peer:
        harness.complete(STORE, args.results, runs, lambda **run: measure(peer, **run))


if __name__ == "__main__":
    main()
