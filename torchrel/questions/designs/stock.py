"""Proposes other listed values for a design, without trying all their combinations.

Each parameter is changed by itself, which gives a table of its effects on the cost, the constraints
and the slacks. Sums of those effects predict very many combinations at once. A sum ignores how the
changes interact, so the combinations are ranked by how large an interaction would have to be for
them to beat the present design. Only the first in that order are looked at more closely.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from torchrel.inputs import Position
from torchrel.questions.designs.costs import Costs
from torchrel.questions.designs.descent import At, SlackModel
from torchrel.records.points import Array

# The table of effects has all values of a list of up to `_WHOLE_LIST`, or in a thorough search
# `_THOROUGH_LIST`. Of a longer list, sorted by cost, it has those `_STEPS` from the present value.
_WHOLE_LIST, _THOROUGH_LIST = 32, 512
_STEPS = np.unique(np.r_[:8, np.geomspace(8, 10_000, 14).astype(int)])
# For a continuous parameter, the table has these moves in the unit cube, in both directions.
_MOVES = np.r_[0, np.geomspace(0.01, 1, 10)]
# To save time in a usual step, the table uses only every `_STRIDE`-th point of the `SlackModel`.
_STRIDE = 4
# Combinations are built one parameter at a time, and `_MOST_COMBINATIONS` are kept, the smallest
# changes first. Up to `_MOST_PRICED` of them get their exact cost and constraints, and up to
# `_SHORTLIST` of those that pass go to the slacks' model. A thorough search takes `_THOROUGH` times
# as many.
_MOST_COMBINATIONS, _MOST_PRICED, _SHORTLIST, _THOROUGH = 600, 300, 24, 8
# A usual and a thorough search allow for changes that interact by these fractions of the smaller
# ones. For a product such as n · A, the second covers halving one and doubling the other.
_INTERACTION = 0.25, 1.0
# A model of the slacks may underpredict by this much in β.
_MODEL_ERROR = 0.03


@dataclass(frozen=True)
class Neighbourhood:
    """The combinations of listed values around one design.

    Attributes:
        costs: The cost and the constraints.
        at: The surrogates by position.
        centre: The design.
        model: The model of the slacks there.
        needed: The slack that each limit must have in a better design.
        enough: The slack beyond which a design is no better for having more.
        ceiling: The cost that is to be beaten. It is infinite if the design is not safe.
        thorough: Whether to look further than a usual step has time for.
    """

    costs: Costs
    at: At
    centre: Position
    model: SlackModel
    needed: float
    enough: float
    ceiling: float
    thorough: bool

    def shortlist(self, tried: Collection[tuple[int, ...]]) -> list[Position]:
        """Return the designs that may be better, the likeliest first, without the sizes `tried`."""
        costs, factor = self.costs, _THOROUGH if self.thorough else 1
        ranked = islice(self._ranked(factor * _MOST_COMBINATIONS), factor * _MOST_PRICED)
        found = (each for each in ranked if costs.family.sizes(each) not in tried)
        # The table's steps in a continuous parameter are too coarse to rule any sizes out.
        if costs.family.continuous:
            found = (costs.nearest(each) for each in islice(found, _SHORTLIST))
        else:
            found = (each for each in found if costs.cost(each) < self.ceiling)
        listed = list(islice(filter(costs.allows, found), factor * _SHORTLIST))
        return self.passing(listed, self.model)

    def passing(self, designs: list[Position], model: SlackModel) -> list[Position]:
        """Return those of the `designs` that may be safe enough by `model`, the doubtful ones last.

        A model knows only the failures at its own design, so elsewhere it passes too many.
        """
        if self.costs.family.continuous or not designs:
            return designs
        slack = model(list(map(self.at, designs))).min(1) - self.needed
        order = np.argsort(slack < 0, kind="stable")
        return [designs[k] for k in order if slack[k] >= -_MODEL_ERROR]

    def _ranked(self, most: int) -> Iterator[Position]:
        """One design for each set of sizes, by the interaction that it needs and then by merit."""
        shares, effects = zip(*map(self._table, range(len(self.centre))), strict=True)
        rows, size = np.zeros((1, 0), dtype=int), np.zeros(1, dtype=int)
        for own in shares:
            kept = np.argsort(size, kind="stable")[:most]
            old, new = np.repeat(kept, len(own)), np.tile(np.arange(len(own)), len(kept))
            rows, size = np.column_stack([rows[old], new]), size[old] + new
        total, magnitude, largest = np.zeros((3, len(rows), effects[0].shape[1]))
        for table, column in zip(effects, rows.T, strict=True):
            total += table[column]
            change = np.abs(table)[column]
            magnitude, largest = magnitude + change, np.maximum(largest, change)
        costs, slacks = self.costs, self.model.slacks
        of_slacks, smaller = slice(1, 1 + len(slacks)), magnitude - largest + 1e-300
        smaller[:, of_slacks] += _MODEL_ERROR
        # A design is better if none of these is negative.
        now = self.ceiling - costs.cost(self.centre), slacks - self.needed, costs.room(self.centre)
        deficit = -(np.hstack(now) + total).clip(max=0)
        interaction = (deficit / np.maximum(smaller, deficit * 1e-9)).max(1)
        shortfall = (self.enough - slacks - total[:, of_slacks]).max(1).clip(min=0)
        keys = np.stack([-total[:, 0], shortfall * (self.ceiling == math.inf), interaction])
        kept = np.flatnonzero(interaction <= _INTERACTION[self.thorough])
        seen = set()
        for row in rows[kept[np.lexsort(keys[:, kept])]].tolist():
            if (sizes := tuple(row[k] for k in costs.family.stock)) not in seen:
                seen.add(sizes)
                yield tuple(own[k] for own, k in zip(shares, row, strict=True))

    def _table(self, k: int) -> tuple[list[float], Array]:
        """Some positions of parameter `k`, its present one first and then by the change in cost.

        Returns:
            The positions, and for each a row with the saving, the gain in each slack, and the gain
            in each constraint.
        """
        costs, centre = self.costs, self.centre
        moves = np.unique((centre[k] + np.r_[_MOVES, -_MOVES]).clip(0, 1)).tolist()
        line = costs.family.along(centre, k, () if k in costs.family.stock else moves)
        prices = np.array(list(map(costs.cost, line)))
        order = np.argsort(prices, kind="stable")
        steps = np.abs(np.arange(len(line)) - order.tolist().index(line.index(centre)))
        if len(line) > (_THOROUGH_LIST if self.thorough else _WHOLE_LIST):
            kept = np.isin(steps, _STEPS) | np.isin(np.arange(len(line)), [0, len(line) - 1])
            order, steps = order[kept], steps[kept]
        order = order[np.argsort(steps, kind="stable")]
        line = [line[j] for j in order]
        slacks = self.model.thinned(1 if self.thorough else _STRIDE)(list(map(self.at, line)))
        table = np.column_stack([-prices[order], slacks, np.array(list(map(costs.room, line)))])
        return [position[k] for position in line], table - table[0]
