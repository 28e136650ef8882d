"""The running sums of an importance sample, and the estimate and interval that they give."""

import math

import torch

from torchrel.moments.estimate import (
    VANISHING,
    Z_95,
    Estimate,
    failure_probability,
    interval_estimate,
)
from torchrel.pools import Domain
from torchrel.simulation.margin import REACH
from torchrel.simulation.sampler import Batch

# With a smaller effective number of failures, the sample variance is not trusted.
_FEW_FAILURES = 50
# This many of the failures are kept, for a refit and for the notes.
_KEPT = 20_000


class Tally:
    """The batches from one sampling density. Each of their points is unbiased for Pf.

    Three probabilities are summed: of failing within the bounds; of failing, with g outside the
    bounds as at the nearest one; and of lying within them without being known to be safe.

    Args:
        domain: Where g may be called.
        plain_share: The share of the points that come from the inputs' own distribution.

    Attributes:
        size: The number of points.
        found: For each of the first batches, its points that fail or whose sign is unknown.
    """

    def __init__(self, domain: Domain, plain_share: float) -> None:
        self._bounds, self._plain_share, self._largest = domain.bounds, plain_share, 0.0
        self._outside = 2 * domain.inputs.dim * failure_probability(REACH)
        self._outside += domain.bounds.probability if domain.bounds else 0.0
        self._sums = torch.zeros(2, 3, dtype=torch.float64, device="cpu")
        self.size = 0
        self.found: list[Batch] = []

    def add(self, batch: Batch) -> None:
        """Count a batch."""
        found, size = batch.unsafe(), len(batch.u)
        failed = found.margins <= 0
        inside = ~self._bounds.outside(found.u) if self._bounds else torch.ones_like(failed)
        terms = torch.stack([failed & inside, failed, inside]) * (size * found.weights)
        self._sums += torch.stack([terms.sum(1), terms.square().sum(1)])
        self.size += size
        self._largest = max(self._largest, float(terms.max()) if len(failed) else 0.0)
        if sum(len(each.u) for each in self.found) < _KEPT:
            self.found.append(found)

    @property
    def pf(self) -> float:
        """The estimate of Pf."""
        return self._part(1).pf

    @property
    def unknown(self) -> float:
        """The probability of the points that g does not show to be either safe or unsafe."""
        return self._part(2).pf - self._part(0).pf + self._outside

    def is_reliable(self, searched: bool) -> bool:
        """Whether the failures were `searched` for to the end, and many of them have been hit."""
        total, square = self._sums[:, 1].tolist()
        return searched and total**2 > _FEW_FAILURES * square

    def estimate(self, searched: bool) -> Estimate:
        """Pf, with an interval that allows for the `unknown` points being safe or unsafe.

        Unless the sample `is_reliable`, the interval also allows for a region that no point has
        hit, by the rule of three.
        """
        unseen = -math.log(0.05) / (self._plain_share * self.size)
        low, high = self._part(0).interval[0], self._part(2).interval[1] + self._outside
        # Where weights have a heavy tail, most samples come out low and with too small a variance.
        # So the upper end allows for one more point with the largest weight so far.
        high += self._largest / self.size
        if not self.is_reliable(searched):
            high += unseen
        if self.pf > 1 - unseen:
            low = max(low - unseen, 0.0)
        return Estimate(self.pf, (min(low, self.pf), min(max(high, self.pf), 1.0)))

    def needed(self, rtol: float) -> float:
        """How many points would give enough failures, and a sampling error within `rtol`."""
        sizes = []
        for total, square in self._sums[:, 1:].T.tolist():
            if total > VANISHING:
                for_one = self.size * square / total**2
                # The interval is symmetric in the logarithm, so its upper side is the longer.
                for_error = (for_one - 1) * (Z_95 / math.log1p(rtol)) ** 2
                sizes.append(max(for_error, _FEW_FAILURES * for_one) + 1)
        return max(sizes, default=math.inf)

    def _part(self, k: int) -> Estimate:
        mean, square = (self._sums[:, k] / self.size).tolist()
        return interval_estimate(min(mean, 1.0), max(square - mean**2, 0.0) / self.size)
