"""The space that a study's points are drawn in, and the part of it where g can be run."""

from dataclasses import dataclass

from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.inputs.derived.bounds import Bounds
from torchrel.inputs.joint.inputs import joint_of
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.pools.draws import Draws


@dataclass(frozen=True)
class Domain:
    inputs: Inputs
    draws: Draws
    bounds: Bounds | None = None

    @property
    def is_whole(self) -> bool:
        """Whether g can be run at any point as it is."""
        return self.bounds is None and not joint_of(self.inputs).discrete

    def project(self, u: Tensor) -> Tensor:
        """The nearest points that are within the bounds, and at their states' own coordinates."""
        return joint_of(self.inputs).snap(u if self.bounds is None else self.bounds.project(u))

    def extended(self, posterior: Posterior) -> Posterior:
        """`posterior`, with each point's value taken where g would be run in its place."""
        return posterior if self.is_whole else Projected(posterior, self.project)

    def as_told(self, u: Tensor) -> Tensor:
        """Where points will be once they are evaluated: near a bound, float64 moves them."""
        return self.inputs.to_normal(self.inputs.to_physical(self.project(u)))
