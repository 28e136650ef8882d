"""Recognises a floor or a ceiling in a margin, and turns the runs on it into bounds.

Two runs of a continuous g have the same value only if g is cut off, or if it returns a marker such
as −1 or 1e30. A surrogate that took those values as they are would have to learn a kink or a jump
that has nothing to do with the limit state. As bounds, they let it learn g before the cut.

If an input is subtracted after the cut, as in min(time, limit) − needed, the plateau is a ramp.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Kind, Observations, Subsystem
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.models.gp import Features, TrainingData

# A plateau has at least this many times as many runs as the other values have on average. Rounded
# values repeat by chance, but at their extremes less often than elsewhere.
_EXCESS = 2
# A plateau that changes the answer or prompts a warning needs this many runs. One that is only
# learnt as a bound needs two, because that bound is true even if they agree by chance.
SURE_PLATEAU = 3
# With fewer other values, only the plateau's own level tells the scale of g.
_LEAST_VALUES = 3
# A value from `_MARKER` on is a solver's code for infinity, and would swamp the others in a fit. It
# is replaced by `_MARKER_SIZE` times the largest ordinary one. A fit squares the values, so they
# are also kept between 1 / `LARGEST_VALUE` and `LARGEST_VALUE` in size.
_MARKER, _MARKER_SIZE, LARGEST_VALUE = 1e20, 3.0, 1e100
# A huge value is no marker if other values come within this factor of it: g is then just steep.
_MARKER_GAP = 1e-10
# A ramp is sought among this many of the most extreme values, which keeps the search cheap. It
# needs `_ON_RAMP` runs on a line, two more than any line has. They may miss it by the share
# `_EXACT` of their size, which allows for float32 and for the splines that map the inputs.
_RAMP_TRIALS, _ON_RAMP, _EXACT = 12, 4, 3e-7
# A ramp must keep its sign out to where the inputs' density is `_NEGLIGIBLE` times that at the
# nearest failure, so that it could change Pf by only about that share. Until a failure is seen, it
# is taken to lie at `_USUAL_DISTANCE`, which is beyond the β of most structures.
_NEGLIGIBLE, _USUAL_DISTANCE = 1e-3, 5.0


@dataclass(frozen=True)
class Ramp:
    """A ceiling of one margin, or with a `sign` of −1 a floor, that is linear in one input."""

    margin: int
    sign: int
    column: int
    features: Features
    """The map from points to their scaled physical values, of which it reads that `column`."""
    height: float
    slope: float
    tolerance: float

    def at(self, u: Tensor) -> Tensor:
        """Its level at each of the points `u`."""
        return self.height + self.slope * self.features(u)[:, self.column]

    def depth(self, observed: Observations) -> Tensor:
        """How far each run lies on the uncut side of it, in multiples of its tolerance."""
        return self.sign * (self.at(observed.x) - observed.y[:, self.margin]) / self.tolerance


@dataclass(frozen=True)
class Plateaus:
    """The `floor` and the `ceiling` of each of m margins, or −∞ and ∞ where it has none."""

    floor: Tensor
    ceiling: Tensor
    ramps: tuple[Ramp, ...] = ()

    @staticmethod
    def of(observed: Observations, discrete: Sequence[int] = (), least: int = 2) -> "Plateaus":
        """Find the extreme values that repeat. A constant margin has both a floor and a ceiling.

        Args:
            observed: The runs, with m margins.
            discrete: The columns of discrete inputs. Points that differ only in those count as one,
                since different states often have the same effect.
            least: The number of points that a plateau needs.

        Returns:
            The plateaus.
        """
        y, ends = observed.y, []
        for sign in (-1, 1):
            own = sign * y
            if observed.kinds is not None:
                own.masked_fill_(~observed.are(Kind.VALUE), -math.inf)
            end = own.amax(0)
            tied = own == end
            found = (tied.sum(0) >= least) & end.isfinite()
            if found.any():
                needed = (_EXCESS * _multiplicity(own[:, found])).clamp(min=least)
                found[found.clone()] = _points(observed.x, discrete, tied[:, found]) >= needed
            ends.append(sign * end.masked_fill(~found, math.inf))
        return Plateaus(ends[0], ends[1])

    def holds(self, observed: Observations) -> Tensor:
        """A mask of the values that lie on a plateau or a ramp, n × m."""
        on = (observed.y <= self.floor) | (observed.y >= self.ceiling)
        for ramp in self.ramps:
            on[:, ramp.margin] |= ramp.depth(observed) <= 1
        return on & observed.are(Kind.VALUE)

    def clamped(self, u: Tensor, y: Tensor) -> Tensor:
        """The margins `y` (… × n × m) at the points `u`, cut off as g is."""
        y = y.clamp(self.floor.to(y), self.ceiling.to(y))
        for ramp in self.ramps:
            own = y[..., ramp.margin]
            own.copy_(own.minimum(ramp.at(u)) if ramp.sign > 0 else own.maximum(ramp.at(u)))
        return y


def _ramp(training: TrainingData, margin: int, sign: int) -> Ramp | None:
    """Find a line in one input that has several of the margin's values on it, and none beyond."""
    observed, space = training.observed, training.physical_space
    valued = observed.are(Kind.VALUE)[:, margin]
    y, z = sign * observed.y[valued, margin], training.points[space][valued, : training.dim]
    if len(y) <= _ON_RAMP:
        return None
    top, rows = y.topk(min(_RAMP_TRIALS, len(y)))
    # Three runs lie on a line if two of them have the same slope from the third.
    slopes = (top - top[:, None]).unsqueeze(2) / (z[rows] - z[rows, None])
    slopes = slopes.masked_fill(~slopes.isfinite() | (slopes == 0), math.nan).sort(1).values
    repeats = slopes.diff(dim=1) < 100 * _EXACT * slopes[:, 1:].abs()
    # A discrete input has few values, so runs can line up in it by chance. Probes go round a circle
    # with all else fixed, so they can lie on a line in an angle's sine or cosine.
    cosines = range(observed.x.shape[1], training.dim)
    repeats[..., [*training.discrete, *training.angles, *cosines]] = False
    if not repeats.any():
        return None
    # The three lines with the most runs are tried.
    for place in repeats.sum(1).flatten().topk(min(3, repeats[:, 0].numel())).indices.tolist():
        row, column = divmod(place, training.dim)
        if not repeats[row, :, column].any():
            break
        slope, x = slopes[row, 1:, column][repeats[row, :, column]].median(), z[:, column]
        height, tolerance = top[row] - slope * x[rows[row]], _EXACT * float(top.abs().max())
        on = (height + slope * x - y).abs() <= 100 * tolerance
        # The slope is most accurate between the outermost runs.
        first, last = x.masked_fill(~on, math.inf).argmin(), x.masked_fill(~on, -math.inf).argmax()
        slope = (y[last] - y[first]) / (x[last] - x[first])
        line = float(sign * (y[first] - slope * x[first])), float(sign * slope)
        ramp = Ramp(margin, sign, column, training.features[space], *line, tolerance)
        depth = ramp.depth(observed)[valued]
        is_line = len(x[depth.abs() <= 1].unique()) >= _ON_RAMP and depth.min() >= -1
        if is_line and depth.max() > 1 and _is_remote(ramp, training):
            return ramp
    return None


