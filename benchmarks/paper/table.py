"""The paper's Table 1: every learning criterion on Rastrigin, one point at a time.

A seed gives every criterion the same pool and initial design. The paper has 100 runs.
"""

from benchmarks.harness import base_parser, complete, positive
from benchmarks.paper import rastrigin
from benchmarks.store import Record, Store

CRITERIA = ("eff", "u", "h", "lif", "reif", "fneif", "nco", "wco", "sur")
STORE = Store("paper_table", key=("criterion", "seed", "device"))


def measure(criterion: str, seed: int, device: str) -> Record:
    return rastrigin.solve(criterion, seed, device)[1]


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=20, help="seeds for each criterion")
    parser.add_argument("--criteria", nargs="+", choices=CRITERIA, default=CRITERIA)
    args = parser.parse_args()
    runs = [
        {"criterion": criterion, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for criterion in args.criteria
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
