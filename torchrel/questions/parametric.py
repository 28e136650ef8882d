"""What a sweep and a design share: inputs that depend on parameters.

A position is a set of parameter values, scaled to the unit cube. Runs are recorded and surrogates
fitted in one space that spans the inputs at all positions, the hull. The inputs at one position are
a member of the family, and have a standard normal space of their own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel.inputs import Bounds, Family, Limits, Position, Range, input_warnings, joint_of
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.fits import Fits
from torchrel.learning.question import A, Question
from torchrel.pools import Domain, Draws, Pool, Strata


class ParametricQuestion(Question[A]):
    """The base of the questions with parameters. `inputs` and `ranges` are as for `sweep`."""

    def __init__(self, inputs: Any, ranges: Any) -> None:
        self.family = Family(inputs, ranges)
        self.inputs = self.family.hull.inputs
        self.set_columns = tuple(map(self.inputs.random_names.index, self.family.hull.floors))

    def bounds(self, given: Mapping[str, Limits]) -> Mapping[str, Limits]:
        return self.family.bounds(given)

    def warnings(self) -> list[str]:
        return input_warnings(self.family.at(self.family.centre))

    def member(self, hull: Domain, position: Sequence[float]) -> tuple[Domain, Embedding]:
        """Return the domain of the inputs at `position`, and the map from it to the `hull`."""
        inputs = self.family.at(position)
        # A sample also serves nearby positions. It cannot be stratified by discrete states if their
        # probabilities change with the position.
        changing = any(each.name in self.family.hull.floors for each in joint_of(inputs).discrete)
        strata = None if changing else Strata.of(inputs)
        draws = Draws(hull.draws.seed, inputs.dim, hull.draws.device, strata)
        given, constants = hull.bounds.limits if hull.bounds else {}, joint_of(inputs).constants
        limits = {name: ends for name, ends in given.items() if name not in constants}
        domain = Domain(inputs, draws, Bounds(inputs, limits) if limits else None)
        return domain, Embedding(inputs, self.family.hull)

    def fits_at(self, fits: Fits, position: Sequence[float]) -> Fits:
        """Return the hull's `fits`, as functions of the standard normal space at `position`."""
        domain, embedding = self.member(fits.domain, position)
        domain = domain.with_scatter(fits.domain.scatter_dim)
        return replace(fits, domain=domain, embedding=embedding)

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        """Pair each point of the pool's own design with a position. Those span the ranges."""
        u = super().initial_design(pool, self.member(domain, self.family.centre)[0], count, attempt)
        generator = domain.draws.generator("parameters", attempt)
        cube = _spanning(len(u), len(self.family.ranges), generator)
        members = (self.member(domain, self.allowed(tuple(position))) for position in cube.tolist())
        pairs = zip(members, u.split(1), strict=True)
        return torch.cat([embedding(own.project(point)) for (own, embedding), point in pairs])

    def allowed(self, position: Position) -> Position:
        """Return the position nearest to `position` at which g may be run."""
        return position

    def _described(self, kind: str, **settings: Any) -> dict[str, Any]:
        """The journal's entry for a question of that `kind`, with its ranges and `settings`."""
        entry: dict[str, Any] = {"kind": kind, "ranges": {}, **settings}
        for name, each in self.family.ranges.items():
            if isinstance(each, Range):
                entry["ranges"][name] = list(each)
            else:
                entry.setdefault("choices", {})[name] = list(each.law.labels)
        return {"question": entry}


def _spanning(count: int, dim: int, generator: np.random.Generator) -> np.ndarray:
    """A Latin hypercube that reaches the faces of the unit cube, with its most central point first.

    The first point of a design is the inputs' medians. With central parameters too, it is the run
    that is the most likely to give a value.
    """
    cube = qmc.LatinHypercube(dim, scramble=False, rng=generator).random(count)
    cube = np.clip((cube - 0.5) * count / max(count - 1, 1) + 0.5, 0, 1)
    offset = np.abs(cube - 0.5).max(1)
    return cube[np.argsort(offset > offset.min(), kind="stable")]
