"""What a result keeps of its last step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchrel._base.subsystems import Subsystem
from torchrel.explain.view import Prediction, View
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.moments.estimate import Z_95, Estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System, fails
from torchrel.pools.domain import Domain
from torchrel.records.data import Evaluations
from torchrel.results.profile import Profile
from torchrel.results.sources import Sources


class Breakdown(Protocol):
    """Pf by margin, on demand."""

    def profile(self, names: tuple[str, ...]) -> Profile: ...

    def likeliest(self, count: int) -> dict[str, Estimate]: ...


@dataclass(frozen=True, eq=False)
class FinalState:
    """What a result rests on, from which it can be explained without further calls.

    `system` joins the `subsystems`, and each has one of `margins`. The pool has one more if there
    is a region where runs fail.
    """

    domain: Domain
    locate: Callable[[Tensor], Tensor]
    """From points of the domain to where the surrogates are read."""
    pool: PoolPosterior
    system: System
    subsystems: list[Subsystem]
    margins: list[MarginSurrogate]
    sources: Sources
    on_error: str
    breakdown: Breakdown

    @property
    def data(self) -> Evaluations:
        return self.sources.told

    @property
    def failed(self) -> Tensor:
        """At which runs the system was seen to fail."""
        return fails(self.system, self.subsystems, self.data.y) & self.data.succeeded

    @property
    def view(self) -> View:
        """The surrogates that Pf is summed over. They extend into a region of skipped runs."""
        names, posteriors = [each.name for each in self.subsystems], list(self.pool.posteriors)
        if self.on_error == "failure" and len(posteriors) > len(names):
            return View(self.pool.system, [*names, "failed runs"], posteriors, self._name_at)
        return View(self.system, names, posteriors[: len(names)], self._name_at)

    @torch.no_grad()
    def predict(self, u: Tensor) -> Prediction:
        levels = u.new_tensor([[0.0], [-Z_95], [Z_95]])
        bands = u.new_full((3, len(u), len(self.data.margins)), torch.nan)
        for subsystem, margin in zip(self.subsystems, self.margins, strict=True):
            bands[..., subsystem.columns] = margin.band(self.locate(u), levels)
        value, low, high = bands.squeeze(-1)
        return Prediction(value, low, high, self.view.probability(u))

    def _name_at(self, part: int, u: Tensor) -> str | None:
        """The margin that governs a subsystem of many at the point `u`."""
        fitted = self.margins[part].fitted if part < len(self.margins) else None
        if not isinstance(fitted, ArraySurrogate):
            return None
        column = self.subsystems[part].columns[fitted.extreme.columns_at(self.locate(u[None]))]
        return self.data.margins[int(column)]