def _is_remote(ramp: Ramp, training: TrainingData) -> bool:
    """Whether the ramp keeps its sign wherever that matters.

    Only then does the margin before the cut have the Pf of g. Otherwise the ramp is a failure mode
    like any other, and the surrogate learns g as the least of several pieces.
    """
    u, (low, high) = training.u, training.levels or (0.0, 0.0)
    failed = u[training.observed.most[:, ramp.margin] <= low]
    distance = float(failed.norm(dim=1).min()) if len(failed) else _USUAL_DISTANCE
    reach = math.sqrt(distance**2 - 2 * math.log(_NEGLIGIBLE))
    steps = torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
    direction = normalize(ramp.at(steps) - ramp.at(-steps), dim=0)
    ends = ramp.at(reach * torch.stack([direction, -direction]))
    return bool((ends > high).all() if ramp.sign > 0 else (ends <= low).all())


def _multiplicity(y: Tensor) -> Tensor:
    """For each column of `y`, how often a value between its finite extremes occurs on average."""
    ordered = y.sort(0).values
    least = ordered.masked_fill(ordered.isinf(), math.inf).amin(0)
    inner = ((ordered > least) & (ordered < ordered[-1]))[1:]
    return inner.sum(0).clamp(min=1) / (inner & (ordered.diff(dim=0) > 0)).sum(0).clamp(min=1)


