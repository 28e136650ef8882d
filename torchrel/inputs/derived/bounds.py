"""The option `bounds`, which limits where g may be called, in standard normal space."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base.arrays import Constant, fixed_normals, map_blocks, on_host
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.discrete import DiscreteLaw

# A point counts as inside if its normal scores are this far within the limits. One that is not is
# moved twice as far in, so that rounding in the maps cannot take it out again.
_MARGIN = 1e-6
# A field is evaluated on about this many values at a time, to bound the memory.
_BLOCK_NUMBERS = 2**20
# The sample sizes for the probability of lying outside, for conditional inputs and for fields.
_PARENT_SAMPLES, _FIELD_SAMPLES = 2**14, 2**8

Limits = tuple[float, float]


class Bounds:
    """The region of standard normal space in which the inputs lie within given limits.

    Args:
        inputs: The inputs.
        limits: The lower and upper limit of any of them, in physical units, with an infinity for an
            open end. Those of a random field hold at each of its points.
    """

    def __init__(self, inputs: Inputs, limits: Mapping[str, Limits]) -> None:
        self._joint = joint = joint_of(inputs)
        self.limits = limits
        self._column = {name: j for j, name in enumerate(joint.random_names)}
        # The limits become normal scores, except those of a conditional input, whose scores differ
        # from point to point.
        laws = joint.laws | {name: field.marginal for name, field in joint.fields.items()}
        scores = {n: _in_scores(n, laws[n], ends) for n, ends in limits.items() if n in laws}
        self._plain = {name: ends for name, ends in scores.items() if name in joint.laws}
        self._fields = {name: scores[name] for name in joint.fields if name in limits}
        self._conditional = {name: limits[name] for name in joint.conditionals if name in limits}
        for name, (low, high) in self._fields.items():
            if not low + 2 * _MARGIN < 0 < high - 2 * _MARGIN:
                raise ValueError(f"The bounds of the field {name!r} must have its median inside.")
        self._modes = {name: Constant(joint.fields[name].modes.T) for name in self._fields}
        box = [self._plain.get(name, (-math.inf, math.inf)) for name in joint.random_names]
        self._box = Constant(np.transpose(box).copy())
        if self._conditional:
            self._check_reachable()

    def outside(self, u: Tensor) -> Tensor:
        """Returns for each of N × k standard normal points whether it violates a limit."""
        z = self._joint.dependence.scores(u.detach())
        return (self._clamp(z, _MARGIN) != z).any(-1)

    def project(self, u: Tensor) -> Tensor:
        """Moves points into the region.

        An input that violates a limit moves to just inside it, and the others keep their normal
        scores. A field that violates a limit is scaled towards its median.

        Args:
            u: Points in standard normal space, N × k.

        Returns:
            The points, N × k. Those that were inside are unchanged.
        """
        dependence, outside = self._joint.dependence, self.outside(u)
        if not outside.any():
            return u
        moved = self._clamp(dependence.scores(u[outside]), 2 * _MARGIN)
        return u.index_put((outside,), dependence.independent(moved))

    @cached_property
    def probability(self) -> float:
        """The probability of lying outside the region.

        If bounded inputs depend on others, it is the sum over the inputs, which is an upper bound.
        """
        parts = [float(special.ndtr([low, -high]).sum()) for low, high in self._plain.values()]
        parts += [self._field_probability(name) for name in self._fields]
        parts += [self._conditional_probability(name) for name in self._conditional]
        if self._conditional or self._joint.dependence.members & self._plain.keys():
            return min(sum(parts), 1.0)
        return float(-special.expm1(special.log1p(-np.array(parts)).sum()))

    def _clamp(self, z: Tensor, margin: float) -> Tensor:
        """Moves normal scores, N × k, to at least `margin` within their limits."""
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
            low, high = self._extremes(name, torch.stack([scores[t] for t in terms], -1)).unbind(-1)
            excess = torch.maximum(low / (least + margin), high / (most - margin))
            scores |= {term: scores[term] / excess.clamp(min=1.0) for term in terms}
        return torch.stack(list(scores.values()), -1)

    def _extremes(self, name: str, coefficients: Tensor) -> Tensor:
        """The smallest and the largest normal score over a field's points, N × 2."""
        modes = self._modes[name].like(coefficients)

        def ends(block: Tensor) -> Tensor:
            scores = block @ modes
            return torch.stack([scores.amin(-1), scores.amax(-1)], -1)

        rows = 1 + _BLOCK_NUMBERS // modes.shape[1]
        return map_blocks(ends, coefficients, rows, on_any_device=True)

    def _conditional_scores(self, name: str, scores: Mapping[str, Tensor]) -> list[Tensor]:
        """The normal scores of a conditional input's two limits, given its parents at each point.

        A limit below the support has the score −∞, and one above it ∞.
        """
        columns = self._joint.values_at({each: scores[each] for each in self._joint.linked})
        law, own = self._joint.conditionals[name], columns[name]
        found = []
        for limit in self._conditional[name]:
            beyond = torch.where(own > limit, -math.inf, math.inf).to(own)
            at = torch.full_like(own, limit)
            score = law.to_normal(at, columns) if math.isfinite(limit) else beyond
            found.append(torch.where(score.isnan(), beyond, score))
        return found

    def _parents_sample(self) -> tuple[Tensor, np.ndarray]:
        """An importance sample of normal scores, and its weights.

        It is wider than the standard normal distribution, so that it reaches rare parents.
        """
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
        """Refuses limits that, for some values of its parents, exclude all values of an input."""
        z = self._clamp(self._parents_sample()[0], 2 * _MARGIN)
        for name in self._conditional:
            if not z[:, self._column[name]].isfinite().all():
                parents = ", ".join(self._joint.conditionals[name].parents)
                raise ValueError(
                    f"For some values of {parents}, no value of {name!r} lies within its bounds. "
                    f"Widen them, or bound {parents} too."
                )

    def _field_probability(self, name: str) -> float:
        """The probability that a field violates a limit at any of its points.

        Each point and limit is a half-space of the coefficients, and their union is wanted. Each
        sample is drawn within one half-space, picked in proportion to its probability. The union's
        probability is the sum of theirs, times the mean of 1 / (half-spaces that hold the sample).
        """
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
    """The normal scores of an input's limits. A limit that excludes nothing becomes infinite."""
    lower, upper = limits
    if isinstance(law, DiscreteLaw):
        edges = np.r_[-math.inf, law.edges, math.inf]
        low = edges[np.searchsorted(law.values, lower, "left")]
        high = edges[np.searchsorted(law.values, upper, "right")]
    else:
        # The limits move inward by a few rounding errors. For a law that is very narrow beside its
        # mean, those are more than `_MARGIN`.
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
