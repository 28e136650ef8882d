"""The geometry of periodic inputs, for code that picks or compares standard normal points.

The two tails of a heading's normal score are no extremes: both are the *seam*, where 360° meets 0°.
So an angle whose values go round most of its circle is *round*, and has a position on the circle,
its *phase*, in place of a distance from the median. The other coordinates of a point are its
*radial* part. An angle that keeps to a sector has true tails, and counts as radial.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base.arrays import on_host, through_numpy
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.periods import BULK
from torchrel.inputs.joint.transform import Joint
from torchrel.inputs.laws.law import normal_log_density
from torchrel.inputs.variables.discrete import DiscreteLaw

TURN = 2 * math.pi
# An angle is round if its bulk spans this share of the circle. Four compass directions span 0.75.
_ROUND = 0.74
# The least radius of a circle, in standard deviations of the other inputs. g usually changes as
# much from one side of the circle to the other as it does over the range of a study's runs.
_LEAST_RADIUS = 2.0
# A continuous angle is tabulated at these normal scores.
_SCORES = np.linspace(-9, 9, 1153)


def shortest(turning: Tensor) -> Tensor:
    """The same differences of phase, taken the short way round: between −π and π."""
    return (turning + math.pi) % TURN - math.pi


class Angle:
    """One periodic input, as a function of its own coordinate in standard normal space.

    Phases are in radians from the median. An angle that depends on other inputs is taken with those
    at their medians, which distorts its circle but keeps the seam.

    Attributes:
        name, period: As declared.
        column: Its column in standard normal space.
        median: Its median, in its own units.
        bulk: The phases at the two ends of the range that holds 99.95 % of its values.
        is_round: Whether those span most of the circle.
        resultant: The mean of cos(phase): near 1 for a narrow angle, and 0 for a uniform one.
        deviation: The standard deviation of the phase, up to that of a uniform one.
        radius: The radius of its circle, on which a narrow angle has a deviation of about one.
    """

    def __init__(self, joint: Joint, name: str) -> None:
        self.name, self.period = name, joint.periods[name]
        self.column, law = joint.random_names.index(name), joint.laws.get(name)
        self._states = law if isinstance(law, DiscreteLaw) else None
        self._scores = self._states.representatives if self._states else _SCORES
        values, log_density = (each.numpy() for each in joint.along(name, on_host(self._scores)))
        self.median, *ends = joint.along(name, on_host(np.r_[0, BULK]))[0].tolist()
        self._phases = (values - self.median) * TURN / self.period
        self.bulk = [(end - self.median) * TURN / self.period for end in ends]
        self.is_round = self.bulk[1] - self.bulk[0] >= _ROUND * TURN
        weights = self._states.probabilities if self._states else special.softmax(-(_SCORES**2) / 2)
        self.resultant = float(weights @ np.cos(self._phases))
        within = self._phases.clip(-TURN, TURN)
        self.deviation = min(math.sqrt(weights @ (within - weights @ within) ** 2), TURN / 12**0.5)
        self.radius = max(_LEAST_RADIUS, 1 / self.deviation)
        self._log_density = log_density.clip(-1e3, 1e3) + math.log(self.period / TURN)
        # A density can grow without limit towards a bound, so its peak is sought further in.
        self._peak = self._log_density[np.abs(self._scores) < 3].max()

    def phase(self, z: Tensor) -> Tensor:
        """The phase at each coordinate `z`. It keeps count of whole turns."""
        return self._interpolated(self._phases, z)

    def turned(self, z: Tensor, phase: Tensor) -> Tensor:
        """The coordinates nearest to `z` that have each `phase`, or come as close as they can."""
        (low, high), now = self.bulk, self.phase(z)
        wanted = now + shortest(phase - now)
        # Beyond the seam, the same phase is found at the other end of the range.
        offset = wanted - (low + high) / 2
        wanted = wanted - TURN * offset.sign() * (offset.abs() > max(high - low, TURN) / 2)
        if (law := self._states) is None:
            return through_numpy(lambda each: np.interp(each, self._phases, self._scores), wanted)
        values = self.median + wanted * self.period / TURN
        return through_numpy(lambda each: law.representatives[law.nearest(each)], values)

    def rarity(self, z: Tensor) -> Tensor:
        """How unlikely the angle is at `z`, expressed as an equivalent normal score.

        At that score, a normal density lies as far below its peak as the angle's density does.

        That is `z` itself for a normal angle, and 0 for a uniform one, wherever its seam is.
        """
        drop = self._interpolated(self._peak - self._log_density, z)
        return z.sign() * (2 * drop.clamp(min=0)).sqrt()

    def stretch(self, z: Tensor) -> Tensor:
        """dz/ds, for the arc s in units of `deviation`. It is 1 for a narrow normal angle."""
        log_ratio = self._interpolated(self._log_density, z) - normal_log_density(z.clamp(-9, 9))
        return self.deviation * log_ratio.exp()

    def _interpolated(self, table: np.ndarray, z: Tensor) -> Tensor:
        return through_numpy(lambda each: np.interp(each, self._scores, table), z)


class Circles:
    """The geometry of a standard normal space. Without periodic inputs it is the Euclidean one.

    Its methods take points as n × k.

    Attributes:
        angles: The periodic inputs.
        round: Those a of them that are round.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.angles = [Angle(joint_of(inputs), name) for name in inputs.periodic]
        self.round = [angle for angle in self.angles if angle.is_round]

    def radial(self, u: Tensor) -> Tensor:
        """The points with each round angle's coordinate set to 0."""
        return self._replaced(u, [torch.zeros_like(u[:, 0])] * len(self.round))

    def with_radial(self, u: Tensor, radial: Tensor) -> Tensor:
        """Points with the round angles of `u`, and the other coordinates of `radial`."""
        return self._replaced(radial, [u[:, angle.column] for angle in self.round])

    def phases(self, u: Tensor) -> Tensor:
        """The phases of the round angles, n × a."""
        phases = [angle.phase(u[:, angle.column, None]) for angle in self.round]
        return torch.cat([u[:, :0], *phases], 1)

    def turned(self, u: Tensor, phases: Tensor) -> Tensor:
        """The points with their round angles turned to `phases` (n × a)."""
        pairs = zip(self.round, phases.T, strict=True)
        return self._replaced(u, [angle.turned(u[:, angle.column], each) for angle, each in pairs])

    def unrolled(self, u: Tensor, start: Tensor) -> Tensor:
        """The points with each round angle as its arc, 0 to 2π, from that of `start` (1 × k)."""
        return self._replaced(u, list(((self.phases(u) - self.phases(start)) % TURN).T))

    def embedded(self, u: Tensor) -> Tensor:
        """The points with two coordinates for each angle, which place it on its circle."""
        if not self.angles:  # A pool can have millions of points, which are then not copied.
            return u
        points, further = u.clone(), []
        for angle in self.angles:
            phase = angle.phase(u[:, angle.column])
            points[:, angle.column] = angle.radius * phase.sin()
            further.append(angle.radius * (phase.cos() - angle.resultant).unsqueeze(1))
        return torch.cat([points, *further], 1)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """The n × m distances between points, by which 359° and 1° are neighbours."""
        return torch.cdist(self.embedded(a), self.embedded(b))

    def spread(self, design: Tensor) -> Tensor:
        """Spread a design's round angles evenly. The radial part takes over each point's radius.

        A point at the origin stays there.
        """
        if not self.round:
            return design
        radii, result = design.norm(dim=1, keepdim=True), design.clone()
        moved = design[radii[:, 0] > 0]
        # The angles keep their order, so points that were far apart stay so.
        ranks = moved[:, [angle.column for angle in self.round]].argsort(0).argsort(0).to(design)
        turned = self.turned(moved / 2, TURN * (ranks + 0.5) / len(moved) - math.pi)
        radial = torch.nn.functional.normalize(self.radial(moved)) * moved.norm(dim=1, keepdim=True)
        result[radii[:, 0] > 0] = self.with_radial(turned, radial)
        return result

    def _replaced(self, u: Tensor, columns: list[Tensor]) -> Tensor:
        points = u.clone()
        for angle, column in zip(self.round, columns, strict=True):
            points[:, angle.column] = column
        return points