def _points(u: Tensor, discrete: Sequence[int], masks: Tensor) -> Tensor:
    """For each column of `masks`, how many of its runs differ in their continuous inputs."""
    continuous = [column for column in range(u.shape[1]) if column not in discrete]
    if not continuous:
        return masks[:0].sum(0)
    point = u[:, continuous].unique(dim=0, return_inverse=True)[1]
    return (u.new_zeros(masks.shape).index_add_(0, point, masks.to(u)) > 0).sum(0)


def censored(training: TrainingData, recognise: bool) -> tuple[TrainingData, Plateaus | None]:
    """Prepare the margins for a fit.

    Args:
        training: The runs, with m margins.
        recognise: Whether to turn plateaus and markers into bounds.

    Returns:
        The runs, with no entry too large or too small to be squared. And the plateaus that have
        become bounds, if any did.
    """
    observed, (y, markers) = training.observed, _with_safe_sizes(training.y)
    training = training.with_values(y)
    if not recognise:
        return training, None
    found, (low, high) = Plateaus.of(observed, training.discrete), training.levels or (0.0, 0.0)
    floor, ceiling = found.floor, found.ceiling
    if markers is not None:
        floor = floor.maximum(observed.y.masked_fill(~markers | (y > 0), -math.inf).amax(0))
        ceiling = ceiling.minimum(observed.y.masked_fill(~markers | (y < 0), math.inf).amin(0))
    sought = product(range(y.shape[1]), (-1, 1)) if y.shape[1] <= MOST_SEPARATE else ()
    # A floor that is safe stays a value, since the margin before the cut would fail where g does
    # not. So does a ceiling that fails.
    found = Plateaus(
        floor.masked_fill((floor > low) | (floor == ceiling), -math.inf),
        ceiling.masked_fill((ceiling <= high) | (floor == ceiling), math.inf),
        tuple(filter(None, (_ramp(training, margin, sign) for margin, sign in sought))),
    )
    if not (found.ramps or found.floor.isfinite().any() or found.ceiling.isfinite().any()):
        return training, None

    valued = observed.are(Kind.VALUE)
    below, above = valued & (observed.y <= found.floor), valued & (observed.y >= found.ceiling)
    kinds = torch.zeros_like(y, dtype=torch.int8) if observed.kinds is None else observed.kinds
    kinds = kinds.masked_fill(below, Kind.AT_MOST).masked_fill(above, Kind.ABOVE)
    for ramp in found.ramps:
        on = valued[:, ramp.margin] & (ramp.depth(observed) <= 1)
        kinds[on, ramp.margin] = Kind.ABOVE if ramp.sign > 0 else Kind.AT_MOST
    # g may jump to a marker. So a bound only says that the margin lies beyond all other values,
    # and on the plateau's side of the limit state.
    valued = kinds == Kind.VALUE
    enough = valued.sum(0) >= _LEAST_VALUES
    y = torch.where(below & enough, y.masked_fill(~valued, low).amin(0).clamp(max=low), y)
    y = torch.where(above & enough, y.masked_fill(~valued, high).amax(0).clamp(min=high), y)
    return replace(training, observed=replace(observed, y=y, kinds=kinds)), found


def _with_safe_sizes(y: Tensor) -> tuple[Tensor, Tensor | None]:
    """`y` in sizes that can be squared, and a mask of its markers, which get an ordinary size."""
    size, markers = y.abs(), None
    if size.max() >= _MARKER:
        largest = _MARKER_SIZE * size.masked_fill(size >= _MARKER, 0).amax(0)
        markers = (size >= _MARKER) & (largest > 0) & (largest < _MARKER_GAP * size)
        size = torch.where(markers, largest, size)
    return y.sign() * size.clamp(1 / LARGEST_VALUE, LARGEST_VALUE), markers


def never_safe(observed: Observations, subsystems: Sequence[Subsystem] = ()) -> list[int]:
    """List the margins with a ceiling at exactly 0, as -max(0, excess) has. They always fail.

    With `subsystems`, those are listed in place of the margins.
    """
    if not (observed.y == 0).any():
        return []
    y = observed.least
    y = torch.stack([subsystem.values(y) for subsystem in subsystems], 1) if subsystems else y
    found = Plateaus.of(Observations(observed.x, y), least=SURE_PLATEAU)
    return (found.ceiling == 0).nonzero()[:, 0].tolist()
