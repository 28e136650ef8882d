"""The default method with one safeguard or one choice of form switched off at a time.

Each is tried on the problems of the quick benchmark's kind that it is meant for, which shows what
it earns, and on a few that all share, which shows what it costs.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple
from unittest.mock import patch

from benchmarks import default_method
from benchmarks.harness import base_parser, complete, positive
from benchmarks.store import Record, Store
from torchrel.models.gp.forms import Form
from torchrel.models.selection.search import FormSearch
from torchrel.stopping import audits, interval_stop, probes, untried

STORE = Store("ablation", key=("without", "problem", "seed", "device"))
NOTHING = "nothing"
SHARED = ("oscillator", "four_branch_6", "flow_rate")
# In CPU seconds: about three times what the dearest of these problems takes with nothing off.
TIME_LIMIT = 25


class Part(NamedTuple):
    problems: tuple[str, ...]
    switched_off: AbstractContextManager[object]


def never(chosen: Callable[[Form], object]) -> AbstractContextManager[object]:
    attempt = FormSearch._attempt

    def unless_chosen(search: FormSearch, form: Form, *arguments: object, **options: bool) -> None:
        if not chosen(form):
            attempt(search, form, *arguments, **options)

    return patch.object(FormSearch, "_attempt", unless_chosen)


def never_with(part: str) -> AbstractContextManager[object]:
    return never(lambda form: any(type(each).__name__ == part for each in form.parts))


def no_points(assessment, *_):
    return assessment.u[:0]


PARTS = {
    "Physical space": Part(("correlated_girder", "levee"), never(lambda f: f.space != "normal")),
    "Warps": Part(("steep", "resonance"), never_with("Warping")),
    "Matérn kernels": Part(
        ("corner", "corroded_pipe"), never(lambda f: f.kernel.family != "gaussian")
    ),
    "Additive part": Part(("rastrigin",), never_with("Additive")),
    "Slanted directions": Part(("rotated_saddle_8",), never_with("Ridged")),
    "Tied length scales": Part(("paraboloid_50_rotated",), never(lambda f: f.kernel.tied)),
    "Polynomial trend": Part(("paraboloid_50_rotated",), never_with("Polynomial")),
    "Envelope": Part(("mechanisms",), never_with("Envelope")),
    "Jump": Part(("branch_jump",), never_with("Jump")),
    "Undeclared noise": Part(("noisy_rod",), never(lambda f: f.noisy)),
    "Probes": Part(
        ("hidden_6", "hidden_10"), patch.object(interval_stop, "plan_probes", no_points)
    ),
    "Following leads": Part(
        ("hidden_6", "hidden_10"), patch.object(probes, "follow_up", no_points)
    ),
    "Audits of bands": Part(("band",), patch.object(untried, "_WIDEST_SHARE", 1.0)),
    "Other audits": Part(("corner", "tainted_well"), patch.object(audits, "_AUDITS", 0)),
    "Confirmations": Part(
        ("corner", "tainted_well"), patch.object(interval_stop, "_CONFIRMATIONS", 0)
    ),
}


def measure(without: str, problem: str, seed: int, device: str) -> Record:
    with PARTS[without].switched_off if without in PARTS else nullcontext():
        return default_method.measure(problem, 1, seed, device, TIME_LIMIT)


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=1)
    args = parser.parse_args()
    tried = {name: (*part.problems, *SHARED) for name, part in PARTS.items()}
    tried = {NOTHING: tuple(dict.fromkeys(sum(tried.values(), ())))} | tried
    runs = [
        {"without": without, "problem": problem, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for without, problems in tried.items()
        for problem in problems
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
