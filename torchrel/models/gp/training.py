"""What a fit is given: the observations, and what the study knows about them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from torchrel._base import Kind, Observations
from torchrel.models.gp.rounding import failure_edge, rounding_steps
from torchrel.models.gp.warps import Warp, typical_size

if TYPE_CHECKING:
    from torchrel.inputs.derived.chain import ChainRule
    from torchrel.models.gp.parts import KernelPart

Features = Callable[[Tensor], Tensor]
"""A map from points (… × d) to the coordinates that a kernel reads: one more for each angle."""

UNWRAPPED = "unwrapped"
"""The name of the space in which periodic inputs are taken for plain ones."""
UNWRAPPED_PENALTY = 6.0
"""The log prior odds against that space. An input that was declared periodic most likely is."""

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


class Regressor(Protocol):
    """A margin of a coarse model, known through its surrogate, for use in the trend of g."""

    @property
    def warp(self) -> Warp:
        """The warp of its surrogate."""

    def warped(self) -> "Regressor":
        """The same function, read in that warp."""

    def moments(self, u: Tensor) -> Tensor:
        """Its standardised mean and deviation at `u`, and a factor for `covariance_with`: N × 3."""

    def pieces(self, u: Tensor) -> Tensor:
        """If it is the least of K planes: their values in the same units, N × K. Else N × 1."""

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """As for a posterior, but still to be multiplied by the factors of both points."""


@dataclass(frozen=True)
class TrainingData:
    """Observations of one margin or many. In a study, their points are in standard normal space.

    Where an observation is missing, `y` has a guess, which only the starts of a search may use.
    """

    observed: Observations
    noise_declared: bool = False
    """Whether the user has said that there is noise, of known or unknown size."""
    spaces: Mapping[str, Features] = field(default_factory=dict)
    """The maps to "physical" and other spaces. "normal" space is by default the points' own."""
    angles: tuple[int, ...] = ()
    """The columns of periodic inputs. A space has their sines there, and their cosines last."""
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
    coarse: tuple[Regressor, ...] = ()
    """The margins of a coarse model, which a trend may follow."""
    chain: "ChainRule | None" = None
    """What converts the observations' gradients, which are in physical units."""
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
        """The number of coordinates, which is the same in all spaces."""
        return self.points[self.physical_space].shape[-1]

    @property
    def physical_space(self) -> str:
        """The name of the space whose coordinates are scaled physical values."""
        return "physical" if "physical" in self.spaces else "normal"

    def first(self, count: int) -> "TrainingData":
        return replace(self, observed=self.observed[:count])

    def with_values(self, y: Tensor) -> "TrainingData":
        return replace(self, observed=replace(self.observed, y=y))

    def margins(self, columns: int | Tensor) -> "TrainingData":
        return replace(self, observed=self.observed.margins(columns))

    @property
    def is_censored(self) -> bool:
        """Whether any observation is not a value."""
        return self.observed.kinds is not None and bool(self.observed.kinds.any())

    @cached_property
    def valued(self) -> Tensor | slice:
        """An index of the observations of one margin that are values."""
        return self.observed.are(Kind.VALUE) if self.is_censored else slice(None)

    @property
    def values(self) -> Tensor:
        """The entries of one margin's `y` that are values."""
        return self.y[self.valued]

    def with_stand_ins(self, kept: Tensor | None = None) -> "TrainingData":
        """With a value for each bound, for a fit that has to do without bounds.

        The value is the bound itself, but must have the sign that the bound shows. So a bound at 0
        becomes a typical value of that sign, and one that leaves the sign open becomes 0. The
        margins in the mask `kept` keep their bounds.
        """
        observed, y, kinds = self.observed, self.y, self.observed.kinds
        if kinds is None:
            return self
        if self.levels is None:
            sign = (observed.least > 0).to(y) - (observed.most <= 0).to(y)
            size = torch.where(y == 0, typical_size(y), y.abs())
            y = torch.where(observed.are(Kind.ABOVE) | observed.are(Kind.AT_MOST), sign * size, y)
        if kept is None:
            return replace(self, observed=replace(observed, y=y, kinds=None))
        y = torch.where(kept, self.y, y)
        return replace(self, observed=replace(observed, y=y, kinds=kinds * kept))

    @property
    def window(self) -> tuple[Tensor, Tensor]:
        """For each margin, the range outside which a further run is expected to give a bound."""
        y, are = self.y, self.observed.are
        ends = []
        for sign, kind in ((-1, Kind.AT_MOST), (1, Kind.ABOVE)):
            bound = (sign * y).masked_fill(~are(kind), math.inf).amin(0)
            value = (sign * y).masked_fill(~are(Kind.VALUE), -math.inf).amax(0)
            ends.append(sign * bound.maximum(value))
        return ends[0], ends[1]

    @cached_property
    def features(self) -> dict[str, Features]:
        """The spaces in which a kernel can work, by name."""
        principal = {"principal": self.principal} if self.principal else {}
        return {"normal": torch.nn.Identity(), **self.spaces, **principal}

    @cached_property
    def points(self) -> dict[str, Tensor]:
        """The points' coordinates in each of those spaces."""
        return {space: features(self.u) for space, features in self.features.items()}

    @cached_property
    def rounding(self) -> Tensor | None:
        """The step that each value was rounded to, if the values were rounded."""
        distinct = (self.u.sort(0).values.diff(dim=0) > 0).sum(0).max()
        scattered = distinct > _SCATTERED * len(self.u)
        steps = rounding_steps(self.values) if self.may_be_rounded and scattered else None
        if steps is None or not self.is_censored:
            return steps
        valued = self.observed.are(Kind.VALUE)
        return torch.full_like(self.y, float(steps.min())).masked_scatter(valued, steps)

    @property
    def needs_noise(self) -> bool:
        """Whether every form must have noise.

        For rounded values the evidence cannot decide that, since many equal values look exact.
        """
        return self.noise_declared or (not self.shared and self.rounding is not None)

    @cached_property
    def failure_edge(self) -> float:
        """The level of the smoothed values at which g begins to fail.

        If g was rounded, that lies up to half a step from zero.
        """
        if self.shared or self.levels or self.rounding is None:
            return 0.0
        return failure_edge(self.values, self.rounding[self.valued])
