"""`analyze(gradient="autograd")` on problems with 8 to 1,000 inputs."""

from benchmarks import harness
from benchmarks.gradients.problems import LARGE, UNSEEN
from benchmarks.gradients.studies import STORE, measure, usual_problems


def main() -> None:
    parser = harness.base_parser(__doc__)
    # The largest comes first, so that the process's peak of memory is its own on the first seed.
    names = [*sorted(LARGE, key=lambda name: name != "ridge_1000"), *usual_problems(), *UNSEEN]
    parser.add_argument("--problems", nargs="+", choices=names, default=names, metavar="NAME")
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
