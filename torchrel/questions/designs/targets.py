"""The targets of a design, and the choice of the margins that its search takes into account."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel._base import Subsystem
from torchrel.learning.cases import Case, Knowledge
from torchrel.learning.fits import Fits
from torchrel.moments.estimate import read_target
from torchrel.pools import thinned
from torchrel.questions.requirements import Requirement
from torchrel.records.margins import Margins

# The column that stands for the whole system.
SYSTEM = -1
# A search follows at most this many margins. That is enough, since no more margins govern at once
# than there are parameters.
_MOST_FOLLOWED = 16
# It starts with this many. Each costs a sample, and one more can join in every step.
_FIRST_FOLLOWED = 4
# The margins of an array are predicted this many at a time, to bound the memory.
_BLOCK_COLUMNS = 512


@dataclass(frozen=True)
class Targets:
    """The argument `target_beta` of `design`.

    Attributes:
        beta: One β for all margins, or one for each margin or array by name.
        for_system: Whether it applies to the user's system, and not to each margin.
    """

    beta: float | Mapping[str, float]
    for_system: bool

    @staticmethod
    def read(given: Any, system: object) -> "Targets":
        """Check the `given` argument and return it. `system` is the study's option of that name."""
        if not isinstance(given, Mapping):
            return Targets(read_target(given), system is not None)
        if system is not None:
            raise ValueError("With system=, target_beta is that of the system: pass one number.")
        if not (given and all(isinstance(name, str) for name in given)):
            raise TypeError(f"The keys of target_beta must be margins' names. Got {given!r:.80}.")
        betas = {name: read_target(beta, f"target_beta[{name!r}]") for name, beta in given.items()}
        return Targets(betas, False)

    def by_column(self, margins: Margins) -> Tensor:
        """Return the target of each of the `margins`, or raise a ValueError if one has none."""
        betas = torch.full((len(margins),), torch.nan, dtype=torch.float64, device="cpu")
        if not isinstance(self.beta, Mapping):
            return betas.fill_(self.beta)
        found = {name: margins.find(name) for name in self.beta}
        # A member's own target is applied last, so that it overrides that of its array.
        for name in sorted(found, key=lambda name: -len(found[name] or ())):
            if (columns := found[name]) is None:
                raise ValueError(
                    f"target_beta names {name!r}, but the margins of g are {margins}. The values "
                    "so far are kept."
                )
            betas[columns.start : columns.stop] = self.beta[name]
        if len(without := betas.isnan().nonzero()):
            raise ValueError(
                f"target_beta has no entry for {margins[int(without[0])]!r}. Give each of "
                f"{margins} a target. The values so far are kept."
            )
        return betas

    def follows_all(self, known: Knowledge) -> bool:
        """Return whether there are few enough margins for the search to follow them all."""
        return self.for_system or len(known.data.margins) <= _MOST_FOLLOWED

    def groups(self, margins: Margins) -> dict[float, Tensor]:
        """Return the columns of the `margins`, grouped by their target."""
        betas = self.by_column(margins)
        return {beta: (betas == beta).nonzero()[:, 0] for beta in betas.unique().tolist()}

    def among(self, known: Knowledge, fits: Fits, least: float, most: float) -> Fits:
        """Reduce `fits` to the series system of the margins with targets from `least` to `most`."""
        betas = self.by_column(known.data.margins)
        kept = [k for k, s in enumerate(fits.subsystems) if least <= betas[s.columns[0]] <= most]
        if len(kept) == len(fits.subsystems):
            return fits
        return fits.in_series([fits.subsystems[k] for k in kept], [fits.margins[k] for k in kept])

    def followed(self, known: Knowledge, before: Sequence[int]) -> tuple[int, ...]:
        """Return the columns that the search is to follow.

        Of many margins, those are the ones from `before`. In the first step they are those whose
        values lie the fewest standard deviations above zero.
        """
        y = known.data.y[known.data.succeeded]
        if self.follows_all(known):
            return (SYSTEM,) if self.for_system else tuple(range(y.shape[1]))
        nearness, groups = y.mean(0) / y.std(0).clamp(min=1e-300), self.groups(known.data.margins)
        count = max(_FIRST_FOLLOWED // len(groups), 1)
        nearest = (group[nearness[group].argsort()[:count]] for group in groups.values())
        return tuple(before or torch.cat(list(nearest)).tolist()[-_MOST_FOLLOWED:])

    def requirement(self, known: Knowledge, column: int) -> Requirement:
        """Return the requirement for the margin in `column`, or for the system."""
        fits, margins = known.fits, known.data.margins
        if column == SYSTEM:
            assert not isinstance(self.beta, Mapping)
            return Requirement(column, "system", self.beta, fits, known.data.u)
        owner = next(k for k, each in enumerate(fits.subsystems) if column in each.columns)
        columns = fits.subsystems[owner].columns
        place = int((columns == column).nonzero()[0])
        alone = Subsystem(margins[column], columns[place : place + 1])
        own = fits.in_series([alone], [fits.margins[owner].member(place)])
        beta = float(self.by_column(margins)[column])
        return Requirement(column, margins[column], beta, own, known.data.u)

    def usage(self, whole: Case, count: int) -> Tensor:
        """Estimate each margin's Pf, divided by its target Pf.

        Args:
            whole: The case of a series system of margins.
            count: How many of its failures to sample.

        Returns:
            One ratio for each margin of g. It is 0 for those that are no part of that system.
        """
        pool, fits, margins = whole.pool, whole.fits, whole.data.margins
        chance = pool.probability.clamp(min=1e-300)
        rows = thinned(pool.weights * chance, count)
        weights = (pool.weights @ chance) / (count * chance[rows])
        pf, located = chance.new_zeros(len(margins)), fits.margins_at(pool.u[rows])
        for subsystem, (margin, x) in zip(fits.subsystems, located, strict=True):
            scores, every = margin.scorer(x), torch.arange(len(subsystem.columns), device=x.device)
            for places in every.split(_BLOCK_COLUMNS):
                pf[subsystem.columns[places]] = weights @ torch.special.ndtr(-scores(places))
        return pf / torch.special.ndtr(-self.by_column(margins))


def with_worst(followed: tuple[int, ...], usage: Tensor, excess: float) -> tuple[int, ...]:
    """Add the margin with the largest `usage` to the `followed` ones, if it needs following.

    It does if its usage is `excess` times theirs, and over the square root of `excess`. If there
    are then too many, the one with the least usage is dropped.
    """
    worst = int(usage.argmax())
    if usage[worst] <= excess * max(float(usage[list(followed)].max()), 1 / excess**0.5):
        return followed
    kept = sorted(followed, key=lambda column: -float(usage[column]))[: _MOST_FOLLOWED - 1]
    return tuple(sorted([*kept, worst]))
