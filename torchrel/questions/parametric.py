"""What a sweep and a design share: inputs that depend on parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel.inputs.derived.bounds import Bounds, Limits
from torchrel.inputs.derived.notes import input_warnings
from torchrel.inputs.joint.inputs import joint_of
from torchrel.inputs.parametric.family import Family, Position
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.fits import Fits
from torchrel.learning.question import A, Question
from torchrel.pools.domain import Domain
from torchrel.pools.draws import Draws
from torchrel.pools.pool import Pool
from torchrel.pools.strata import Strata


class ParametricQuestion(Question[A]):
    def __init__(self, inputs: Any, ranges: Any) -> None:
        self.family = Family(inputs, ranges)
        self.inputs = self.family.hull.inputs
        self.set_columns = tuple(map(self.inputs.random_names.index, self.family.hull.floors))

    def bounds(self, given: Mapping[str, Limits]) -> Mapping[str, Limits]:
        return self.family.bounds(given)

    def warnings(self) -> list[str]:
        return input_warnings(self.family.at(self.family.centre))

    def member(self, hull: Domain, position: Sequence[float]) -> tuple[Domain, Embedding]:
        """The domain of the inputs at a position, and the way from there to the `hull`."""
        inputs = self.family.at(position)
        # A sample has to serve nearby positions too, which it cannot if its states' weights change.
        changing = any(each.name in self.family.hull.floors for each in joint_of(inputs).discrete)
        strata = None if changing else Strata.of(inputs)
        draws = Draws(hull.draws.seed, inputs.dim, hull.draws.device, strata)
        given, constants = hull.bounds.limits if hull.bounds else {}, joint_of(inputs).constants
        limits = {name: ends for name, ends in given.items() if name not in constants}
        domain = Domain(inputs, draws, Bounds(inputs, limits) if limits else None)
        return domain, Embedding(inputs, self.family.hull)

    def fits_at(self, fits: Fits, position: Sequence[float]) -> Fits:
        domain, embedding = self.member(fits.domain, position)
        return replace(fits, domain=domain, embedding=embedding)

    def fits_by_position(self, fits: Fits) -> Callable[[Position], Fits]:
        return cache(partial(self.fits_at, fits))

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        """Each point of the pool's own design, at other parameters, which span their ranges."""
        u = pool.design(self.member(domain, self.family.centre)[0].draws, count, attempt)
        generator = domain.draws.generator("parameters", attempt)
        cube = _spanning(len(u), len(self.family.ranges), generator)
        members = (self.member(domain, self.allowed(tuple(position))) for position in cube.tolist())
        pairs = zip(members, u.split(1), strict=True)
        return torch.cat([embedding(own.project(point)) for (own, embedding), point in pairs])

    def allowed(self, position: Position) -> Position:
        """The nearest position at which g may be run."""
        return position

    def _described(self, kind: str, **settings: Any) -> dict[str, Any]:
        ranges = {name: list(ends) for name, ends in self.family.ranges.items()}
        return {"question": {"kind": kind, "ranges": ranges, **settings}}


def _spanning(count: int, dim: int, generator: np.random.Generator) -> np.ndarray:
    """A Latin hypercube that reaches the cube's faces, with its most central point first.

    A design's first point is the medians, and is the likeliest to run at middling parameters.
    """
    cube = qmc.LatinHypercube(dim, scramble=False, rng=generator).random(count)
    cube = np.clip((cube - 0.5) * count / max(count - 1, 1) + 0.5, 0, 1)
    offset = np.abs(cube - 0.5).max(1)
    return cube[np.argsort(offset > offset.min(), kind="stable")]
