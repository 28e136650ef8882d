"""A study's standard normal space, and the points in it at which g can be run."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.nn.functional import pad

from torchrel.inputs import Bounds, Circles, Inputs, joint_of
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.pools.draws import Draws


@dataclass(frozen=True)
class Domain:
    """A pool can hold any point, but g is run only within its bounds and at discrete states.

    If Pf counts g's scatter, the inputs' coordinates are followed by some for that. g is never
    given those, so a run is taken to lie where they are zero.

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
    def scatter_dim(self) -> int:
        """The number of coordinates that belong to the scatter."""
        return self.draws.dim - self.inputs.dim

    def with_scatter(self, dim: int) -> "Domain":
        """This domain with `dim` coordinates for the scatter."""
        if dim == self.scatter_dim:
            return self
        draws = Draws(self.draws.seed, self.inputs.dim + dim, self.draws.device, self.draws.strata)
        return Domain(self.inputs, draws, self.bounds)

    def of_inputs(self, u: Tensor) -> Tensor:
        """The coordinates of the points `u` that belong to the inputs."""
        return u[..., : self.inputs.dim] if self.scatter_dim else u

    def padded(self, u: Tensor) -> Tensor:
        """Points with the inputs' coordinates, completed by a scatter of zero."""
        return pad(u, (0, self.scatter_dim)) if self.scatter_dim else u

    def undrawn(self, u: Tensor) -> Tensor:
        """The same, completed by NaN. A posterior there predicts a run, with its scatter."""
        return pad(u, (0, self.scatter_dim), value=math.nan)

    @property
    def is_unrestricted(self) -> bool:
        """Whether g can be run at all values of the inputs."""
        return self.bounds is None and not joint_of(self.inputs).discrete

    def project(self, u: Tensor) -> Tensor:
        """The nearest points to `u` (n × d) at which g can be run.

        They lie within the bounds, and each discrete input has the one coordinate that represents
        its state. If `u` has coordinates for the scatter, those become zero.
        """
        if u.shape[-1] > self.inputs.dim:
            return self.padded(self.project(self.of_inputs(u)))
        return joint_of(self.inputs).snap(u if self.bounds is None else self.bounds.project(u))

    def extended(self, posterior: Posterior) -> Posterior:
        """`posterior`, extended to the whole space by evaluating it at each point's projection."""
        return posterior if self.is_unrestricted else Projected(posterior, self.project)

    def as_told(self, u: Tensor) -> Tensor:
        """The coordinates that the points `u` (n × d) will have once they are run and recorded.

        A run is recorded in physical units. Near the end of an input's range, rounding there can
        move a point noticeably in standard normal space.
        """
        if u.shape[-1] > self.inputs.dim:
            return self.padded(self.as_told(self.of_inputs(u)))
        return self.inputs.to_normal(self.inputs.to_physical(self.project(u)))
