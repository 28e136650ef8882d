"""The initial design: how many runs the first estimate needs, and where they lie."""

from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchrel._base import Status
from torchrel.learning.coarse.picks import follows_coarse
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.fits import Fits
from torchrel.learning.question import TooFewRuns
from torchrel.learning.screening import Screened
from torchrel.learning.setup import Setup
from torchrel.learning.state import LearnerState
from torchrel.learning.step import TOO_CLOSE, Findings, Step, far_from
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.records.data import Evaluations

# With gradients, the design has this many runs: one fixes a plane, and the others show how g bends.
# It has one more for each input that has no derivative.
_WITH_GRADIENTS = 3
# The points of so small a design would lie symmetrically, and in a subspace. So they are the first
# few of a design of up to this size.
_LEAST_SPREAD = 12
# With a coarse model, the design of g has this many runs. Two fix the scale and the offset between
# the models, and the others show how much those leave unexplained.
_WITH_COARSE = 4
# The coarse model's own design has extra points, since they find failure modes cheaply. They cost
# at most this share of a run of g. Their number is limited too, so that its fits stay quick.
_COST_OF_EXTRA, _MOST_EXTRA = 0.4, 30


class InitialDesign:
    """The state of a study's initial design, given its `screened` runs.

    Attributes:
        rows: The runs that make up the design so far.
        remaining: How many more runs must succeed before the first estimate.
    """

    def __init__(self, setup: Setup, screened: Screened) -> None:
        self._setup, self._screened = setup, screened
        self._size = self._full_size = planned_size(setup, screened.valued)
        # With noise, so few runs could not tell it from a difference between the models.
        if screened.sources.coarse and not setup.noise:
            self._size = min(self._full_size, _WITH_COARSE)
        self.rows = screened.usable[: self._size]
        self.remaining = self._size - len(self.rows)

    def step(self, state: LearnerState) -> Step:
        """Return the step that proposes the remaining runs, and has no estimate."""
        setup, sources, size = self._setup, self._screened.sources, self._size
        answer = partial(setup.question.unanswered, TooFewRuns(setup.domain, sources, size))
        spread = size if sources.coarse else max(size, min(_usual_size(setup), _LEAST_SPREAD))
        propose = partial(self._points, spread, sources.told)
        summary = f"initial design, {self.remaining} to go"
        step = Step(Status.RUNNING, summary, propose, answer, state, self.remaining)
        return replace(step, propose_coarse=self.coarse_points, pairs=True)

    def remaining_after(self, fits: Fits) -> int:
        """How many runs a design that was shortened for a coarse model lacks, given the `fits`.

        A margin that does not follow the coarse model needs the full design after all.
        """
        is_followed = all(map(follows_coarse, fits.margins))
        return 0 if is_followed else max(self._full_size - len(self._screened.usable), 0)

    def amended(self, findings: Findings, fits: Fits) -> Findings:
        """Return the `findings`, which want only the design's other points if it lacks any."""
        if not (missing := self.remaining_after(fits)):
            return findings
        told = self._screened.runs
        rest = self._points(self._full_size, told, missing, told.u[:0])
        return replace(findings, status=Status.RUNNING, wanted=[rest])

    def coarse_points(self, n: int, pending: Tensor) -> Tensor:
        """A `Step.propose_coarse` that gives all that is left of the coarse model's own design."""
        if coarse := self._screened.sources.coarse:
            size = coarse_size(self._setup, coarse)
            if (missing := size - len(coarse.told) - len(pending)) > 0:
                return self._points(size, coarse.told, missing, pending)
        return pending[:0]

    def _points(self, size: int, told: Evaluations, n: int, pending: Tensor) -> Tensor:
        """Choose `n` points of a design of that `size`, which are neither `told` nor `pending`.

        Attempt 0 is the design itself. Later ones supply replacements for runs without a value.
        """
        setup, domain, seen = self._setup, self._setup.domain, torch.cat([told.u, pending.cpu()])
        chosen = seen[:0]
        for attempt in count():
            points = setup.question.initial_design(setup.parts.pool, domain, size, attempt)
            # The required distance shrinks with each attempt, since a single input leaves little
            # room and a small pool runs out of points. In the end even repeats are accepted.
            distance = TOO_CLOSE / (1 + attempt) ** 2 if attempt < 100 else -1.0
            actual = domain.as_told(points)
            fresh = far_from(actual, seen, distance)
            if not domain.is_unrestricted:  # Bounds and discrete states can map two points to one.
                fresh &= ~(torch.cdist(actual, actual) <= distance).tril(-1).any(1)
            chosen, seen = torch.cat([chosen, points[fresh]]), torch.cat([seen, actual[fresh]])
            if len(chosen) >= n:
                break
        return domain.project(chosen[:n])


def planned_size(setup: Setup, valued: Evaluations | None = None) -> int:
    """How many runs the design of g has, without a coarse model.

    With gradients, that depends on which derivatives the runs with values, `valued`, have given.
    It stays the same once there are that many.
    """
    usual = _usual_size(setup)
    if not valued or valued.gradients is None:
        if not setup.options.gradient:
            return usual
        return min(max(_WITH_GRADIENTS, len(valued or ()) + 1), usual)
    # Entry i of each tensor below is for a design of the first i + 1 runs.
    values, margins = valued.gradients.values[:usual], len(valued.margins)
    sizes = torch.arange(1, len(values) + 1, device=values.device)
    # A run on a plateau has a gradient of zero, which says nothing of the way to failure.
    informative = (values.nan_to_num(0) != 0).flatten(1).any(1).cumsum(0)
    unknown = (~values.isnan()).cumsum(0) == 0
    lacking = unknown.all(1).sum(1)  # The number of inputs without a derivative.
    if margins <= MOST_SEPARATE:  # Each has its own surrogate, so the least known margin decides.
        lacking = unknown.sum(2).amax(1).clamp(min=values.shape[2] * (values.shape[1] < margins))
    needed = (_WITH_GRADIENTS + lacking).maximum(sizes + _WITH_GRADIENTS - 1 - informative)
    enough = (sizes >= needed).nonzero()[:, 0]
    return min(int(enough[0]) + 1 if len(enough) else int(needed[-1]), usual)


def coarse_size(setup: Setup, coarse: CoarseRuns) -> int:
    """How many runs the coarse model's own design has. It has none if the model cannot be run."""
    if not (coarse.can_run and coarse.cost):
        return 0
    extra = min(int(_COST_OF_EXTRA / coarse.cost), _MOST_EXTRA)
    return _at_most_all_states(setup, planned_size(setup) + extra)


def _usual_size(setup: Setup) -> int:
    """The size of the design without gradients and without a coarse model."""
    dim, parts = setup.domain.draws.dim, setup.parts
    size = _at_most_all_states(setup, parts.pool.design_size(dim))
    return max(size, parts.surrogate.least_points(dim))


def _at_most_all_states(setup: Setup, size: int) -> int:
    return size if setup.states is None else min(size, len(setup.states.probabilities))
