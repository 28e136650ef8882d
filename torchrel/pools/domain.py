"""A study's standard normal space, and the points in it at which g can be run."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchrel.inputs import Bounds, Circles, Inputs, joint_of
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.pools.draws import Draws


@dataclass(frozen=True)
class Domain:
    """A pool can hold any point, but g is run only within its bounds and at discrete states.

    Attributes:
        inputs: The random inputs.
        draws: The study's random numbers.
        bounds: The ranges of the inputs that g accepts, if the user has given any.
    """

    inputs: Inputs
    draws: Draws
    bounds: Bounds | None = None

    @cached_property
    def circles(self) -> Circles:
        """The directions and distances in this space, which has a circle for each angle."""
        return Circles(self.inputs)

    @property
    def is_unrestricted(self) -> bool:
        """Whether g can be run at every point, so that `project` changes nothing."""
        return self.bounds is None and not joint_of(self.inputs).discrete

    def project(self, u: Tensor) -> Tensor:
        """The nearest points to `u` (n × d) at which g can be run.

        They lie within the bounds, and each discrete input has the one coordinate that represents
        its state.
        """
        return joint_of(self.inputs).snap(u if self.bounds is None else self.bounds.project(u))

    def extended(self, posterior: Posterior) -> Posterior:
        """`posterior`, extended to the whole space by evaluating it at each point's projection."""
        return posterior if self.is_unrestricted else Projected(posterior, self.project)

    def as_told(self, u: Tensor) -> Tensor:
        """The coordinates that the points `u` (n × d) will have once they are run and recorded.

        A run is recorded in physical units. Near the end of an input's range, rounding there can
        move a point noticeably in standard normal space.
        """
        return self.inputs.to_normal(self.inputs.to_physical(self.project(u)))
