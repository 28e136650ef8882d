"""One step of the loop: evaluations → fit → pool → posterior → moments → verdict."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

import torch

from torchrel.inputs import Inputs
from torchrel.inputs.features import PhysicalFeatures
from torchrel.learning.crashes import crash_region
from torchrel.learning.method import Method, Parts
from torchrel.learning.report import Reporter
from torchrel.learning.state import LearnerState
from torchrel.learning.step import DesignStep, LearningStep, Step
from torchrel.models.devices import HOST, to_device
from torchrel.models.margins import LEAST_BIAS, MarginSurrogate, ModelUncertainty, fit_margin
from torchrel.models.surrogates import TrainingData
from torchrel.models.updates import PoolCache
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools.domain import Domain
from torchrel.pools.draws import Draws
from torchrel.records.data import Evaluations
from torchrel.results.result import Iteration
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal

# A fit squares the values, and some solvers mark an unbounded margin with the largest float.
_LARGEST_VALUE = 1e100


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
    ) -> None:
        method = Method() if method is None else method
        _check(method, rtol, noise, system)
        draws = Draws(seed, inputs.dim, device)
        draws.check_fits(method.pool.size or 0)
        self._domain, self._goal = Domain(inputs, draws), Goal(float(rtol))
        self._parts, self._system, self._on_error = Parts.of(method, device), system, on_error
        self._noise = noise if isinstance(noise, str) else float(noise or 0) or None
        physical = PhysicalFeatures(inputs)
        self._physical = None if physical.is_identity else physical
        self._caches: dict[int, PoolCache] = defaultdict(PoolCache)

    @property
    def design_size(self) -> int:
        """How many runs must succeed before the first estimate."""
        dim = self._domain.draws.dim
        return max(self._parts.pool.design_size(dim), self._parts.surrogate.least_points(dim))

    @torch.no_grad()
    def assess(self, data: Evaluations, state: LearnerState) -> Step:
        data = to_device(data, HOST)
        parts, rule, draws, n = self._parts, self._parts.stopping, self._domain.draws, len(data)
        if int(data.succeeded.sum()) < self.design_size:
            return DesignStep(self._domain, parts.pool, data, self.design_size)

        margins = self._fit_margins(data, state)
        posteriors = [margin.posterior for margin in margins]
        uncertainty = [margin.uncertainty for margin in margins]
        system = whole = _system(self._system, data.margins)
        failing = system.fails(data.y) & data.succeeded
        crashes, crash_state = crash_region(data, self._on_error, state.crashes)
        if crashes is not None:
            # Counted as failure, the region is learnt as far as it matters: for "skip" that
            # gives the interval's upper end.
            whole = system.or_else(len(margins))
            posteriors.append(crashes.posterior)
            uncertainty.append(ModelUncertainty(bias=LEAST_BIAS))
            failing |= ~data.succeeded

        cached = enumerate(margins if parts.pool.is_fixed else ())
        shortcuts = [margin.through(self._caches[k]).posterior for k, margin in cached]
        predict = partial(
            PoolPosterior.of, whole, posteriors,
            discount_below=rule.discount_below, shortcuts=shortcuts,
        )  # fmt: skip
        pool, pool_state = parts.pool.draw(predict, draws, state.pool, n, data.u[failing])
        plain = len(posteriors) == 1 and margins[0].fitted.warp is not None and self._noise is None
        assessment = Assessment(
            pool=pool,
            uncertainty=uncertainty,
            sample=rule.variance_sample,
            u=data.u,
            failing=failing,
            values=data.y[:, 0] if plain else None,
            isolated_crashes=~data.succeeded & (crashes is None),
            new=n - (state.count or n),
            domain=self._domain,
            goal=self._goal,
        )
        verdict = rule.judge(assessment, state.stopping, refined=False)
        if verdict.status != "running":
            # With no failure found there is no digit to refine, but a plain pool may yet grow.
            cov = 1.0 if verdict.status == "no_failure_found" else rule.sampling_cov(self._goal)
            pool, pool_state = parts.pool.refine(predict, draws, pool_state, n, pool, cov)
            floor = verdict.least_variance
            assessment = replace(
                assessment, pool=pool, sample=VARIANCE_SAMPLE, least_variance=floor
            )
            verdict = rule.judge(assessment, state.stopping, refined=True)

        reporter = Reporter(parts, self._on_error, data, system, margins, crashes, assessment)
        latest = Iteration(n, reporter.estimate.pf, reporter.estimate.interval)
        states, history = tuple(margin.state for margin in margins), (*state.history, latest)
        state = LearnerState(n, states, crash_state, pool_state, verdict.state, history)
        return LearningStep(reporter, reporter.status(verdict.status), verdict, state)

    def _fit_margins(self, data: Evaluations, state: LearnerState) -> list[MarginSurrogate]:
        u, y = data.u[data.succeeded], data.y[data.succeeded]
        y = y.sign() * y.abs().clamp(1 / _LARGEST_VALUE, _LARGEST_VALUE)
        surrogate, calibrate = self._parts.surrogate, self._parts.stopping.calibrates
        return [
            fit_margin(surrogate, TrainingData(u, g, self._noise, self._physical), last, calibrate)
            for g, last in zip(y.T, state.margins or [None] * y.shape[1], strict=True)
        ]


def _system(given: str | Sequence[Sequence[str]] | None, names: Sequence[str]) -> System:
    if given is None or given == "series":
        return System.of([[k] for k in range(len(names))])
    if given == "parallel":
        return System.of([range(len(names))])
    return System.of([[names.index(name) for name in members] for members in given])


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
