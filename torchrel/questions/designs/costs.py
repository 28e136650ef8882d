"""The cheap part of a design problem: the user's cost and constraints, on the unit cube."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from torchrel._base import float_array
from torchrel.inputs import Family, Position
from torchrel.records.points import Array

# A global search tries `_CANDIDATES` positions. If the constraints allow fewer than
# `_LEAST_ALLOWED` of them, others are moved until they are allowed.
_CANDIDATES, _LEAST_ALLOWED = 128, 16
# In units of a constraint's standard deviation over the ranges. A search stays `_INSIDE` the
# constraints, so that rounding never takes a design outside. Where they have no interior, as an
# equality has not, a violation of `_ROUNDING` is accepted.
_INSIDE, _ROUNDING = 1e-7, 1e-9


class Costs:
    """The cost and the constraints as functions of a position.

    The constructor calls both all over the ranges, which reveals their faults before any run is
    paid for.

    Attributes:
        family: The parameters.
        candidates: Positions that meet the constraints, spread over the region that does.
        of_candidates: The cost at each.
        spread: The standard deviation of those costs.
        inside: How far inside the constraints a search stays.
    """

    def __init__(self, family: Family, cost: Any, constraints: Any) -> None:
        self._cost, self.family = family.bound(cost, "cost"), family
        self._constraints = None
        if constraints is not None:
            self._constraints = family.bound(constraints, "constraints")
        spread = [family.centre, *qmc.Sobol(len(family.ranges), rng=1).random(_CANDIDATES).tolist()]
        cube = np.array(list(dict.fromkeys(map(family.snapped, spread))))
        self._units: Any = 1.0
        room = np.array([self.room(position) for position in cube])
        self._units = np.where(room.std(0) > 0, room.std(0), 1.0)
        self.inside = _INSIDE if (room > 0).all(1).any() else 0.0
        self._reserves: Any = self.inside
        if family.stock:
            # A constraint on listed values alone may hold with equality, so it gets no reserve.
            held = np.where(np.isin(range(cube.shape[1]), family.continuous), 0.5, cube)
            self._reserves *= (room != np.array([self.room(each) for each in held])).any(0)
        allowed = [tuple(each) for each in cube[(room >= 0).all(1)].tolist()]
        if len(allowed) < _LEAST_ALLOWED:
            moved = map(self.nearest, map(tuple, cube[: 2 * _LEAST_ALLOWED].tolist()))
            allowed += [position for position in moved if self.allows(position)]
        if not allowed:
            raise ValueError(
                "No parameters in the ranges meet the constraints, whose numbers must all be "
                f"≥ 0. At {family.values(family.centre)} they are "
                f"{room[0].tolist()}. Check their signs, or widen the ranges."
            )
        self.candidates: list[Position] = allowed
        self.of_candidates = np.array([self.cost(position) for position in allowed])
        # The user's table of prices may lack one of the listed values, so each is tried now.
        for position in itertools.chain(*(family.along(allowed[0], k) for k in family.stock)):
            self.cost(position)
            self.room(position)
        self.spread = float(self.of_candidates.std()) or abs(self.of_candidates[0]) or 1.0

    def cost(self, position: Sequence[float]) -> float:
        """Return the user's cost at `position`."""
        value = self._numbers(self._cost, position, "cost")
        if value.size != 1:
            raise TypeError(f"cost must return one number, not {value.size}.")
        return float(value[0])

    def room(self, position: Sequence[float]) -> Array:
        """Return the constraints' values at `position`, each divided by its standard deviation."""
        if self._constraints is None:
            return np.empty(0)
        return self._numbers(self._constraints, position, "constraints") / self._units

    def allows(self, position: Sequence[float]) -> bool:
        """Return whether `position` meets all constraints."""
        return bool((self.room(position) >= (0 if self.inside else -_ROUNDING)).all())

    def nearest(self, position: Position) -> Position:
        """Return the nearest position that the constraints allow, if a local search finds one."""
        family, start = self.family, np.array(position)

        def remoteness(other: Any) -> float:
            return float(np.square(other - start).sum())

        def violation(other: Position) -> float:
            return float(-self.room(other).clip(max=0).sum())

        position = family.snapped(position)
        while not self.allows(position):
            if family.continuous:
                found = self.minimize(remoteness, np.array(position), [], ftol=1e-12)
                position = tuple(found.tolist())
            # An optimiser cannot change a listed value, so those are changed one at a time.
            others = (each for k in family.stock for each in family.along(position, k))
            other = min(others, key=lambda at: (violation(at), remoteness(at)), default=position)
            if self.allows(position) or violation(other) >= violation(position):
                break
            position = other
        return position

    def least(self, position: Position) -> float:
        """Return the least cost that the constraints allow, by a local search from `position`."""
        found = self.minimize(lambda s: self.cost(s.tolist()) / self.spread, np.array(position), [])
        local = self.cost(found.tolist() if self.allows(found.tolist()) else position)
        return min(local, float(self.of_candidates.min()))

    def minimize(
        self,
        objective: Callable[[Array], float],
        start: Array,
        limits: list[dict[str, Any]],
        further: Sequence[tuple[float, float]] = (),
        radius: float = 1.0,
        **options: float,
    ) -> Array:
        """Minimise a function by SLSQP, within the unit cube and the user's constraints.

        Parameters with listed values stay as they are at `start`.

        Args:
            objective: A function of a position, followed by any further variables.
            start: Its starting point.
            limits: Further constraints, in the form that SciPy takes.
            further: The bounds of the further variables.
            radius: How far each parameter may move from `start`.
            options: Those of SciPy's SLSQP.

        Returns:
            The point at which the optimiser ended.
        """
        count = len(self.family.ranges)
        own = {"type": "ineq", "fun": lambda s: self.room(s[:count]) - self._reserves}
        bounds = [(max(s - radius, 0.0), min(s + radius, 1.0)) for s in start[:count]] + [*further]
        for k in self.family.stock:
            bounds[k] = start[k], start[k]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                objective,
                start,
                method="SLSQP",
                bounds=bounds,
                constraints=limits + [own] * (self._constraints is not None),
                options=options,
            )
        return np.where(np.isfinite(found.x), found.x, start).clip(*np.array(bounds).T)

    def _numbers(self, function: Callable[..., Any], position: Sequence[float], what: str) -> Array:
        """Call the user's `function` and check what it returns. An error calls it `what`."""
        given = function(position)
        given = list(given.values()) if isinstance(given, Mapping) else given
        if given is None or np.asarray(given).dtype == bool:
            cure = " Write h ≤ b as b - h, which is to be kept ≥ 0." * (what == "constraints")
            raise TypeError(f"{what} must return numbers, not {given!r:.80}.{cure}")
        values = float_array(given, f"What {what} returns").ravel()
        if not all(map(math.isfinite, values)):
            raise ValueError(
                f"{what} gives {given!r:.80} at {self.family.values(position)}. It must be finite "
                "all over the ranges."
            )
        return values
