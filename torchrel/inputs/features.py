"""Physical values scaled to order one, as a fast, differentiable input space for a surrogate."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchrel.inputs.blocks import map_blocks
from torchrel.inputs.closed_form import NormalLaw
from torchrel.inputs.joint import Inputs
from torchrel.inputs.law import Law
from torchrel.inputs.marginals import Marginal

_REACH = 9
_CELLS_PER_UNIT = 128
_CELLS = 2 * _REACH * _CELLS_PER_UNIT
# Keeps the squares of even the heaviest tail finite.
_LARGEST = 1e100
_BLOCK_ELEMENTS = 2**15


class PhysicalFeatures:
    """Maps standard normal points, … × k, to (x - median) / spread of each random input, … × k.

    The spread is half the distance between the quantiles at z = ±1, so a normal input's feature
    is its normal score z. Every other family is a cubic spline in z for |z| ≤ 9 and a straight
    line beyond: a table costs the same for all, and no more than most closed forms.

    Attributes:
        is_identity: Whether the features equal u, as for independent normal inputs.
    """

    def __init__(self, inputs: Inputs) -> None:
        laws = list(inputs._laws.values())
        self._cholesky = inputs._cholesky
        self._all_normal = all(isinstance(law, NormalLaw) for law in laws)
        self.is_identity = self._all_normal and self._cholesky is None
        # Equal marginals share a table.
        keys = [_key(inputs.variables[name], law) for name, law in inputs._laws.items()]
        distinct = {} if self._all_normal else dict(zip(keys, laws, strict=True))
        self._tables = [_table(law) for law in distinct.values()]
        self._offsets = [list(distinct).index(key) * (_CELLS + 2) for key in keys if distinct]
        self._on_device: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def __call__(self, u: Tensor) -> Tensor:
        z = u if self._cholesky is None else u @ u.new_tensor(self._cholesky).T
        if self._all_normal:
            return z
        return map_blocks(self._look_up, z, 1 + _BLOCK_ELEMENTS // z.shape[-1])

    def _look_up(self, z: Tensor) -> Tensor:
        table, offsets = self._tensors(z)
        # Cell 0 and the last cell hold the straight lines.
        cell = (z.detach() * _CELLS_PER_UNIT).floor_().nan_to_num_(0.0)
        cell = cell.clamp_(-_CELLS // 2 - 1, _CELLS // 2)
        t = z.sub(cell, alpha=1 / _CELLS_PER_UNIT)
        index = (cell.long() + offsets).reshape(-1)
        c3, c2, c1, c0 = (row.index_select(0, index).reshape(z.shape) for row in table)
        return torch.addcmul(c0, t, torch.addcmul(c1, t, torch.addcmul(c2, t, c3)))

    def _tensors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        key = like.device, like.dtype
        if key not in self._on_device:
            offsets = torch.tensor(self._offsets, device=like.device) + _CELLS // 2 + 1
            table = like.new_tensor(np.concatenate(self._tables).T).contiguous()
            self._on_device[key] = table, offsets
        return self._on_device[key]


def _key(variable: object, law: Law) -> object:
    if isinstance(law, NormalLaw):
        return NormalLaw
    return variable if isinstance(variable, Marginal) else id(variable)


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
