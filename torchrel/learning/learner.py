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
from torchrel.learning.method import Method
from torchrel.learning.report import Findings
from torchrel.learning.step import DesignStep, LearningStep, Step
from torchrel.models.choice import AutoKriging
from torchrel.models.margins import LEAST_BIAS, Distrust, Surrogate, fit_margin
from torchrel.models.surrogates import FixedKriging, Memory, OwnModel, Samples
from torchrel.models.updates import PoolCache
from torchrel.moments.pool import Outlook
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools.domain import Setting
from torchrel.pools.draws import Draws
from torchrel.pools.plain import PlainPool
from torchrel.records.data import Evaluations
from torchrel.stopping.assessment import Situation
from torchrel.stopping.interval_stop import IntervalStop

# A fit squares the values, and some solvers mark an unbounded margin with the largest float.
_LARGEST_VALUE = 1e100


class Learner:
    """The numerics of a study. All state is in the data and the memory; caches only save time."""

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
        self._setting = Setting(inputs, float(rtol), on_error, draws)
        self._method, self._system = method, system
        self._noise = noise if isinstance(noise, str) else float(noise or 0) or None
        physical = PhysicalFeatures(inputs)
        self._physical = None if physical.is_identity else physical
        given = method.surrogate
        self._surrogate: Surrogate = (
            given if isinstance(given, AutoKriging | FixedKriging) else OwnModel(given)
        )
        self._caches: dict[int, PoolCache] = defaultdict(PoolCache)

    @torch.no_grad()
    def assess(self, data: Evaluations, memory: Memory) -> Step:
        setting = self._setting
        method, draws, n = self._method, setting.draws, len(data)
        design = max(method.pool._design_size(draws.dim), self._surrogate._least_points(draws.dim))
        if int(data.succeeded.sum()) < design:
            return DesignStep(setting, method, data, design)

        u, y = data.u[data.succeeded], data.y[data.succeeded]
        y = y.sign() * y.abs().clamp(1 / _LARGEST_VALUE, _LARGEST_VALUE)
        rule = method.stopping
        margins = [
            fit_margin(
                self._surrogate,
                Samples(u, values, self._noise, self._physical),
                state,
                checked=isinstance(rule, IntervalStop),
            )
            for values, state in zip(y.T, memory.get("margins", [{}] * y.shape[1]), strict=True)
        ]
        fields = [margin.field for margin in margins]
        distrust = [margin.distrust for margin in margins]
        system = whole = _system(self._system, data.margins)
        failing = system.fails(data.y) & data.succeeded
        crashes, crash_memory = crash_region(data, setting.on_error, memory.get("crashes", {}))
        if crashes is not None:
            # Counted as failure, the region is learnt as far as it matters: for "skip" that
            # gives the interval's upper end.
            whole = system.or_else(len(margins))
            fields, distrust = [*fields, crashes.field], [*distrust, Distrust(bias=LEAST_BIAS)]
            failing |= ~data.succeeded

        on_pool = []
        if isinstance(method.pool, PlainPool):
            on_pool = [margin.through(self._caches[k]).field for k, margin in enumerate(margins)]
        look = partial(Outlook.of, whole, fields, long_odds=rule._long_odds, on_pool=on_pool)
        outlook, pool = method.pool._survey(look, draws, memory.get("pool", {}), n, data.u[failing])
        plain = len(fields) == 1 and margins[0].fitted.warp is not None and self._noise is None
        values = data.y[:, 0] if plain else None
        accidents = ~data.succeeded & (crashes is None)
        new = n - memory.get("count", n)
        situation = Situation(
            outlook, distrust, rule._sample, data.u, failing, values, accidents, new, setting
        )
        verdict = rule._judge(situation, memory.get("rule", {}), refined=False)
        if verdict.status != "running":
            # With no failure found there is no digit to refine, but a plain pool may yet grow.
            cov = 1.0 if verdict.status == "no_failure_found" else rule._sampling_cov(setting.rtol)
            outlook, pool = method.pool._refine(look, draws, pool, n, outlook, cov)
            floor = verdict.least_variance
            situation = replace(
                situation, outlook=outlook, sample=VARIANCE_SAMPLE, least_variance=floor
            )
            verdict = rule._judge(situation, memory.get("rule", {}), refined=True)

        state: Memory = {
            "count": n,
            "margins": [margin.memory for margin in margins],
            "crashes": crash_memory,
            "pool": pool,
            "rule": verdict.memory,
        }
        findings = Findings(setting, method, data, system, margins, situation)
        estimate = findings.estimate
        state["history"] = [*memory.get("history", []), [n, estimate.pf, *estimate.interval]]
        return LearningStep(findings, findings.status(verdict), verdict, state)


def _system(given: str | Sequence[Sequence[str]] | None, names: tuple[str, ...]) -> System:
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
