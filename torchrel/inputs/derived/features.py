"""Physical values scaled to order one, as a fast, differentiable input space for a surrogate."""

import numpy as np
import torch
from scipy import special
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchrel._base.arrays import Constant, fixed_normals, on_host, with_gradient
from torchrel._base.blocks import map_blocks
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.inputs.variables.marginals import Marginal

_REACH = 9
_CELLS_PER_UNIT = 128
_CELLS = 2 * _REACH * _CELLS_PER_UNIT
# Keeps the squares of even the heaviest tail finite.
_LARGEST = 1e100
_BLOCK_ELEMENTS = 2**15
# The states within this many deviations set the scale of a discrete input.
_LIKELY_STATES = 4.0
# The sample that sets the scale of a conditional input, to a few per cent.
_SCALE_POINTS = 1024


class PhysicalFeatures:
    """Maps standard normal points, … × k, to (x - median) / spread of each random input, … × k.

    The spread is half the distance between the quantiles at z = ±1, so a normal input's feature
    is its normal score z. Every other family is a cubic spline in z for |z| ≤ 9 and a straight
    line beyond: a table costs the same for all, and no more than most closed forms. A discrete
    input's value is scaled to span as much as its states do in z, however rare one of them is.
    A conditional input is computed outright, with first derivatives only.

    Attributes:
        is_identity: Whether the features equal u, as for independent normal inputs.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._joint = joint = joint_of(inputs)
        # The table holds z itself for the columns that are replaced afterwards.
        smooth = {n: law for n, law in joint.laws.items() if not isinstance(law, DiscreteLaw)}
        laws = [smooth.get(name, NormalLaw(0.0, 1.0)) for name in joint.random_names]
        self._all_normal = all(isinstance(law, NormalLaw) for law in laws)
        plain = len(smooth) == len(laws) and not joint.dependence.members
        self.is_identity = self._all_normal and plain
        self._state_scales = [_state_scale(states.law) for states in joint.discrete]
        self._linked = [joint.random_names.index(name) for name in joint.linked]
        self._conditional = [joint.random_names.index(name) for name in joint.conditionals]
        if joint.conditionals:
            sample = self._conditional_values(fixed_normals(_SCALE_POINTS, len(joint.linked)))
            low, self._median, high = np.quantile(sample, special.ndtr([-1, 0, 1]), axis=0)
            self._spread = np.where(high > low, (high - low) / 2, 1.0)
        # Equal marginals share a table.
        keys = [
            _key(inputs.variables.get(n), law)
            for n, law in zip(joint.random_names, laws, strict=True)
        ]
        distinct = {} if self._all_normal else dict(zip(keys, laws, strict=True))
        tables = [_table(law) for law in distinct.values()] or [np.zeros((0, 4))]
        starts = [list(distinct).index(key) * (_CELLS + 2) for key in keys if distinct]
        self._table = Constant(np.ascontiguousarray(np.concatenate(tables).T))
        self._offsets = Constant(np.array(starts) + _CELLS // 2 + 1, torch.long)

    def __call__(self, u: Tensor) -> Tensor:
        joint = self._joint
        features = z = joint.dependence.scores(u)
        if not self._all_normal:
            features = map_blocks(self._look_up, z, 1 + _BLOCK_ELEMENTS // z.shape[-1])
        if joint.discrete or joint.conditionals:
            features = features.clone()
        for states, (median, spread) in zip(joint.discrete, self._state_scales, strict=True):
            value = states.law.from_normal(z[..., states.column].double())
            features[..., states.column] = (value - median) / spread
        if joint.conditionals:
            linked = joint.snap(z)[..., self._linked]
            features[..., self._conditional] = with_gradient(self._conditional_features, linked)
        return features

    def _conditional_values(self, z: np.ndarray) -> np.ndarray:
        columns = self._joint.values_at(split(on_host(z), self._joint.linked))
        return np.stack([columns[name].numpy() for name in self._joint.conditionals], 1)

    def _conditional_features(self, z: np.ndarray) -> np.ndarray:
        values = (self._conditional_values(z) - self._median) / self._spread
        return values.clip(-_LARGEST, _LARGEST)

    def _look_up(self, z: Tensor) -> Tensor:
        table, offsets = self._table.like(z), self._offsets.like(z)
        # Cell 0 and the last cell hold the straight lines.
        cell = (z.detach() * _CELLS_PER_UNIT).floor_().nan_to_num_(0.0)
        cell = cell.clamp_(-_CELLS // 2 - 1, _CELLS // 2)
        t = z.sub(cell, alpha=1 / _CELLS_PER_UNIT)
        index = (cell.long() + offsets).reshape(-1)
        c3, c2, c1, c0 = (row.index_select(0, index).reshape(z.shape) for row in table)
        return torch.addcmul(c0, t, torch.addcmul(c1, t, torch.addcmul(c2, t, c3)))


def _key(variable: object, law: Law) -> object:
    if isinstance(law, NormalLaw):
        return NormalLaw
    return variable if isinstance(variable, Marginal) else id(variable)


def _state_scale(law: DiscreteLaw) -> tuple[float, float]:
    low, median, high = np.searchsorted(law.edges, [-_LIKELY_STATES, 0.0, _LIKELY_STATES])
    ends = [low, high] if low < high else [0, -1]
    spread = np.ptp(law.values[ends]) / np.ptp(law.representatives[ends])
    return float(law.values[median]), float(spread)


def _table(law: Law) -> np.ndarray:
    """Each cell's coefficients of (z - its left edge)³, ², ¹ and ⁰: (cells + 2) × 4."""
    z = np.linspace(-_REACH, _REACH, _CELLS + 1)
    low, median, high = law.quantiles(np.array([-1.0, 0.0, 1.0]))
    with np.errstate(over="ignore"):
        values = (law.quantiles(z) - median) / ((high - low) / 2 or 1.0)
    values = z if isinstance(law, NormalLaw) else values.clip(-_LARGEST, _LARGEST)
    spline = CubicSpline(z, values)
    first, last = spline(z[[0, -1]], 1).clip(min=0.0)
    before = [0.0, 0.0, first, values[0] - first / _CELLS_PER_UNIT]
    return np.vstack([before, spline.c.T, [0.0, 0.0, last, values[-1]]])
