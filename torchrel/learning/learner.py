"""One step of the loop: evaluations → fit → the question's findings."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import msgspec
import torch
from msgspec import structs
from torch import Tensor

from torchrel._base import Kind, Note, Observations, Status, Subsystem, warn
from torchrel.inputs import Bounds, joint_of
from torchrel.inputs.derived.chain import ChainRule
from torchrel.inputs.derived.features import spaces_of
from torchrel.learning.cases import Knowledge
from torchrel.learning.coarse.agreement import agreements
from torchrel.learning.coarse.picks import coarse_points, follows_coarse
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.coarse.surrogates import CoarseFits, fit_coarse
from torchrel.learning.crashes import PredictedMargin, collapse_bounds, crash_region
from torchrel.learning.earlier import Recheck, distrusted, informative
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.estimands.fitting import check_updating, fit_evidence
from torchrel.learning.estimands.given import Given
from torchrel.learning.exact import finite_states
from torchrel.learning.fits import Fits, fit_subsystems
from torchrel.learning.gradients import (
    GradientCheck,
    design_size,
    gradient_obstacle,
    on_absence,
    with_gradients,
)
from torchrel.learning.method import Method, Parts
from torchrel.learning.question import Question, TooFewRuns
from torchrel.learning.scatter import JointScatter
from torchrel.learning.sources import Sources, row_words
from torchrel.learning.state import Iteration, LearnerState
from torchrel.learning.step import Step, design_points, next_points
from torchrel.learning.subsystems import divide, divide_by_group
from torchrel.models.adapters.updates import PoolCache
from torchrel.models.gp import TrainingData
from torchrel.models.interface.surrogates import Surrogate
from torchrel.moments.systems import System, undecided
from torchrel.pools import Domain, Draws, Strata
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.records.retold import Repeats

# A g whose bounds have never shown whether a run failed is refused after this many runs.
_MOST_UNDECIDED = 5
# With a coarse model, the initial design of g has this many runs. Two fix the scale and the offset
# between the models, and the others show how much those leave unexplained.
_DESIGN_WITH_COARSE = 4
# The few runs of a design with gradients are the first of a design of this size.
_LEAST_SPREAD = 12


class Learner:
    """The numerics of a study. It keeps no state of its own, and its caches only save time.

    Args:
        question: What the study is to find out.
        options: The study's checked options, as attributes. `study/options.py` defines them.
        bounds: The limits within which g may be called, if there are any.
    """

    def __init__(self, question: Question[Any], options: Any, bounds: Bounds | None) -> None:
        method, inputs, noise = options.method or Method(), question.inputs, options.noise
        draws = Draws(options.seed, inputs.dim, options.device, Strata.of(inputs))
        if isinstance(method.surrogate, Surrogate):
            method.surrogate.check(inputs.dim, len(inputs.periodic))
        draws.check_fits(method.pool.size or 0)
        self._question, self._options = question, options
        self._domain, self._parts = Domain(inputs, draws, bounds), Parts.of(method, options.device)
        if question.rarest and not self._parts.resolves(question.rarest):
            raise ValueError(
                f"A pool of {method.pool.size:,} equal weights cannot resolve a probability of "
                f"{question.rarest:.2g}, which this question needs. Use the default pool, "
                "or ask for larger probabilities (in a sweep, raise min_pf)."
            )
        self._noise = noise if isinstance(noise, str) else float(noise or 0) or None
        self._is_aleatory = self._noise == "aleatory"
        if self._is_aleatory and not self._parts.stopping.calibrates:
            warn(
                f"{type(method.stopping).__name__} waits for an accuracy that a g with scatter may "
                "never allow, so expect the study to use all of max_calls. To stop at rtol, pass a "
                "Method with stopping=IntervalStop()."
            )
        self._states = finite_states(self._domain, self._noise is not None)
        self._given: Given = options.given
        if self._given:
            check_updating(question, self._parts, self._noise)
        self._spaces, self._chain = spaces_of(inputs), ChainRule(inputs)
        self._gradient_obstacle = gradient_obstacle(method, self._noise)
        if options.gradient and self._gradient_obstacle:
            raise ValueError(self._gradient_obstacle)
        self._caches: dict[int, PoolCache] = defaultdict(PoolCache)

    @property
    def design_size(self) -> int:
        """How many runs must succeed before the first estimate, as far as is known before any."""
        return design_size(None, self._usual_design_size, bool(self._options.gradient))

    @property
    def _usual_design_size(self) -> int:
        """That number for runs without gradients."""
        dim = self._domain.draws.dim
        size = self._parts.pool.design_size(dim)
        if self._states is not None:
            size = min(size, len(self._states.probabilities))
        return max(size, self._parts.surrogate.least_points(dim))

    @torch.no_grad()
    def assess(
        self,
        told: Evaluations,
        repeats: Repeats,
        state: LearnerState,
        coarse: CoarseRuns | None = None,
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
        question, on_error = self._question, self._options.on_error
        option, remarks = self._options.gradient, []
        if told.gradients and (option is False or self._gradient_obstacle):
            remarks = [Note(f"The gradients are not used. {self._gradient_obstacle}")] * (
                option is None
            )
            told = replace(told, gradients=None)
        returned, told = told, self._given.without_evidence(told)
        coarse = None if self._given else coarse
        given, reasons = told, self._undecided(told, repeats)
        told = told.without_values(reasons)
        checked = [old for old, new in repeats.checks.items() if told.errors[new] is None]
        contradicted = tuple(sorted({*checked} & {*state.contradicted}))
        set_aside = tuple(sorted({*repeats.corrected, *distrusted(told, repeats, contradicted)}))
        if set_aside != state.set_aside:
            # The fits, their past errors and the stop's checks all rested on other runs.
            state = LearnerState(history=state.history)
        # A round of coarse runs replaces the last estimate, which had as many calls.
        history = tuple(each for each in state.history if each.n_calls != len(told))
        state = structs.replace(
            state, set_aside=set_aside, contradicted=contradicted, history=history
        )
        sources = Sources(
            given,
            set_aside,
            repeats.corrected,
            contradicted,
            checked,
            undecided=list(reasons),
            coarse=coarse,
            given=self._given,
            returned=returned if self._given else None,
        )
        believed = sorted(set(range(len(told))) - set(set_aside))
        # Without noise, a point that was run twice is fitted once.
        twins = {max(row, repeats.checks[row]) for row in {*checked} - {*set_aside}}
        distinct = [row for row in believed if self._noise or row not in twins]
        usable = [row for row in distinct if told.errors[row] is None]
        valued = told.take(usable)
        needed = whole = design_size(valued, self._usual_design_size, bool(option))
        remarks += on_absence(valued, option)
        if coarse and not self._noise:  # So few runs could not tell noise from a difference.
            needed = min(needed, _DESIGN_WITH_COARSE)
        if (missing := needed - len(usable)) > 0:
            # The points of a very small design would lie symmetrically, and in a subspace.
            size = needed if coarse else max(needed, min(self._usual_design_size, _LEAST_SPREAD))
            propose = self._design(size, told)
            answer = partial(question.unanswered, TooFewRuns(self._domain, sources, needed))
            summary = f"initial design, {missing} to go"
            step = Step(Status.RUNNING, summary, propose, answer, state, missing, pairs=True)
            return self._with_coarse_design(step, coarse)

        first = usable[:needed]
        runs = question.margins(told, first)
        subsystems, system = self._divided(told.margins)
        # Of very many new runs only a well-spread subset is fitted, which is densest near failure.
        relative = runs.y / runs.y.abs().nanmean(0).clamp(min=1e-300)
        values = torch.stack([subsystem.values(relative) for subsystem in subsystems], 1)
        new = [row for row in distinct if row >= (state.count or 0)]
        nearness = values[new].nan_to_num(0).clamp(min=0)
        placed = self._domain.circles.embedded(told.u[new])
        chosen = informative(placed, nearness.amin(1), for_scatter=self._is_aleatory)
        rows = (*state.fitted, *(new[k] for k in chosen))
        before = state.question and msgspec.convert(state.question, question.state_type)
        state = structs.replace(state, fitted=rows)
        of_coarse, state = self._fit_coarse(coarse, state)
        fits, sources, fitted = self._fit(
            runs, sources, system, subsystems, before, state, of_coarse
        )
        if self._given:
            fits, fitted = self._with_evidence(fits, returned, sources.fitted, fitted)
        followed = list(map(follows_coarse, fits.margins))
        if coarse and of_coarse:
            alike = tuple(agreements(told.take(believed), coarse.told, of_coarse))
            sources = replace(
                sources, coarse=replace(coarse, agreements=alike, is_followed=any(followed))
            )

        known = Knowledge(
            parts=with_gradients(self._parts, self._domain) if valued.gradients else self._parts,
            rtol=float(self._options.rtol),
            on_error=on_error,
            noise=self._noise,
            data=runs.take(believed),
            sources=sources,
            fits=fits,
            first=first,
            new=len(told) - (state.count or len(told)),
            history=state.history,
            caches=self._caches,
        )
        findings = question.findings(known, before)
        if self._parts.stopping.calibrates and "given" in told.origins:
            recheck = Recheck(known, findings, repeats, runs.y)
            if found := recheck.contradicted:
                restart = structs.replace(state, contradicted=(*contradicted, *found))
                return self.assess(returned, repeats, restart, coarse)
            findings = recheck.amended()
        for each in (known.data, *(seen.runs.take(believed) for seen in fits.estimand.evidence)):
            if each.gradients is not None:
                findings = GradientCheck(replace(known, data=each), self._chain).amended(findings)
        findings = replace(findings, notes=[*findings.notes, *remarks])
        # A margin that the coarse model does not explain needs the whole initial design after all.
        if (missing := 0 if all(followed) else whole - len(usable)) > 0:
            rest = self._design(whole, told)(missing, told.u[:0])
            findings = replace(findings, status=Status.RUNNING, wanted=[rest])
        latest = [Iteration(len(told), *astuple(findings.estimate))] if findings.estimate else []
        state = structs.replace(
            fitted,
            count=len(told),
            question=findings.state,
            history=(*state.history, *latest),
        )
        propose = partial(next_points, known, findings)
        build = torch.no_grad()(findings.answer)
        step = Step(findings.status, findings.summary, propose, build, state, notes=findings.notes)
        if coarse and coarse.can_run and coarse.cost and any(followed) and missing <= 0:
            picks = partial(coarse_points, known, findings, coarse.told, coarse.cost)
            step = replace(step, propose_coarse=picks)
        return self._with_coarse_design(replace(step, pairs=any(followed) or missing > 0), coarse)

    def _design(self, size: int, told: Evaluations) -> Callable[[int, Tensor], Tensor]:
        """A `Step.propose` for an initial design of that `size`, without the points of `told`."""
        design = partial(self._question.initial_design, self._parts.pool, self._domain, size)
        return partial(design_points, self._domain, design, told.u)

    def _coarse_design_size(self, coarse: CoarseRuns) -> int:
        size = coarse.design_size(self.design_size)
        return size if self._states is None else min(size, len(self._states.probabilities))

    def _with_coarse_design(self, step: Step, coarse: CoarseRuns | None) -> Step:
        """`step`, proposing the rest of the coarse model's initial design if there is any."""
        if coarse is None or len(coarse.told) >= (size := self._coarse_design_size(coarse)):
            return step

        def rest(_: int, pending: Tensor) -> Tensor:
            missing = max(size - len(coarse.told) - len(pending), 0)
            return self._design(size, coarse.told)(missing, pending)

        return replace(step, propose_coarse=rest)

    def _fit_coarse(
        self, coarse: CoarseRuns | None, state: LearnerState
    ) -> tuple[CoarseFits | None, LearnerState]:
        """Fit the coarse model's surrogates, once it has enough runs."""
        valued = coarse.told.succeeded.nonzero()[:, 0].tolist() if coarse else []
        if coarse and (
            len(coarse.told) < self._coarse_design_size(coarse)
            or len(valued) < self._parts.surrogate.least_points(self._domain.draws.dim)
        ):
            coarse = None
        # When they come or go, as they can at a resume, the forms of g are sought anew.
        if (coarse is None) != (state.coarse is None):
            state = structs.replace(
                state, margins=(), with_collapses=(), without_collapses=(), coarse=None
            )
        if coarse is None:
            return None, state
        runs = coarse.told
        margins = self._question.margins(runs, valued[: self.design_size]).y
        training = partial(self._training, levels=None)
        fits, found = fit_coarse(self._parts.surrogate, runs, margins, training, state.coarse)
        return fits, structs.replace(state, coarse=found)

    def _divided(self, margins: Margins) -> tuple[list[Subsystem], System]:
        together = self._parts.surrogate.shares_kernels
        if len(groups := self._question.groups(margins)) > 1:
            return divide_by_group(margins, groups, together)
        return divide(margins, margins.cut_sets(self._options.system), together)

    def _undecided(self, told: Evaluations, repeats: Repeats) -> dict[int, str]:
        """Find the runs whose bounds leave open whether they failed, and say so for each.

        They count as runs without a value. A surrogate could only extrapolate to a limit state that
        such runs hide, and no run would ever contradict it.
        """
        if not told.bounded.any() or self._question.levels(None):
            return {}
        subsystems, system = self._divided(told.margins)
        is_open = told.bounded & undecided(system, subsystems, told.observations())
        rows = [row for row in is_open.nonzero()[:, 0].tolist() if row not in repeats.corrected]
        counted, never = self._options.on_error == "failure", is_open.sum() == told.succeeded.sum()
        if rows and (counted or (never and len(rows) >= _MOST_UNDECIDED)):
            cure = "on_error='failure' cannot count such a run, so pass on_error='skip'."
            raise ValueError(
                f"The bounds in {row_words(rows)} (counted from 0) leave open whether g fails "
                "there. Failure is g <= 0, so AtLeast needs 0 or more, and AtMost 0 or less. "
                f"{cure if counted else 'Let those runs go on for longer.'} All runs are kept."
            )
        return dict.fromkeys(rows, "its bound leaves open whether it fails")

    def _fit(
        self,
        runs: Evaluations,
        sources: Sources,
        system: System,
        subsystems: list[Subsystem],
        before: Any,
        state: LearnerState,
        coarse: CoarseFits | None,
    ) -> tuple[Fits, Sources, LearnerState]:
        """Fit the surrogates to the rows `state.fitted`, given the question's state from `before`.

        Returns:
            The surrogates, `sources` with what became of each run, and `state` with the fits'.
        """
        question, on_error, rows = self._question, self._options.on_error, state.fitted
        regressors = [coarse.regressors(runs.margins, s) if coarse else () for s in subsystems]
        levels = question.levels(before)
        fit = partial(fit_subsystems, self._parts, subsystems, regressors)
        valued = order = [row for row in rows if runs.errors[row] is None]
        crashed, collapses = [row for row in rows if runs.errors[row] is not None], []
        training = self._training(runs.take(valued).observations(self._noise), levels)
        margins, plateaus = fit(training, state.without_collapses or state.margins)

        takes_bounds = self._parts.surrogate.takes_bounds and question.combines(runs.margins)
        bounds = None
        if crashed and on_error == "failure" and takes_bounds and not state.crashes_early:
            unknown = runs.take(crashed).observations(self._noise)
            bounds = collapse_bounds(
                system, subsystems, margins, unknown, training.u, self._domain.circles
            )
            if bounds is None:
                state = structs.replace(
                    state, crashes_early=True, with_collapses=(), without_collapses=()
                )
        if bounds is not None:
            taken = bounds.are(Kind.AT_MOST).any(1).tolist()
            collapses = [row for row, is_bound in zip(crashed, taken, strict=True) if is_bound]
            # A surrogate's state refers to its runs by position. So runs only join at the end, and
            # a crash that is no longer taken as a bound stays as a missing observation.
            if collapses or state.with_collapses:
                order = list(dict.fromkeys([*state.with_collapses, *valued, *collapses]))
                judges = tuple(margin.state for margin in margins)
                state = structs.replace(
                    state, with_collapses=tuple(order), without_collapses=judges
                )
                place = {row: k for k, row in enumerate([*valued, *crashed])}
                joined = training.observed.joined(bounds)[[place[row] for row in order]]
                margins, plateaus = fit(self._training(joined, levels), state.margins)

        some = runs.take(rows)
        missing = some.succeeded.new_tensor([row in collapses for row in rows])
        labels = Observations.of_signs(some.u, some.succeeded, missing)
        predicted = partial(PredictedMargin.of, system, margins, some.u)
        region, of_region = crash_region(
            labels, on_error, state.crashes, question.set_columns, self._spaces, predicted
        )
        outliers = [order[k] for margin in margins for k in margin.odd_rows]
        fits = Fits(self._domain, system, subsystems, margins, region, plateaus)
        if any(scatters := [margin.fitted.scatter for margin in margins]) or self._is_aleatory:
            fits = replace(fits, scatter=JointScatter(subsystems, scatters))
        return (
            fits.reading(with_scatter=self._is_aleatory),
            replace(sources, fitted=valued, order=order, outliers=outliers, collapses=collapses),
            structs.replace(state, margins=tuple(m.state for m in margins), crashes=of_region),
        )

    def _with_evidence(
        self, fits: Fits, returned: Evaluations, rows: Sequence[int], state: LearnerState
    ) -> tuple[Fits, LearnerState]:
        """Add the surrogates of the outputs that were seen, fitted to those `rows` of the runs."""

        def training(runs: Evaluations, levels: tuple[float, float] | None) -> TrainingData:
            # A size of the noise is in the units of the margins, so that of others is estimated.
            return self._training(runs.take(rows).observations(), levels)

        evidence = fit_evidence(
            self._parts, self._domain, self._given, returned, training, state.evidence
        )
        states = tuple(each.fits.margins[0].state for each in evidence)
        return replace(fits, estimand=Estimand(evidence)), structs.replace(state, evidence=states)

    def _training(self, observed: Observations, levels: tuple[float, float] | None) -> TrainingData:
        joint = joint_of(self._domain.inputs)
        return TrainingData(
            observed,
            noise_declared=self._noise is not None,
            spaces=self._spaces,
            angles=tuple(map(joint.random_names.index, joint.periods)),
            discrete=tuple(states.column for states in joint.discrete),
            fields=tuple(tuple(map(joint.random_names.index, own)) for own in joint.terms.values()),
            levels=levels,
            chain=self._chain,
        )
