"""The answer of `analyze`: one failure probability, with its interval and its surrogate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.explain.evidence import explain_given
from torchrel.explain.explanation import Explanation, explain, relative_to
from torchrel.explain.extra_inputs import SCATTER_NOTE, for_inputs, with_normals
from torchrel.explain.sample import Sample
from torchrel.explain.tables import TextTable, note_table, tables_of
from torchrel.explain.view import Prediction
from torchrel.inputs import Inputs
from torchrel.learning.state import Iteration
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import Estimate, meets, reliability_index
from torchrel.pools import Draws
from torchrel.records.points import Space
from torchrel.results import display
from torchrel.results.answer import Answer
from torchrel.results.evidence import Evidence
from torchrel.results.gradients import with_autograd
from torchrel.results.profile import Profile

# A printed result lists at most this many margins.
_SHOWN_COMPONENTS = 8


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Weighted points: Pf is the sum of `weights` (N) over the rows of `x` (N × d) that fail."""

    x: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Answer):
    """The failure probability, how far it can be trusted, and what it rests on.

    Attributes:
        pf: The failure probability; NaN before the initial design is complete.
        interval: Its 95 % interval, for the surrogate's error and the sampling error together.
        status: "converged", "max_calls", "no_failure_found", "undecided" (a region of failed runs
            or beyond the bounds matters, or undeclared scatter does), "pool_too_small", "stopped"
            (by the callback), or "running".
        n_calls: All evaluations, with earlier data and failed runs.
        n_failed: The runs that gave no value.
        n_coarse_calls: The runs of a coarse model, or those given as `coarse`. The attributes
            `n_calls`, `X` and `y` are those of g alone.
        X: The evaluated points, n × d, in physical units.
        y: Their values: n, or n × m for a system. NaN where a run failed.
        origins: For each run "new" in this call, "stored" by an earlier one, or "given" as data.
        history: The estimate after the initial design and after each later round.
        model: The BoTorch model, or a dict of them for a system. It takes points of standard normal
            space. Its output has the sign of g, but may be a monotone transform of g.
        surrogate: The model's kernel, trend and transform, in words.
        pool: The weighted points that `pf` was summed over, in physical units.
        components: For a system, each margin's own `pf`, `beta` and `interval`. Of many margins,
            these and the models are computed when they are asked for.
        notes: What else there is to know, with what can be done about it.
        inputs: The random variables.
        seed: The seed that repeats this run.
        target_beta: The reliability index that `meets_target` refers to, if one was given.
        evidence: With `given`, how likely the evidence was and how it has moved the inputs. All
            other attributes except `prior` are then conditional on it.
    """

    pf: float = math.nan
    interval: tuple[float, float] = (0.0, 1.0)
    history: tuple[Iteration, ...] = ()
    model: Model | Mapping[str, Model] | None = None
    pool: WeightedPoints
    components: Mapping[str, Estimate] = field(default_factory=dict)
    inputs: Inputs
    target_beta: float | None = None
    evidence: Evidence | None = None
    _prior: Estimate | None = None

    @property
    def prior(self) -> Estimate:
        """The `pf`, `beta` and `interval` without any evidence."""
        return self._prior or Estimate(self.pf, self.interval)

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.pf)

    @property
    def meets_target(self) -> bool | None:
        """Whether β is at least `target_beta`.

        None without a target, or while that is undecided.
        """
        return meets(Estimate(self.pf, self.interval), self.target_beta, self.status)

    @property
    def n_iterations(self) -> int:
        """The rounds of evaluation after the initial design."""
        return max(len(self.history) - 1, 0)

    def explain(self, characteristic: Mapping[str, float] | None = None) -> Explanation:
        """Find the failure modes, and each input's importance and sensitivities, without calling g.

        Args:
            characteristic: Characteristic values by input. A mode's ratios and partial factors
                refer to these. Without one, an input's ratio refers to its mean.

        Returns:
            The explanation, which prints as tables.
        """
        found = self._explanation
        return found if characteristic is None else relative_to(found, characteristic)

    def predict(self, X: Any) -> Prediction:
        """Predict g with the surrogate.

        If `X` is a tensor, or a dict of tensors, that requires gradients, the prediction has first
        derivatives in the continuous random inputs.

        Args:
            X: n points in physical units, in any form that `Study.tell` takes.

        Returns:
            The predicted margins, their 95 % band, and the chance that each point fails.
        """
        if self._record.final is None:
            raise RuntimeError(f"There is no surrogate to predict with. {self.notes[0]}")
        space = Space(self.inputs)
        x = space.read(X)
        if faults := space.faults(x):
            row, fault = next(iter(faults.items()))
            raise ValueError(
                f"The surrogate covers only points that the inputs can produce, and {len(faults)} "
                f"row(s) of X are not. In row {row}, {fault}."
            )
        u = with_autograd(space.to_normal(x), X, self.inputs)
        with torch.set_grad_enabled(u.requires_grad):
            return to_device(self._record.final.predict(u), self.X.device)

    @torch.no_grad()
    def profile(self, *names: str) -> Profile:
        """Compute Pf along an array of margins, for each member and cumulated.

        Args:
            names: The name of the array. Arrays of one shape, such as the two signs of a response,
                can be named together. With no name, all arrays that g returns are taken.

        Returns:
            Each member's Pf and the probability of failure up to it, with 95 % bands.
        """
        if self._record.final is None:
            raise RuntimeError(f"There is no surrogate to take a profile from. {self.notes[0]}")
        return self._record.final.components.profile(names)

    def _numbers(self) -> dict[str, Any]:
        names = ["pf", "beta", "interval", "n_iterations", "target_beta", "meets_target"]
        given = ("prior", "evidence") if self.evidence else ()
        return self._attributes(*names, "components", "history", *given)

    def _tables(self) -> list[TextTable]:
        final, components = self._record.final, self.components
        rows = display.estimate_rows(Estimate(self.pf, self.interval), self.status)
        if self.target_beta is not None:
            rows.insert(0, display.verdict_row(self.target_beta, self.meets_target, self.status))
        if self.evidence:
            before = "{} ({}), beta {}".format(*display.estimate_cells(self.prior))
            rows.append(("Before the evidence", before))
        if final and len(components) > _SHOWN_COMPONENTS:
            with torch.no_grad():
                components = final.components.likeliest(_SHOWN_COMPONENTS)
        margins = display.component_table(components, len(self.components))
        seen = tables_of(self.evidence) if self.evidence else []
        return [TextTable(rows + display.study_rows(self)), margins, *seen, note_table(self.notes)]

    @cached_property
    def _explanation(self) -> Explanation:
        if (final := self._record.final) is None:
            return Explanation(notes=self.notes)
        pool, view, scatter = final.pool, final.whole_view, final.fits.counted_scatter
        means = torch.stack([points.mean for points in pool.margins[: len(view.posteriors)]], 1)
        sample, draws = Sample(pool.u, pool.weights, means), Draws(self.seed, pool.u.shape[1], HOST)
        caution = f"The status is {self.status}, so this rests on a surrogate that may be wrong."
        cautions = () if self.converged else (caution,)
        if isinstance(pool, ConditionalPool):
            pairs = zip(final.fits.estimand.evidence, pool.factors, strict=True)
            seen = [each.sighting(factor) for each, factor in pairs]
            estimate = Estimate(self.pf, self.interval)
            return explain_given(view, sample, self.inputs, draws, estimate, cautions, pool, seen)
        if scatter is None:
            return explain(view, sample, self.inputs, draws, self.beta, cautions)
        inputs = with_normals(self.inputs, [f"scatter of {s.name}" for s in scatter.subsystems])
        found = explain(view, sample, inputs, draws, self.beta, cautions)
        return for_inputs(found, self.inputs, SCATTER_NOTE)
