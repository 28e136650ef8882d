"""A surrogate that picks its own form by the evidence of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrel._base import Kind, State
from torchrel.models.gp import UNWRAPPED, TrainingData, pairwise_slopes
from torchrel.models.gp.parts import Slot
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.models.parts.jump import Jump
from torchrel.models.parts.modules import ModuleKernel, check_copy
from torchrel.models.regions.classifier import ClassifierState, fit_classifier, rebuild_classifier
from torchrel.models.selection.candidates import Candidate
from torchrel.models.selection.search import FormSearch, SearchState

# g is taken to jump at the limit state if this many points have a slope across it that is this
# many times the steepest slopes on either side. One or two such points can occur by chance.
_JUMP_POINTS, _JUMP_RATIO = 4, 4.0
# The slopes on either side are known only from this many runs on, the smallest usual design.
_RUNS_FOR_JUMP = 10
# Extra runs are spent on a small piece or branch of g only if the form that has it beats those
# without a kink or jump by this many nats. A narrower lead often vanishes with the next runs.
_DECISIVE = 10.0


class AutoState(State, frozen=True):
    search: SearchState | None
    signs: ClassifierState | None
    """Set while a classifier of the sign of g is the surrogate."""


@dataclass(frozen=True)
class AutoKriging(Surrogate[AutoState]):
    """Kriging that chooses, at each refit, the form with the most evidence.

    The choices are the kernel and its length scales, an additive part, slanted directions, normal
    or physical space, a warp of g that keeps its sign, noise, and a trend that is a plane, a
    polynomial, the least of several planes, or has a jump. A g that gives only pass or fail gets a
    classifier.

    Args:
        kernels: GPyTorch kernels that compete with the built-in ones. They read standard normal
            points, or physical values scaled to order one, with one more column for each periodic
            input. Copies of them are fitted.
    """

    kernels: Sequence[Kernel] = ()

    def __post_init__(self) -> None:
        listed = isinstance(self.kernels, list | tuple)
        if not listed or not all(isinstance(kernel, Kernel) for kernel in self.kernels):
            raise TypeError(
                f"kernels must be a list of GPyTorch kernels, like [RQKernel()]: {self.kernels!r}."
            )
        object.__setattr__(self, "kernels", tuple(self.kernels))

    @cached_property
    def _rivals(self) -> tuple[ModuleKernel, ...]:
        return tuple(ModuleKernel.of(kernel, index) for index, kernel in enumerate(self.kernels))

    def check(self, dim: int, angles: int = 0) -> None:
        for index, kernel in enumerate(self.kernels):
            check_copy(f"kernels[{index}]", kernel, dim + angles)

    def least_points(self, dim: int) -> int:
        return 4

    def fit(
        self, training: TrainingData, state: AutoState | None
    ) -> tuple[FittedSurrogate, AutoState]:
        state = state or AutoState(None, None)
        training = replace(training, rival_kernels=self._rivals)
        needs_values = training.shared or training.levels is not None
        if not needs_values and _only_signs(training):
            return _classified(training, state)
        # Inference mode takes a fifth off the cost of small operations. Its tensors cannot be
        # differentiated, so the search gets its own copy of the caches in `training`, and the
        # chosen form is solved once more outside of it.
        with torch.inference_mode():
            search = FormSearch(replace(training), state.search)
            best = search.run()
        state = AutoState(search.state(best), state.signs)
        explained = needs_values or best.form.noisy or _has_jump(best)
        z = training.points[UNWRAPPED if best.form.space == UNWRAPPED else "normal"]
        # With a coarse model, the first runs are too few to show how steep g is on either side.
        is_early = bool(training.coarse) and len(z) < _RUNS_FOR_JUMP
        if not (explained or is_early) and _jumps(z, best.solution.completed):
            return _classified(training, state)
        best = best.rebuilt(training)
        fitted = best.surrogate()
        if best.form.divides and search.lead_over_undivided() > _DECISIVE:
            fitted = best.with_sparsest(fitted)
        return fitted, AutoState(state.search, None)

    def rebuild(self, training: TrainingData, state: AutoState) -> FittedSurrogate:
        if state.signs is not None:
            return rebuild_classifier(training.u, state.signs, training.spaces)
        assert state.search is not None
        training = replace(training, rival_kernels=self._rivals)
        return state.search.best.candidate(training).surrogate()


def _has_jump(found: Candidate) -> bool:
    return isinstance(found.form[Slot.EXTRA], Jump)


def _classified(training: TrainingData, state: AutoState) -> tuple[FittedSurrogate, AutoState]:
    fitted, signs = fit_classifier(training.observed.signs(), state.signs, spaces=training.spaces)
    return fitted, AutoState(state.search, signs)


def _only_signs(training: TrainingData) -> bool:
    """Whether both signs occur, but no distance to failure: there is no value, or two levels."""
    if len(training.values) and len(training.y.unique()) > 2:
        return False
    signs = training.observed.signs()
    return bool(signs.are(Kind.ABOVE).any() and signs.are(Kind.AT_MOST).any())


def _jumps(u: Tensor, y: Tensor) -> bool:
    """Whether g changes far faster across the limit state than it does on either side.

    If g is only steep there, the next point on the limit state shows that and ends the suspicion.
    """
    if len(y) < _JUMP_POINTS:
        return False
    slopes = pairwise_slopes(u, y)
    crossing = (y > 0) != (y > 0).unsqueeze(1)
    across = (slopes * crossing).amax(1).topk(_JUMP_POINTS).values[-1]
    beside = (slopes * ~crossing).amax(1).topk(3).values[-1]
    return bool(across > _JUMP_RATIO * beside)
