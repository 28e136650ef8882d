"""The interface through which a study asks a criterion for its next point."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.pool import PoolPosterior

# A ranking holds this many points, so that a study can skip those that it has asked for before.
_RANKED = 16


class SelectionRule(ABC):
    """Ranks the points of a pool as candidates for the next run of g."""

    @abstractmethod
    def rank(
        self, pool: PoolPosterior, fits: Sequence[FittedSurrogate], waiting: Tensor, allowed: Tensor
    ) -> Tensor:
        """Find the best few points of the pool.

        Args:
            pool: The N points, with the posterior at each.
            fits: The fitted surrogate of each of the pool's margins.
            waiting: The points that are chosen but not yet evaluated, B × d.
            allowed: A mask (N) of the points that may be chosen.

        Returns:
            Indices into the pool, best first, on the host.
        """


def best_of(rows: Tensor, scores: Tensor) -> Tensor:
    """The few of the indices `rows` that have the largest `scores`, best first."""
    # topk would rank a NaN above every number.
    return rows[scores.nan_to_num(nan=-torch.inf).topk(min(len(rows), _RANKED)).indices]
