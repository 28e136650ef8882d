"""What a sweep, a design and a lifetime share: inputs that depend on parameters, or on the year.

Runs are recorded and surrogates fitted in one space that spans the inputs at all positions, the
hull. The inputs at one position are a member of the family, and have a standard normal space of
their own. In a sweep or a design, a position is a set of parameter values, scaled to the unit cube.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel.inputs import (
    Bounds,
    Family,
    Inputs,
    Limits,
    Position,
    Range,
    input_warnings,
    joint_of,
)
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.fits import Fits
from torchrel.learning.question import A, Question
from torchrel.pools import Domain, Draws, Pool, Strata


class FamilyQuestion(Question[A]):
    """The base of the questions about a family of inputs. Its own `inputs` are the hull."""

    centre: Position
    """The position whose inputs shape the initial design."""

    @abstractmethod
    def member(self, position: Position) -> tuple[Inputs, Embedding]:
        """Return the inputs at `position`, and the map from their normal space to the hull's."""

    @abstractmethod
    def design_positions(self, count: int, generator: np.random.Generator) -> list[Position]:
        """Return `count` positions for the initial design, which span the family."""

    def fits_at(self, fits: Fits, position: Position) -> Fits:
        """Return the hull's `fits`, as functions of the standard normal space at `position`."""
        domain, embedding = self._domain_at(fits.domain, position)
        return replace(fits, domain=domain, embedding=embedding)

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        """Pair each point of the pool's own design with a position."""
        u = super().initial_design(pool, self._domain_at(domain, self.centre)[0], count, attempt)
        positions = self.design_positions(len(u), domain.draws.generator("parameters", attempt))
        pairs = zip((self._domain_at(domain, at) for at in positions), u.split(1), strict=True)
        return torch.cat([embedding(own.project(point)) for (own, embedding), point in pairs])

    def _domain_at(self, hull: Domain, position: Position) -> tuple[Domain, Embedding]:
        """The domain of the inputs at `position`, and the map from it to the `hull`."""
        inputs, embedding = self.member(position)
        joint, changing = joint_of(inputs), {self.inputs.random_names[k] for k in self.set_columns}
        # A sample also serves nearby positions. It cannot be stratified by discrete states if their
        # probabilities change with the position.
        strata = None if any(d.name in changing for d in joint.discrete) else Strata.of(inputs)
        draws = Draws(hull.draws.seed, inputs.dim, hull.draws.device, strata)
        given = hull.bounds.limits if hull.bounds else {}
        limits = {name: ends for name, ends in given.items() if name not in joint.constants}
        domain = Domain(inputs, draws, Bounds(inputs, limits) if limits else None)
        return domain.with_scatter(hull.scatter_dim), embedding


class ParametricQuestion(FamilyQuestion[A]):
    """The base of the questions with parameters. `inputs` and `ranges` are as for `sweep`."""

    def __init__(self, inputs: Any, ranges: Any) -> None:
        self.family = Family(inputs, ranges)
        self.inputs, self.centre = self.family.hull.inputs, self.family.centre
        self.set_columns = tuple(map(self.inputs.random_names.index, self.family.hull.floors))

    def bounds(self, given: Mapping[str, Limits]) -> Mapping[str, Limits]:
        return self.family.bounds(given)

    def warnings(self) -> list[str]:
        return input_warnings(self.family.at(self.centre))

    def member(self, position: Position) -> tuple[Inputs, Embedding]:
        inputs = self.family.at(position)
        return inputs, Embedding(inputs, self.family.hull)

    def design_positions(self, count: int, generator: np.random.Generator) -> list[Position]:
        """A Latin hypercube that reaches the faces of the cube, with its most central point first.

        The first point of a design is the inputs' medians. With central parameters too, it is the
        run that is the most likely to give a value.
        """
        cube = qmc.LatinHypercube(len(self.centre), scramble=False, rng=generator).random(count)
        cube = np.clip((cube - 0.5) * count / max(count - 1, 1) + 0.5, 0, 1)
        offset = np.abs(cube - 0.5).max(1)
        cube = cube[np.argsort(offset > offset.min(), kind="stable")]
        return [self.allowed(tuple(position)) for position in cube.tolist()]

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
