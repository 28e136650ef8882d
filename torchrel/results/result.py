"""The outcome of an analysis."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel.explain.explanation import Explanation, explain
from torchrel.explain.sample import Sample
from torchrel.explain.tables import Table, Tabulated, json_ready, note_table
from torchrel.explain.view import Prediction, View
from torchrel.inputs import Inputs
from torchrel.models.devices import HOST, to_device
from torchrel.models.margins import MarginSurrogate
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.draws import Draws
from torchrel.records.data import Evaluations
from torchrel.records.points import Space
from torchrel.results.display import component_table, summary_table

_PLAIN = (
    *("pf", "beta", "interval", "converged", "status"),
    *("n_calls", "n_failed", "n_iterations", "surrogate", "notes", "seed"),
)


class ReliabilityWarning(UserWarning):
    """A result needs a second look. The same text is in `Result.notes`."""


@dataclass(frozen=True)
class Iteration:
    """The estimate after `n_calls` calls."""

    n_calls: int
    pf: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Pool:
    """Weighted points: Pf is the sum of `weights` (N) over the rows of `x` (N × d) that fail."""

    x: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class FinalState:
    """What a result rests on, from which it can be explained without further calls.

    The pool has one margin more than g if there is a region where runs fail. `system` is that
    of g's own margins.
    """

    pool: PoolPosterior
    system: System
    margins: list[MarginSurrogate]
    data: Evaluations
    on_error: str

    @property
    def view(self) -> View:
        """The surrogates that Pf is summed over. They extend into a region of skipped runs."""
        names, posteriors = list(self.data.margins), list(self.pool.posteriors)
        warps = [margin.fitted.warp for margin in self.margins]
        if self.on_error == "failure" and len(posteriors) > len(names):
            return View(self.pool.system, [*names, "failed runs"], posteriors, warps)
        return View(self.system, names, posteriors[: len(names)], warps)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabulated):
    """The failure probability, how far it can be trusted, and what it rests on.

    Attributes:
        pf: The failure probability; NaN before the initial design is complete.
        interval: Its 95 % interval, for the surrogate's error and the sampling error together.
        status: "converged", "max_calls", "no_failure_found", "undecided" (a region of failed runs
            matters), "pool_too_small", or "running".
        n_calls: All evaluations, with earlier data and failed runs.
        n_failed: The runs that gave no value.
        X: The evaluated points, n × d, in physical units.
        y: Their values: n, or n × m for a system. NaN where a run failed.
        history: The estimate after the initial design and after each later round.
        model: The BoTorch model, or a dict of them for a system. It takes points of standard
            normal space, and has the sign of g but perhaps a warp of its value.
        surrogate: Its form, in words.
        pool: The weighted points that `pf` was summed over, in physical units.
        components: For a system, each margin's own `pf`, `beta` and `interval`.
        notes: What else there is to know, with what can be done about it.
        inputs: The random variables.
        seed: The seed that repeats this run.
    """

    pf: float
    interval: tuple[float, float]
    status: str
    n_calls: int
    n_failed: int
    X: Tensor
    y: Tensor
    history: tuple[Iteration, ...]
    model: Model | Mapping[str, Model] | None
    surrogate: str
    pool: Pool
    components: Mapping[str, Estimate]
    notes: tuple[str, ...]
    inputs: Inputs
    seed: int
    _final: FinalState | None = field(repr=False)

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.pf)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status == "converged"

    @property
    def n_iterations(self) -> int:
        """The rounds of evaluation after the initial design."""
        return max(len(self.history) - 1, 0)

    def explain(self) -> Explanation:
        """The failure modes, and each input's importance and sensitivities, without calling g."""
        return self._explanation

    def predict(self, X: Any) -> Prediction:
        """The surrogate's g, its 95 % band and the chance of failure at points in physical units.

        `X` takes the forms that `Study.tell` takes.
        """
        if self._final is None:
            raise RuntimeError(f"There is no surrogate to predict with. {self.notes[0]}")
        space = Space(self.inputs)
        x = space.read(X)
        if faults := space.faults(x):
            row, fault = next(iter(faults.items()))
            raise ValueError(
                f"The surrogate covers only points that the inputs can produce, and {len(faults)} "
                f"row(s) of X are not. In row {row}, {fault}."
            )
        return to_device(self._final.view.predict(space.to_normal(x)), self.X.device)

    def to_dict(self) -> dict[str, Any]:
        """The numbers and evaluations as strict JSON, with None for a number that is not finite.

        `X` and a system's `y` are columns by name. The model and the pool are left out.
        """
        y: Any = self.y.tolist()
        if self.components:
            y = dict(zip(self.components, self.y.T.tolist(), strict=True))
        return json_ready(
            {name: getattr(self, name) for name in _PLAIN}
            | {
                "components": {n: asdict(e) | {"beta": e.beta} for n, e in self.components.items()},
                "history": [asdict(iteration) for iteration in self.history],
                "X": dict(zip(self.inputs.names, self.X.T.tolist(), strict=True)),
                "y": y,
            }
        )

    def _tables(self) -> list[Table]:
        estimate = Estimate(self.pf, self.interval)
        summary = summary_table(estimate, self.status, self.n_calls, self.n_failed, self.surrogate)
        return [summary, component_table(self.components), note_table(self.notes)]

    @cached_property
    def _explanation(self) -> Explanation:
        if self._final is None:
            return Explanation(notes=self.notes)
        pool, view = self._final.pool, self._final.view
        means = torch.stack([points.mean for points in pool.margins[: len(view.posteriors)]], 1)
        draws = Draws(self.seed, self.inputs.dim, HOST)
        caution = f"The status is {self.status}, so this rests on a surrogate that may be wrong."
        cautions = () if self.converged else (caution,)
        sample = Sample(pool.u, pool.weights, means)
        return explain(view, sample, self.inputs, draws, self.beta, cautions)
