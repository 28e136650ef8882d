"""What a kind of pool must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torchrel._base.state import State
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.draws import Draws

Predict = Callable[[Tensor, Tensor], PoolPosterior]
"""From a pool's points and weights to the posterior on it."""

S = TypeVar("S", bound=State)


class Pool(ABC, Generic[S]):
    """Draws weighted points, and hands a state of type S from step to step."""

    is_fixed: ClassVar[bool]
    """Whether the points stay from step to step, so that work on them can be kept."""

    @abstractmethod
    def design_size(self, dim: int) -> int: ...

    @abstractmethod
    def design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Initial points. Each later `attempt` gives others, to stand in for failed runs."""

    @abstractmethod
    def draw(
        self, predict: Predict, draws: Draws, state: S | None, step: int, failures: Tensor
    ) -> tuple[PoolPosterior, S]:
        """The pool of one step. `failures` are the evaluated points that failed."""

    @abstractmethod
    def refine(
        self, predict: Predict, draws: Draws, state: S, step: int, pool: PoolPosterior, cov: float
    ) -> tuple[PoolPosterior, S]:
        """`pool`, or as far as it can a larger one with a sampling error of `cov` times Pf."""
