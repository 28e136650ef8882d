"""What a criterion must do to take part in a study."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.pool import PoolPosterior

# Enough to get past points that were asked before.
_RANKED = 16


class SelectionRule(ABC):
    @abstractmethod
    def rank(
        self,
        pool: PoolPosterior,
        surrogates: Sequence[FittedSurrogate],
        waiting: Tensor,
        allowed: Tensor,
    ) -> Tensor:
        """The best few of the `allowed` points (a mask), best first, given those `waiting` (B × d).

        `surrogates` has one entry for each of the pool's margins.
        """


def best_of(rows: Tensor, scores: Tensor) -> Tensor:
    # A NaN would come first.
    return rows[scores.nan_to_num(nan=-torch.inf).topk(min(len(rows), _RANKED)).indices]
