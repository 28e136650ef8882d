"""The physical values of the inputs, standardised, as coordinates for a surrogate.

g is often simpler in its own arguments than in standard normal space: R − S is linear in R and S,
whatever their distributions. A surrogate that uses these coordinates needs them for every point of
a pool, so the map must be fast, and it must be differentiable.

A periodic input has two coordinates, its sine and cosine, which place it on a circle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import special
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchrel._base.arrays import Constant, fixed_normals, map_blocks, on_host, with_gradient
from torchrel.inputs.derived.circles import TURN, Angle, Circles
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.inputs.variables.marginals import Marginal

# The splines span the normal scores from −_REACH to _REACH, in cells of equal width.
_REACH, _CELLS_PER_UNIT = 9, 128
_CELLS = 2 * _REACH * _CELLS_PER_UNIT
# Features are clipped to this size, so that their squares are finite for even the heaviest tail.
_LARGEST = 1e100
# Splines are evaluated on this many numbers at a time, which fit a CPU's cache.
_BLOCK_ELEMENTS = 2**15
# The states within this many standard deviations of the median set the scale of a discrete input.
_LIKELY_STATES = 4.0
# A sample of this size sets the scale of a conditional input, to within a few per cent.
_SCALE_POINTS = 1024


class PhysicalFeatures:
    """The map from standard normal points to (x − median) / spread of each random input.

    For a continuous input, the spread is half the distance between its values at the normal scores
    z = ±1. So the feature of a normal input is its score. That of any other is a cubic spline in z
    for |z| ≤ 9, and a straight line beyond. A spline costs the same for every family, and no more
    than most closed forms.

    A discrete input is scaled so that its states span as much as their normal scores do. Scaling by
    its standard deviation would put a rare state very far out. A conditional input is computed
    exactly, and has first derivatives only.

    Args:
        inputs: The inputs.

    Attributes:
        is_identity: Whether the features equal the points, as for independent normal inputs.
        are_scores: Whether they equal the normal scores, apart from any periodic inputs.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._joint = joint = joint_of(inputs)
        self._state_scales = [_state_scale(states.law) for states in joint.discrete]
        self._linked = [joint.random_names.index(name) for name in joint.linked]
        self._conditional = [joint.random_names.index(name) for name in joint.conditionals]
        if joint.conditionals:
            sample = self._conditional_values(fixed_normals(_SCALE_POINTS, len(joint.linked)))
            low, self._median, high = np.quantile(sample, special.ndtr([-1, 0, 1]), axis=0)
            self._spread = np.where(high > low, (high - low) / 2, 1.0)
        # Equal variables share a spline. The key None stands for the spline that gives z itself. It
        # serves normal inputs, and the discrete and conditional ones, whose columns are replaced.
        keys: dict[str, object] = dict.fromkeys(joint.random_names)
        laws: dict[object, Law | None] = {None: None}
        for name, law in joint.laws.items():
            if not isinstance(law, NormalLaw | DiscreteLaw):
                variable = inputs.variables[name]
                keys[name] = variable if isinstance(variable, Marginal) else id(variable)
                laws[keys[name]] = law
        self._all_normal = len(laws) == 1
        is_plain = not (joint.discrete or joint.conditionals or joint.dependence.members)
        self.is_identity = self._all_normal and is_plain
        others = (name for name in joint.random_names if name not in joint.periods)
        self.are_scores = all(isinstance(joint.laws.get(name), NormalLaw) for name in others)
        # All splines stand in one table. A column's offset is the row of its cell at z = 0.
        self._table = Constant(np.concatenate([_spline(law) for law in laws.values()]).T.copy())
        starts = np.array([list(laws).index(key) for key in keys.values()]) * (_CELLS + 2)
        self._offsets = Constant(starts + _CELLS // 2 + 1, torch.long)

    def __call__(self, u: Tensor) -> Tensor:
        """Returns the features, … × k, of standard normal points, … × k."""
        joint = self._joint
        features = z = joint.dependence.scores(u)
        if not self._all_normal:
            features = map_blocks(self._evaluate_splines, z, 1 + _BLOCK_ELEMENTS // z.shape[-1])
        if joint.discrete or joint.conditionals:
            features = features.clone()
        for states, (median, spread) in zip(joint.discrete, self._state_scales, strict=True):
            value = states.law.from_normal(z[..., states.column].double())
            features[..., states.column] = (value - median) / spread
        if joint.conditionals:
            linked = joint.snap(z)[..., self._linked]
            features[..., self._conditional] = with_gradient(self._conditional_features, linked)
        return features

    def scale_of(self, name: str) -> tuple[float, float]:
        """Returns the median and the spread by which the values of that input are standardised."""
        if name in self._joint.conditionals:
            k = list(self._joint.conditionals).index(name)
            return float(self._median[k]), float(self._spread[k])
        law = self._joint.laws[name]
        return _state_scale(law) if isinstance(law, DiscreteLaw) else _scale(law)

    def _conditional_values(self, z: np.ndarray) -> np.ndarray:
        """The conditional inputs' physical values, from the scores of them and their parents."""
        columns = self._joint.values_at(split(on_host(z), self._joint.linked))
        return np.stack([columns[name].numpy() for name in self._joint.conditionals], 1)

    def _conditional_features(self, z: np.ndarray) -> np.ndarray:
        values = (self._conditional_values(z) - self._median) / self._spread
        return values.clip(-_LARGEST, _LARGEST)

    def _evaluate_splines(self, z: Tensor) -> Tensor:
        table, offsets = self._table.like(z), self._offsets.like(z)
        # A score beyond the spline falls into the first or the last cell, which is a straight line.
        cell = (z.detach() * _CELLS_PER_UNIT).floor_().nan_to_num_(0.0)
        cell = cell.clamp_(-_CELLS // 2 - 1, _CELLS // 2)
        t = z.sub(cell, alpha=1 / _CELLS_PER_UNIT)
        index = (cell.long() + offsets).reshape(-1)
        c3, c2, c1, c0 = (row.index_select(0, index).reshape(z.shape) for row in table)
        return torch.addcmul(c0, t, torch.addcmul(c1, t, torch.addcmul(c2, t, c3)))


@dataclass(frozen=True)
class CircleFeatures:
    """The features, … × (k + a), of k inputs of which a are periodic.

    Each angle has its sine in its own column, and its cosine in a further one. They are scaled by
    its radius and centred, so that a narrow angle has about the feature of any other input.

    Attributes:
        physical: Gives the angles' values.
        angles: The periodic inputs.
        scales: For each, the phase at a physical feature of 0, and its change per unit of that.
        others: The features of the other inputs, if they are not the physical ones.
        unwrapped: Whether each angle keeps its physical feature, with 0 in the further column.
    """

    physical: PhysicalFeatures
    angles: tuple[Angle, ...]
    scales: tuple[tuple[float, float], ...]
    others: Callable[[Tensor], Tensor] | None = None
    unwrapped: bool = False

    def __call__(self, u: Tensor) -> Tensor:
        values = self.physical(u)
        base = values if self.others is None else self.others(u)
        features = torch.nn.functional.pad(base, (0, len(self.angles)))
        for k, angle in enumerate(() if self.unwrapped else self.angles):
            phase = self.scales[k][0] + self.scales[k][1] * values[..., angle.column]
            features[..., angle.column] = angle.radius * phase.sin()
            features[..., u.shape[-1] + k] = angle.radius * (phase.cos() - angle.resultant)
        return features


def spaces_of(inputs: Inputs) -> dict[str, Callable[[Tensor], Tensor]]:
    """The maps from standard normal points to the coordinates that a surrogate may choose among.

    Args:
        inputs: The inputs.

    Returns:
        The map to "physical" space, unless that adds nothing to "normal" space. With periodic
        inputs, both spaces have circles, and there is an "unwrapped" one without. That is for a g
        which does not repeat as declared. All three are equally wide.
    """
    physical, angles = PhysicalFeatures(inputs), tuple(Circles(inputs).angles)
    if not angles:
        return {} if physical.is_identity else {"physical": physical}
    scales = []
    for angle in angles:
        (median, spread), rate = physical.scale_of(angle.name), TURN / angle.period
        scales.append((rate * (median - angle.median), rate * spread))
    features = partial(CircleFeatures, physical, angles, tuple(scales))
    # The independent coordinate of an input that is correlated with an angle jumps where 360° meets
    # 0°. Its normal score is continuous there, so the scores serve as "normal" space.
    spaces = {"normal": features(joint_of(inputs).dependence.scores)}
    spaces |= {"unwrapped": features(unwrapped=True)}
    return {**spaces} if physical.are_scores else {**spaces, "physical": features()}


def _scale(law: Law) -> tuple[float, float]:
    """The median and the spread of a continuous input."""
    low, median, high = law.quantiles(np.array([-1.0, 0.0, 1.0]))
    return float(median), float((high - low) / 2 or 1.0)


def _state_scale(law: DiscreteLaw) -> tuple[float, float]:
    """The median and the spread of a discrete input."""
    low, median, high = np.searchsorted(law.edges, [-_LIKELY_STATES, 0.0, _LIKELY_STATES])
    ends = [low, high] if low < high else [0, -1]
    spread = np.ptp(law.values[ends]) / np.ptp(law.representatives[ends])
    return float(law.values[median]), float(spread)


@np.errstate(over="ignore")
def _spline(law: Law | None) -> np.ndarray:
    """The spline from the normal score z to the feature of a law, or for None to z itself.

    It has a row for each cell, with the coefficients of t³, t², t and 1, where t is the distance
    from the cell's left edge. A row for a straight line is added at each end.
    """
    values = z = np.linspace(-_REACH, _REACH, _CELLS + 1)
    if law is not None:
        median, spread = _scale(law)
        values = ((law.quantiles(z) - median) / spread).clip(-_LARGEST, _LARGEST)
    spline = CubicSpline(z, values)
    first, last = spline(z[[0, -1]], 1).clip(min=0.0)
    before = [0.0, 0.0, first, values[0] - first / _CELLS_PER_UNIT]
    return np.vstack([before, spline.c.T, [0.0, 0.0, last, values[-1]]])
