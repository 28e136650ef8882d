"""One study of a pair: with its coarse model, with a bad one, with earlier runs, or with none."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.coarse.pairs import COST, FORMULAS, PAIRS, SIMULATORS, UNSEEN, Pair
from benchmarks.store import Record, Store
from torchrel import problems

STORE = Store("coarse", key=("problem", "coarse", "seed", "device"))
ALONE, OWN, EARLIER = "none", "own", "earlier runs"
MAX_CALLS = 200
TUNED_ON, NOT_TUNED_ON = (
    [make.__name__ for make in group] for group in ((*SIMULATORS, *FORMULAS), UNSEEN)
)


def _unrelated(pair: Pair) -> Callable[[Tensor], Tensor]:
    def wave(x: Tensor) -> Tensor:
        u = pair.inputs.to_normal(x)
        return 0.5 + torch.sin(1.3 * u[:, 0] - 0.4) * torch.cos(0.9 * u[:, -1])

    return wave


def _without_a_mode(pair: Pair) -> Callable[[Tensor], Tensor]:
    if pair is not PAIRS["four_branch_6"]():
        return pair.coarse
    return lambda u: problems.get("four_branch_6_system").g(u)[:, ::2].amin(1)


BAD: dict[str, Callable[[Pair], Callable[[Tensor], Tensor]]] = {
    "constant": lambda _: lambda x: torch.ones_like(x[:, 0]),
    "unrelated": _unrelated,
    "reversed": lambda pair: lambda x: -pair.g(x),
    "without a mode": _without_a_mode,
}
# The default method's own benchmark has the studies of its problems without a coarse model.
STUDIES = [
    *((name, OWN) for name in ("multimodal", *TUNED_ON, *NOT_TUNED_ON)),
    *((name, ALONE) for name in PAIRS if name not in problems.names() + problems.names("solver")),
    *(("multimodal", kind) for kind in list(BAD)[:3]),
    *(("four_branch_6", kind) for kind in BAD),
    *((name, "without a mode") for name in ("hidden_mode", "hidden_10")),
    *((name, EARLIER) for name in ("multimodal", "four_branch_6")),
]


def _option(pair: Pair, kind: str, options: dict[str, Any]) -> Any:
    if kind == EARLIER:  # The coarse model stands for an earlier revision, with a study of its own.
        return tr.analyze(pair.coarse, pair.inputs, **options | {"seed": options["seed"] + 100})
    if kind == OWN:
        return tr.Coarse(pair.coarse, cost=pair.cost)
    return None if kind == ALONE else tr.Coarse(BAD[kind](pair), cost=COST)


def measure(problem: str, coarse: str, seed: int, device: str) -> Record:
    pair = PAIRS[problem]()
    options = {"max_calls": MAX_CALLS, "seed": seed, "device": device, **pair.options}
    option = _option(pair, coarse, options)
    with harness.stopwatch() as times:
        result = tr.analyze(pair.g, pair.inputs, coarse=option, progress=False, **options)
    low, high = result.interval
    return times | {
        "status": result.status,
        "calls": result.n_calls,
        "coarse_calls": result.n_coarse_calls,
        "cost": result.n_calls + getattr(option, "cost", 0) * result.n_coarse_calls,
        "error": result.pf / pair.pf - 1,
        "covers": low <= pair.pf <= high,
        "steps_cover": [step.interval[0] <= pair.pf <= step.interval[1] for step in result.history],
        "surrogate": result.surrogate,
    }
