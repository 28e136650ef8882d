"""The paper's Figures 1 to 3: wco in batches on Rastrigin, with MMSE and with MAPE.

Batches of 5 run for the first seed only, and keep their points for Figures 1 and 2.
"""

from benchmarks.harness import base_parser, complete, positive
from benchmarks.paper import rastrigin
from benchmarks.store import Record, Store

RULES = ("mmse", "mape")
SIZES = (3, 6, 9, 12, 15, 18)
DRAWN_SIZE = 5
STORE = Store("paper_batches", key=("rule", "batch_size", "seed", "device"))


def measure(rule: str, batch_size: int, seed: int, device: str) -> Record:
    result, record = rastrigin.solve("wco", seed, device, rule=rule, batch_size=batch_size)
    if batch_size == DRAWN_SIZE:
        record["points"] = [[round(value, 6) for value in point] for point in result.X.tolist()]
    return record


def main() -> None:
    sizes = (DRAWN_SIZE, *SIZES)
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=10, help="seeds for each rule and size")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--batch-sizes", nargs="+", type=int, choices=sizes, default=sizes)
    args = parser.parse_args()
    runs = [
        {"rule": rule, "batch_size": size, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for size in args.batch_sizes
        for rule in args.rules
        if size != DRAWN_SIZE or seed == 0
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
