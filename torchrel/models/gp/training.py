"""What a fit is given: the observations, and what the study knows about them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchrel._base import Observations
from torchrel.models.gp.rounding import failure_edge, rounding_steps

if TYPE_CHECKING:
    from torchrel.models.gp.parts import KernelPart

Features = Callable[[Tensor], Tensor]
"""A map from points (… × d) to the coordinates that a kernel reads (… × d)."""

# Exact values can lie on a grid if the points do. Rounding is therefore looked for only if some
# input takes different values at this share of the points.
_SCATTERED = 0.7


@dataclass(frozen=True)
class PrincipalAxes:
    """`features`, rotated onto the principal `axes` (d × d) of the gradients of many margins.

    `sizes` are the gradients' root mean squares along the axes, up to a factor. The margins are
    mostly nonlinear along the few axes with large sizes, which then get the short length scales.
    """

    features: Features
    axes: Tensor
    sizes: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        return self.features(u) @ self.axes.to(u)


@dataclass(frozen=True)
class TrainingData:
    """The values of one margin or many. In a study, their points are in standard normal space."""

    observed: Observations
    noise_declared: bool = False
    """Whether the user has said that there is noise, of known or unknown size."""
    physical: Features | None = None
    """The map to scaled physical values, unless those are the points themselves."""
    discrete: tuple[int, ...] = ()
    """The columns of discrete inputs."""
    fields: tuple[tuple[int, ...], ...] = ()
    """The columns of each random field's terms."""
    surprising: bool = False
    """Whether a new value was far from its prediction, so that any form may now be the best."""
    levels: tuple[float, float] | None = None
    """If limit states are wanted at all levels of g in a range, and not at 0: that range."""
    shared: bool = False
    """Whether the surrogate must be one smooth Kriging, whose kernel other margins can share."""
    principal: PrincipalAxes | None = None
    """For a member of an array of margins: the axes along which the members vary."""
    array_mean: Tensor | None = None
    """For a member that is to have a `Bend`: the members' mean, each in units of its spread."""
    rival_kernels: tuple["KernelPart", ...] = ()
    """The user's own kernels, which compete with the built-in ones."""
    may_be_rounded: bool = True
    """Whether to look for rounding in the values. A model of one fixed form does not."""
    shortest_lengthscale: float | None = None
    """For points in arbitrary units: the least length scale, in deviations of the points.

    With None, the coordinates are taken to be of order one.
    """

    @property
    def u(self) -> Tensor:
        return self.observed.x

    @property
    def y(self) -> Tensor:
        return self.observed.y

    @property
    def dim(self) -> int:
        return self.observed.x.shape[-1]

    def first(self, count: int) -> "TrainingData":
        return replace(self, observed=self.observed[:count])

    def with_values(self, y: Tensor) -> "TrainingData":
        return replace(self, observed=replace(self.observed, y=y))

    @cached_property
    def features(self) -> dict[str, Features]:
        """The spaces in which a kernel can work, by name."""
        maps = {"physical": self.physical, "principal": self.principal}
        return {"normal": torch.nn.Identity()} | {s: f for s, f in maps.items() if f is not None}

    @cached_property
    def points(self) -> dict[str, Tensor]:
        """The points' coordinates in each of those spaces."""
        return {space: features(self.u) for space, features in self.features.items()}

    @cached_property
    def rounding(self) -> Tensor | None:
        """The step that each value was rounded to, if the values were rounded."""
        distinct = (self.u.sort(0).values.diff(dim=0) > 0).sum(0).max()
        scattered = distinct > _SCATTERED * len(self.u)
        return rounding_steps(self.y) if self.may_be_rounded and scattered else None

    @property
    def needs_noise(self) -> bool:
        """Whether every form must have noise.

        Rounded values are not left to the evidence: they pass for exact while most are equal.
        """
        return self.noise_declared or (not self.shared and self.rounding is not None)

    @cached_property
    def failure_edge(self) -> float:
        """The level of the smoothed values at which g begins to fail.

        If g was rounded, that lies up to half a step from zero.
        """
        if self.shared or self.levels or self.rounding is None:
            return 0.0
        return failure_edge(self.y, self.rounding)
