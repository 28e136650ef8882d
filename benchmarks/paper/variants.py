"""What could explain the differences from the paper's Table 1: one change at a time.

Seeds are those of `benchmarks.paper.table`, so each run has a twin there.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from msgspec import structs
from torch import Tensor

import torchrel as tr
from benchmarks.harness import base_parser, complete, positive
from benchmarks.paper import rastrigin
from benchmarks.store import Record, Store
from torchrel.acquisition import pointwise
from torchrel.acquisition.pointwise import Pointwise, _inside, entropy
from torchrel.models.gp.training import TrainingData
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.selection.fixed import FixedState
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.points import ScoredPoints

STORE = Store("paper_variants", key=("variant", "seed", "device"))


@dataclass(frozen=True)
class ShortKriging(tr.FixedKriging):
    """A likelihood search that stops 15 % short of the best length scales."""

    def fit(
        self, training: TrainingData, state: FixedState | None
    ) -> tuple[FittedSurrogate, FixedState]:
        state = super().fit(training, state)[1]
        shorter = tuple(value + math.log(0.85) for value in state.theta)
        return self.rebuild(training, structs.replace(state, theta=shorter)), state


def h_as_printed(
    self: Pointwise, points: ScoredPoints, log_density: Tensor | None = None
) -> Tensor:
    """A.3, whose two densities are the same, so that they add up to one term."""
    t = points.mean / points.std
    logarithm = torch.log(math.sqrt(2 * math.pi) * points.std + 0.5)
    return (logarithm * _inside(2.0, t) - 2 * points.std * normal_pdf(2 - t)).abs()


def h_in_units(scale: float) -> AbstractContextManager[object]:
    """Only H sees the units of g, so scaling its deviation is the same as scaling g."""
    return patch.object(pointwise, "entropy", lambda u, std: entropy(u, scale * std))


class Variant(NamedTuple):
    criterion: str
    change: str
    parts: dict[str, Any] | None = None
    """What replaces parts of the paper's method."""
    patched: AbstractContextManager[object] = nullcontext()


SHORT = {"surrogate": ShortKriging(**vars(tr.paper_method().surrogate))}
TWO_NODES = {"criterion": tr.Criterion("wco", quadrature="paper2")}
VARIANTS = {
    "two_nodes": Variant("wco", "The paper's 2-node quadrature", TWO_NODES),
    **{
        f"short_{name}": Variant(name, "Length scales 15 % short of the optimum", SHORT)
        for name in ("wco", "u", "h")
    },
    "printed_h": Variant(
        "h", "A.3 as printed", patched=patch.object(Pointwise, "__call__", h_as_printed)
    ),
    "large_h": Variant("h", "g ten times as large", patched=h_in_units(10)),
    "small_h": Variant("h", "g a tenth as large", patched=h_in_units(0.1)),
    "correlated_h": Variant("h", "A stop with correlation", {"stopping": tr.VariationStop()}),
}


def measure(variant: str, seed: int, device: str) -> Record:
    criterion, _, parts, patched = VARIANTS[variant]
    with patched:
        return rastrigin.solve(criterion, seed, device, **parts or {})[1]


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=10, help="seeds for each variant")
    args = parser.parse_args()
    runs = [
        {"variant": variant, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for variant in VARIANTS
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
