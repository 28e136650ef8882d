"""Limits on where g may be called, in standard normal space."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base.arrays import Constant, fixed_normals, on_host
from torchrel._base.blocks import map_blocks
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.discrete import DiscreteLaw

# In normal scores. A point counts as inside from this far in, and is moved to twice as far, so that
# no rounding in the maps takes it out again.
_MARGIN = 1e-6
_BLOCK_NUMBERS = 2**20
_PARENT_SAMPLES, _FIELD_SAMPLES = 2**14, 2**8

Limits = tuple[float, float]


class Bounds:
    """`limits` has (lower, upper) by input, with infinity for an open end. Points are N × k.

    The limits of a field hold at each of its points.
    """

    def __init__(self, inputs: Inputs, limits: Mapping[str, Limits]) -> None:
        self._joint = joint = joint_of(inputs)
        self.limits = limits
        self._column = {name: j for j, name in enumerate(joint.random_names)}
        self._plain = {
            n: _in_scores(n, joint.laws[n], each) for n, each in limits.items() if n in joint.laws
        }
        self._conditional = {name: limits[name] for name in joint.conditionals if name in limits}
        self._fields = {
            name: _in_scores(name, field.marginal, limits[name])
            for name, field in joint.fields.items()
            if name in limits
        }
        for name, (low, high) in self._fields.items():
            if not low + 2 * _MARGIN < 0 < high - 2 * _MARGIN:
                raise ValueError(f"The bounds of the field {name!r} must have its median inside.")
        self._modes = {name: Constant(joint.fields[name].modes.T) for name in self._fields}
        box = np.tile([[-math.inf], [math.inf]], inputs.dim)
        for name, scores in self._plain.items():
            box[:, self._column[name]] = scores
        self._box = Constant(box)
        if self._conditional:
            self._check_reachable()

    def outside(self, u: Tensor) -> Tensor:
        z = self._joint.dependence.scores(u.detach())
        return (self._moved_in(z, _MARGIN) != z).any(-1)

    def project(self, u: Tensor) -> Tensor:
        """`u` where it is inside. Elsewhere the inputs at fault move to just inside their limits.

        The other inputs keep their normal scores, and a field is scaled towards its median.
        """
        dependence, outside = self._joint.dependence, self.outside(u)
        if not outside.any():
            return u
        moved = self._moved_in(dependence.scores(u[outside]), 2 * _MARGIN)
        return u.index_put((outside,), dependence.independent(moved))

    @cached_property
    def probability(self) -> float:
        """Of lying outside: exact for independent inputs, and else the sum over the inputs."""
        parts = [float(special.ndtr([low, -high]).sum()) for low, high in self._plain.values()]
        parts += [self._field_probability(name) for name in self._fields]
        parts += [self._conditional_probability(name) for name in self._conditional]
        if self._conditional or self._joint.dependence.members & self._plain.keys():
            return min(sum(parts), 1.0)
        return float(-special.expm1(special.log1p(-np.array(parts)).sum()))

    def _moved_in(self, z: Tensor, margin: float) -> Tensor:
        low, high = self._box.like(z)
        z = z.clamp(low + margin, high - margin)
        if not (self._conditional or self._fields):
            return z
        scores = split(z, self._joint.random_names)
        for name in self._conditional:
            low, high = self._conditional_scores(name, scores)
            scores[name] = scores[name].clamp(low + margin, high - margin)
        for name, (least, most) in self._fields.items():
            terms = self._joint.terms[name]
            reach = self._reach(name, torch.stack([scores[t] for t in terms], -1))
            excess = torch.maximum(
                reach[..., 0] / (least + margin), reach[..., 1] / (most - margin)
            )
            scores |= {term: scores[term] / excess.clamp(min=1.0) for term in terms}
        return torch.stack(list(scores.values()), -1)

    def _reach(self, name: str, coefficients: Tensor) -> Tensor:
        """The least and the largest score of a field, N × 2."""
        modes = self._modes[name].like(coefficients)

        def ends(block: Tensor) -> Tensor:
            scores = block @ modes
            return torch.stack([scores.amin(-1), scores.amax(-1)], -1)

        rows = 1 + _BLOCK_NUMBERS // modes.shape[1]
        return map_blocks(ends, coefficients, rows, on_any_device=True)

    def _conditional_scores(self, name: str, scores: Mapping[str, Tensor]) -> list[Tensor]:
        """Its limits, given its parents. One beyond the support is infinite, on that side."""
        columns = self._joint.values_at({each: scores[each] for each in self._joint.linked})
        law, own = self._joint.conditionals[name], columns[name]
        found = []
        for limit in self._conditional[name]:
            beyond = torch.where(own > limit, -math.inf, math.inf).to(own)
            score = beyond
            if math.isfinite(limit):
                score = law.to_normal(torch.full_like(own, limit), columns)
            found.append(torch.where(score.isnan(), beyond, score))
        return found

    def _parents_sample(self) -> tuple[Tensor, np.ndarray]:
        """Normal scores, wide enough to reach rare parents, and their weights."""
        joint = self._joint
        moved = [self._column[name] for name in {*joint.linked, *joint.dependence.members}]
        width, u = 1 + 2 / math.sqrt(len(moved)), np.zeros((_PARENT_SAMPLES, len(self._column)))
        u[:, sorted(moved)] = width * fixed_normals(_PARENT_SAMPLES, len(moved))
        weights = special.softmax(-0.5 * (1 - width**-2) * (u * u).sum(1))
        return joint.dependence.scores(on_host(u)), weights

    def _conditional_probability(self, name: str) -> float:
        z, weights = self._parents_sample()
        low, high = self._conditional_scores(name, split(z, self._joint.random_names))
        return float(weights @ (special.ndtr(low.numpy()) + special.ndtr(-high.numpy())))

    def _check_reachable(self) -> None:
        z = self._moved_in(self._parents_sample()[0], 2 * _MARGIN)
        for name in self._conditional:
            if not z[:, self._column[name]].isfinite().all():
                parents = ", ".join(self._joint.conditionals[name].parents)
                raise ValueError(
                    f"For some values of {parents}, no value of {name!r} lies within its bounds. "
                    f"Widen them, or bound {parents} too."
                )

    def _field_probability(self, name: str) -> float:
        """Of a union of half-spaces: sample in one of them, and divide by how many hold there."""
        modes, (low, high) = self._joint.fields[name].modes, self._fields[name]
        std = np.linalg.norm(modes, axis=1).clip(min=1e-300)
        tails = special.ndtr(np.r_[low / std, -high / std])
        if not tails.sum() > 0:
            return 0.0
        levels = (np.arange(_FIELD_SAMPLES) + 0.5) / _FIELD_SAMPLES * tails.sum()
        counts = []
        samples = fixed_normals(_FIELD_SAMPLES, 1 + modes.shape[1])
        for pick, sample in zip(np.searchsorted(tails.cumsum(), levels), samples, strict=True):
            upper, point = divmod(pick, len(modes))
            axis = modes[point] / std[point] * (-1 if upper else 1)
            depth = special.ndtri(special.ndtr(sample[0]) * tails[pick])
            scores = modes @ (sample[1:] + (depth - sample[1:] @ axis) * axis)
            counts.append(max(1, ((scores < low) | (scores > high)).sum()))
        return min(float(tails.sum() * np.mean(1 / np.array(counts))), 1.0)


def _in_scores(name: str, law: Law, limits: Limits) -> Limits:
    lower, upper = limits
    if isinstance(law, DiscreteLaw):
        edges = np.r_[-math.inf, law.edges, math.inf]
        low = edges[np.searchsorted(law.values, lower, "left")]
        high = edges[np.searchsorted(law.values, upper, "right")]
    else:
        # Clipped to the support, and a few rounding errors in, which count for a narrow law.
        inward = np.array([4 * math.ulp(lower), -4 * math.ulp(upper)])
        ends = np.array(limits) + np.where(np.isfinite(inward), inward, 0.0)
        low, high = law.to_normal(on_host(ends.clip(law.lower, law.upper))).tolist()
        low = -math.inf if lower <= law.lower else low
        high = math.inf if upper >= law.upper else high
    if not low + 4 * _MARGIN < high or lower >= law.upper or upper <= law.lower:
        raise ValueError(
            f"{name!r} cannot lie within its bounds, {lower:g} to {upper:g}. Check their units."
        )
    return float(low), float(high)
