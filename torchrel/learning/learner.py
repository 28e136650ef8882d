"""One step of the loop: evaluations → fit → pool → posterior → moments → verdict."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.inputs.bounds import Bounds
from torchrel.inputs.features import PhysicalFeatures
from torchrel.inputs.joint import joint_of
from torchrel.learning.crashes import crash_region
from torchrel.learning.earlier import Recheck, informative
from torchrel.learning.exact import finite_states, sum_over_states
from torchrel.learning.fits import Fits, fit_subsystems
from torchrel.learning.method import Method, Parts
from torchrel.learning.report import Reporter
from torchrel.learning.state import LearnerState
from torchrel.learning.step import DesignStep, LearningStep, Step
from torchrel.learning.subsystems import divide
from torchrel.models.devices import HOST, to_device
from torchrel.models.subsystems import Subsystem
from torchrel.models.surrogates import TrainingData
from torchrel.models.updates import PoolCache
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System, fails
from torchrel.pools.domain import Domain
from torchrel.pools.draws import Draws
from torchrel.pools.strata import Strata
from torchrel.records.data import Evaluations
from torchrel.results.result import Iteration
from torchrel.results.sources import Sources
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal
from torchrel.stopping.rule import Verdict

# Regions without values get half of the interval's width once they hold this share of rtol × Pf.
_LITTLE_UNKNOWN = 0.1


class Learner:
    """The numerics of a study. It keeps no state of its own, and its caches only save time."""

    def __init__(
        self,
        inputs: Inputs,
        *,
        method: Method | None,
        rtol: float,
        noise: float | str | None,
        system: str | Sequence[Sequence[str]] | None,
        on_error: str,
        seed: int,
        device: torch.device,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        method = Method() if method is None else method
        _check(method, rtol, noise, system)
        draws = Draws(seed, inputs.dim, device, Strata.of(inputs))
        draws.check_fits(method.pool.size or 0)
        self._domain = Domain(inputs, draws, Bounds(inputs, bounds) if bounds else None)
        self._goal = Goal(float(rtol))
        self._parts, self._system, self._on_error = Parts.of(method, device), system, on_error
        self._noise = noise if isinstance(noise, str) else float(noise or 0) or None
        self._states = finite_states(self._domain) if self._noise is None else None
        physical = PhysicalFeatures(inputs)
        self._physical = None if physical.is_identity else physical
        self._caches: dict[int, PoolCache] = defaultdict(PoolCache)

    @property
    def design_size(self) -> int:
        """How many runs must succeed before the first estimate."""
        dim = self._domain.draws.dim
        size = self._parts.pool.design_size(dim)
        if self._states is not None:
            size = min(size, len(self._states.probabilities))
        return max(size, self._parts.surrogate.least_points(dim))

    @torch.no_grad()
    def assess(self, data: Evaluations, state: LearnerState) -> Step:
        told = to_device(data, HOST)
        cut_sets = told.margins.cut_sets(self._system) if told.succeeded.any() else ()
        subsystems, system = divide(told.margins, cut_sets, self._parts.surrogate.shares_kernels)
        relative = told.y / told.y.abs().nanmean(0).clamp(min=1e-300)
        values = torch.stack([subsystem.values(relative) for subsystem in subsystems], 1)
        recheck = Recheck.of(told, self._noise)
        if (set_aside := tuple(recheck.set_aside)) != state.set_aside:
            state = LearnerState(set_aside=set_aside, history=state.history)
        believed = sorted(set(range(len(told))) - set(set_aside))
        data = told.take(believed)
        if (missing := self.design_size - int(data.succeeded.sum())) > 0:
            sources = Sources(told, (), set_aside, recheck.disagreeing)
            return DesignStep(
                self._domain, self._parts.pool, sources, self.design_size, missing, state
            )

        new = [row for row in believed if row >= (state.count or 0)]
        nearness = values[new].nan_to_num(0).clamp(min=0)
        rows = (*state.fitted, *(new[k] for k in informative(told.u[new], nearness.amin(1))))
        fits = self._fit(told.take(rows), subsystems, system, state)
        failed = fails(system, subsystems, data.y) & data.succeeded
        failing = failed | ~data.succeeded if fits.crashes else failed
        assessment, verdict, pool_state = self._judge(data, fits, failing, state, len(told))

        states = self._states
        exact = sum_over_states(states, data, failed, self._on_error) if states else None
        if exact is not None:
            status = "converged" if self._goal.is_met(exact) else "undecided"
            verdict = Verdict(status if exact.interval[1] else "no_failure_found", verdict.state)

        with_values = [row for row in rows if told.errors[row] is None]
        doubted = [with_values[k] for margin in fits.margins for k in margin.odd_rows]
        checks = self._parts.stopping.calibrates
        again = recheck.next_row(told, values, doubted, self._domain) if checks else None
        if again is not None:
            verdict = replace(verdict, status="running", wanted=told.u[again].unsqueeze(0))

        sources = Sources(told, with_values, set_aside, recheck.disagreeing, again)
        reporter = Reporter(
            self._parts, self._goal, self._on_error, data, sources, fits, assessment, exact
        )
        state = LearnerState(
            count=len(told),
            fitted=rows,
            set_aside=set_aside,
            margins=tuple(margin.state for margin in fits.margins),
            crashes=fits.crash_state,
            pool=pool_state,
            stopping=verdict.state,
            history=(*state.history, Iteration(len(told), *astuple(reporter.estimate))),
        )
        return LearningStep(reporter, reporter.status(verdict.status), verdict, state)

    def _fit(
        self, data: Evaluations, subsystems: list[Subsystem], system: System, state: LearnerState
    ) -> Fits:
        u, y = data.u[data.succeeded], data.y[data.succeeded]
        discrete = tuple(states.column for states in joint_of(self._domain.inputs).discrete)
        training = TrainingData(u, y, self._noise, self._physical, discrete)
        margins = fit_subsystems(self._parts, subsystems, training, state)
        crashes, crash_state = crash_region(data, self._on_error, state.crashes)
        return Fits(self._domain, system, subsystems, margins, crashes, crash_state)

    def _judge(
        self, data: Evaluations, fits: Fits, failing: Tensor, state: LearnerState, step: int
    ) -> tuple[Assessment, Verdict[Any], Any]:
        """Draws a pool and asks the stopping rule. The last result is the pool's state."""
        kind, rule, domain = self._parts.pool, self._parts.stopping, self._domain
        cached = enumerate(fits.margins if kind.is_fixed else ())
        shortcuts = [domain.extended(m.through(self._caches[k]).posterior) for k, m in cached]
        predict = partial(
            PoolPosterior.of, fits.whole, fits.posteriors,
            discount_below=rule.discount_below, shortcuts=shortcuts,
        )  # fmt: skip
        pool, pool_state = kind.draw(predict, domain.draws, state.pool, step, data.u[failing])
        plain = data.y.shape[1] == len(fits.posteriors) == 1 and fits.surrogates[0].warp is not None
        assessment = Assessment(
            pool=pool,
            uncertainty=fits.uncertainty,
            sample=rule.variance_sample,
            u=data.u,
            failing=failing,
            values=data.y[:, 0] if plain and self._noise is None else None,
            isolated_crashes=~data.succeeded & (fits.crashes is None),
            new=step - (state.count or step),
            domain=domain,
            goal=self._goal_beside(pool, fits),
        )
        verdict = rule.judge(assessment, state.stopping, refined=False)
        if verdict.status != "running":
            # With no failure found there is no digit to refine, but a plain pool may yet grow.
            none = verdict.status == "no_failure_found"
            cov = 1.0 if none else rule.sampling_cov(assessment.goal)
            pool, pool_state = kind.refine(predict, domain.draws, pool_state, step, pool, cov)
            floor = verdict.least_variance
            assessment = replace(
                assessment, pool=pool, sample=VARIANCE_SAMPLE, least_variance=floor
            )
            verdict = rule.judge(assessment, state.stopping, refined=True)
        return assessment, verdict, pool_state

    def _goal_beside(self, pool: PoolPosterior, fits: Fits) -> Goal:
        """The goal for the stopping rule, which leaves room for regions where g has no value."""
        unknown = self._domain.bounds.probability if self._domain.bounds else 0.0
        if fits.crashes and self._on_error != "failure":
            unknown += float(pool.weights @ pool.margins[-1].probability)
        room = self._goal.rtol * pool.pf
        return Goal(self._goal.rtol / 2) if _LITTLE_UNKNOWN * room < unknown < room else self._goal


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_collection(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset) and len(value) > 0


def _check(method: object, rtol: float, noise: float | str | None, system: object) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be None, a Method or the result of paper_method(...), got {method!r}."
        )
    if not (_is_number(rtol) and 0 < rtol < 1):
        raise ValueError(f"rtol must lie between 0 and 1, as 0.05 for 5 %. Got {rtol!r}.")
    estimated = isinstance(noise, str) and noise == "estimate"
    if not (noise is None or estimated or (_is_number(noise) and float(noise) >= 0)):
        raise ValueError(
            f'noise must be None, the deviation of the noise in g, or "estimate". Got {noise!r}.'
        )
    if system is None or system in ("series", "parallel"):
        return
    cut_sets = system if isinstance(system, list | tuple) else ()
    if not cut_sets or not all(
        _is_collection(members) and all(isinstance(name, str) for name in members)
        for members in cut_sets
    ):
        raise ValueError(
            'system must be "series", "parallel", or a list of cut sets of margins\' names such '
            f'as [["stress"], ["weld", "bolt"]]. Got {system!r}.'
        )
