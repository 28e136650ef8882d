"""What could explain the differences from the paper's Table 1: one change at a time.

Seeds are those of `paper_table`, so each run has a twin there.
"""

import math
from dataclasses import dataclass

import torchrel as tr
from benchmarks import rastrigin
from benchmarks.harness import base_parser, complete, positive
from benchmarks.store import Record, Store
from torchrel.models.surrogates import Fitted, Memory, Samples

STORE = Store("paper_variants", key=("variant", "seed", "device"))


@dataclass(frozen=True)
class ShortKriging(tr.FixedKriging):
    """A likelihood search that stops 15 % short of the best length scales."""

    def _fit(self, samples: Samples, memory: Memory) -> tuple[Fitted, Memory]:
        memory = super()._fit(samples, memory)[1]
        shorter = [value + math.log(0.85) for value in memory["theta"]]
        return self._recall(samples, {"theta": shorter}), memory


SHORT = ShortKriging(**vars(tr.paper_method().surrogate))
# The criterion, what is changed in its method, and that change in words.
VARIANTS = {
    "two_nodes": (
        "wco",
        {"criterion": tr.Criterion("wco", quadrature="paper2")},
        "The paper's 2-node quadrature",
    ),
    "short_wco": ("wco", {"surrogate": SHORT}, "Length scales 15 % short of the optimum"),
    "short_u": ("u", {"surrogate": SHORT}, "Length scales 15 % short of the optimum"),
    "short_h": ("h", {"surrogate": SHORT}, "Length scales 15 % short of the optimum"),
}


def measure(variant: str, seed: int, device: str) -> Record:
    criterion, changes, _ = VARIANTS[variant]
    return rastrigin.solve(criterion, seed, device, **changes)[1]


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=2, help="seeds for each variant")
    args = parser.parse_args()
    runs = [
        {"variant": variant, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for variant in VARIANTS
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
