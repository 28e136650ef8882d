"""What to make of runs that were given as data: whether to believe them, and which to fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.pools.domain import Domain
from torchrel.records.data import Evaluations

# A fit costs the cube of its rows. Of more new ones than this, it takes so many, and two an input.
_MOST_NEW_ROWS, _CHOSEN_ROWS = 400, 200
# A point this close to a given row repeats it. One this close is best explained by that row.
_SAME_POINT, _BESIDE = 1e-3, 0.6
# A repeat may also fail, or come back rounded by this much. After so many, no more are tried.
_ROUNDED, _MOST_REPEATS = 0.05, 4
# A repeated run disagrees beyond this share of a margin's usual size, which allows for rounded
# tables; beyond the second under noise of unknown size, or so many deviations of a known one.
_TOLERANCE, _NOISY_TOLERANCE, _NOISE_DEVIATIONS = 0.02, 0.3, 6.0
# If this many repeated rows disagree and none agrees, all given rows are from another model.
_ALL_WRONG = 2


@dataclass(frozen=True)
class Recheck:
    """The given rows that were run again, by their places in the data."""

    given: Tensor
    """A mask of those that have values."""
    agreeing: list[int]
    disagreeing: list[int]

    @staticmethod
    def of(data: Evaluations, noise: float | str | None) -> "Recheck":
        given = data.succeeded & data.succeeded.new_tensor([o == "given" for o in data.origins])
        old, new = given.nonzero()[:, 0], (data.succeeded & ~given).nonzero()[:, 0]
        if not (len(old) and len(new)):
            return Recheck(given, [], [])
        mode = "donot_use_mm_for_euclid_dist"
        gaps, nearest = torch.cdist(data.u[new], data.u[old], compute_mode=mode).min(1)
        old, new = old[nearest[gaps < _SAME_POINT]], new[gaps < _SAME_POINT]
        large = data.y[given].abs().mean(0)
        tolerance = (_NOISY_TOLERANCE if noise == "estimate" else _TOLERANCE) * large
        if isinstance(noise, float):
            tolerance = tolerance.clamp(min=_NOISE_DEVIATIONS * noise)
        differs = ((data.y[old] - data.y[new]).abs() > tolerance).any(1)
        return Recheck(given, old[~differs].unique().tolist(), old[differs].unique().tolist())

    @property
    def all_wrong(self) -> bool:
        return len(self.disagreeing) >= _ALL_WRONG and not self.agreeing

    @property
    def set_aside(self) -> list[int]:
        return self.given.nonzero()[:, 0].tolist() if self.all_wrong else self.disagreeing

    def next_row(
        self, data: Evaluations, values: Tensor, doubted: Sequence[int], domain: Domain
    ) -> int | None:
        """A given row to run again, since the runs `doubted` do not go with the others."""
        if self.all_wrong or not self.given.any() or not (doubted or self.disagreeing):
            return None
        asked = data.u[[origin != "given" for origin in data.origins]]
        tried = self.given & (torch.cdist(data.u, asked) < _ROUNDED).any(1)
        runnable = (domain.project(data.u) - data.u).norm(dim=1) < _SAME_POINT
        unchecked = self.given & runnable & ~tried
        if not unchecked.any() or tried.sum() >= _MOST_REPEATS:
            return None
        rows = unchecked.nonzero()[:, 0]
        size = values[rows].abs().amin(1)
        if not doubted:
            return None if self.agreeing else int(rows[size.argmax()])
        gaps = torch.cdist(data.u[rows], data.u[list(doubted)]).amin(1)
        if gaps.min() < _BESIDE and len(self.agreeing) < _ALL_WRONG:
            return int(rows[gaps.argmin()])
        # Near zero, a value in other units would still agree.
        telling = gaps.masked_fill(size < size.quantile(0.25), torch.inf)
        return None if self.agreeing else int(rows[telling.argmin()])


def informative(u: Tensor, nearness: Tensor) -> Tensor:
    """The indices of the rows to fit: all, or well spread ones, most of them near failure.

    `nearness` orders the rows from the limit state outwards.
    """
    n, dim = u.shape
    count = _CHOSEN_ROWS + 2 * dim
    if n <= max(_MOST_NEW_ROWS, count):
        return torch.arange(n, device=u.device)
    appeal = (nearness.argsort().argsort() + count / 4) ** -0.5
    gaps, chosen = torch.full_like(u[:, 0], 1e3), []
    for _ in range(count):
        chosen.append(int((gaps * appeal).argmax()))
        gaps = gaps.minimum((u - u[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen, device=u.device).unique()
