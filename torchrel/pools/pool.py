"""The interface through which a study gets its initial design and its pools."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torchrel._base import State
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.draws import Draws

Predict = Callable[[Tensor, Tensor], PoolPosterior]
"""A function from points (N × d) and their N weights to the surrogates' predictions there."""

S = TypeVar("S", bound=State)


class Pool(ABC, Generic[S]):
    """A way to draw weighted points in standard normal space.

    The points serve both to estimate Pf and as candidates for the next run. What a pool learns
    goes into a state of type S, which the study passes from each step to the next.
    """

    is_fixed: ClassVar[bool]
    """Whether every step has the same points, so that work on them can be cached."""

    @abstractmethod
    def design_size(self, dim: int) -> int:
        """The number of runs in the initial design, for `dim` inputs."""

    @abstractmethod
    def design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Choose the initial design.

        Args:
            draws: The study's random numbers.
            count: The size of the design.
            attempt: 0 for the design itself. Each higher number gives other points, to replace
                those at which g gave no value.

        Returns:
            Up to `count` points, on the host.
        """

    @abstractmethod
    def draw(
        self, predict: Predict, draws: Draws, state: S | None, step: int, failed: Tensor
    ) -> tuple[PoolPosterior, S]:
        """Draw the pool of one step.

        Args:
            predict: Evaluates the surrogates on a pool.
            draws: The study's random numbers.
            state: What the last step returned, or None at the first.
            step: A number that differs from step to step, and selects the random stream.
            failed: The runs at which the system failed, n × d.

        Returns:
            The predictions on the pool, and the state for the next step.
        """

    @abstractmethod
    def refine(
        self, predict: Predict, draws: Draws, state: S, step: int, pool: PoolPosterior, cov: float
    ) -> tuple[PoolPosterior, S]:
        """Enlarge a step's pool for a final estimate.

        Args:
            predict: As for `draw`.
            draws: As for `draw`.
            state: What `draw` returned.
            step: As for `draw`.
            pool: What `draw` returned.
            cov: The coefficient of variation of Pf that the sampling error should not exceed.

        Returns:
            A pool that meets `cov`, or else the largest that is allowed, and the new state.
        """
