"""One step of a study, from the runs so far to a status, the next points and an answer.

A step has five stages:

1. `screen` decides which runs count.
2. `InitialDesign` ends the step there, if they are too few for a surrogate.
3. `Fitting` fits the surrogates.
4. The question estimates its failure probabilities from those, and judges them.
5. `Recheck` and `check_gradients` add the runs that test given data and gradients.
"""

from collections import defaultdict
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import msgspec
import torch
from msgspec import structs

from torchrel.inputs import Bounds
from torchrel.learning.cases import Knowledge
from torchrel.learning.checks.gradients import check_gradients
from torchrel.learning.checks.repeats import Recheck
from torchrel.learning.coarse.picks import coarse_points
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.design import InitialDesign, planned_size
from torchrel.learning.fitting.stages import Fitting
from torchrel.learning.question import Question
from torchrel.learning.screening import screen
from torchrel.learning.setup import Setup
from torchrel.learning.state import Iteration, LearnerState
from torchrel.learning.step import Findings, Step, next_points
from torchrel.models.adapters.updates import PoolCache
from torchrel.records.data import Evaluations
from torchrel.records.retold import Repeats


class Learner:
    """The numerics of a study. It keeps no state of its own, and its caches only save time.

    Its arguments are those of `Setup`.

    Attributes:
        design_size: How many runs must succeed before the first estimate, as planned before any.
    """

    def __init__(self, question: Question[Any], options: Any, bounds: Bounds | None) -> None:
        self._setup = Setup(question, options, bounds)
        self._caches: dict[int, PoolCache] = defaultdict(PoolCache)
        self.design_size = planned_size(self._setup)

    @torch.no_grad()
    def assess(
        self, told: Evaluations, repeats: Repeats, state: LearnerState, coarse: CoarseRuns | None
    ) -> Step:
        """Fit the surrogates to the runs, and ask the question what they imply.

        Args:
            told: All runs so far, on the host. Those that `state` has seen must come first.
            repeats: Which of them correct or check another.
            state: What the last step handed on.
            coarse: The runs of a coarse model, if the study has one.

        Returns:
            The step, which has the status, proposes points and builds the answer.
        """
        setup, question = self._setup, self._setup.question
        screened, state = screen(setup, told, repeats, state, coarse)
        design = InitialDesign(setup, screened)
        if design.remaining:
            return design.step(state)

        runs = question.margins(screened.runs, design.rows)
        before = state.question and msgspec.convert(state.question, question.state_type)
        fitting = Fitting(setup, screened, runs, structs.replace(state, question=before))
        known = Knowledge(
            parts=setup.parts_for(screened.valued),
            rtol=float(setup.options.rtol),
            on_error=setup.options.on_error,
            noise=setup.noise,
            data=runs.take(screened.sources.believed),
            sources=fitting.sources,
            fits=fitting.fits,
            first=design.rows,
            new=len(told) - (state.count or len(told)),
            history=state.history,
            caches=self._caches,
        )
        findings = question.findings(known, before)
        findings = replace(findings, notes=[*findings.notes, *screened.notes])

        if setup.parts.stopping.calibrates and "given" in told.origins:
            recheck = Recheck(known, findings, repeats, runs.y)
            if found := recheck.contradicted:  # The step starts again without those runs.
                state = structs.replace(state, contradicted=(*state.contradicted, *found))
                return self.assess(told, repeats, state, coarse)
            findings = recheck.amended()
        findings = check_gradients(known, findings, setup.chain)
        return _step(known, design.amended(findings, known.fits), design, fitting.state)


def _step(known: Knowledge, findings: Findings, design: InitialDesign, state: LearnerState) -> Step:
    """Turn the `findings` into a step, and add them to the `state` that the fit has left."""
    latest = [Iteration(known.step, *astuple(findings.estimate))] if findings.estimate else []
    history = (*state.history, *latest)
    state = structs.replace(state, count=known.step, question=findings.state, history=history)
    propose, answer = partial(next_points, known, findings), torch.no_grad()(findings.answer)
    step = Step(findings.status, findings.summary, propose, answer, state, notes=findings.notes)
    # A coarse model competes with g for runs once the design is complete and a surrogate uses it.
    coarse, in_design = known.sources.coarse, design.remaining_after(known.fits) > 0
    if coarse and coarse.is_followed and not in_design:
        return replace(step, propose_coarse=partial(coarse_points, known, findings), pairs=True)
    return replace(step, propose_coarse=design.coarse_points, pairs=in_design)
