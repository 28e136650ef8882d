"""One space for the runs of all members of a family of inputs.

A surrogate is best fitted to g's own arguments, where a design variable and its scatter are one
coordinate. The hull gives each argument that changes between members a distribution that spans
them all. It only sets coordinates, and no probability is ever taken from it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.variables.discrete import MOST_STATES, Discrete, DiscreteLaw, is_whole
from torchrel.inputs.variables.marginals import LogNormal, Normal

# The members' values at this many deviations lie this many from the middle of the hull.
_REACH, _SPAN = 3.0, 3.0
# Values that stay above this share of their median at so many deviations get a logarithmic scale.
_POSITIVE, _FAR = 1e-3, 9.0
# In the hull's deviations, an eighth of a range: a run whose constants are this near counts here.
_NEARBY = 0.75
# A whole constant with up to so many values stays exactly whole. With more, rounding does no harm.
_MOST_COUNTS = 1000


class Hull:
    """Of inputs that have the same names, and sample a family.

    Attributes:
        inputs: Independent, with the members' own variables wherever those agree.
        floors: For each of the others, the least value that has coordinates.
    """

    def __init__(self, members: Sequence[Inputs]) -> None:
        first, described = joint_of(members[0]), [spec.describe(m)["variables"] for m in members]
        variables = dict(members[0].variables)
        self.floors: dict[str, float] = {}
        for name, entries in zip(list(variables), zip(*described, strict=True), strict=True):
            conditional = any(entry["kind"] == "conditional" for entry in entries)
            if not conditional and all(entry == entries[0] for entry in entries):
                continue
            if name in first.fields:
                raise ValueError(
                    f"The parameters change the random field {name!r}, which they cannot. Keep "
                    "the field as it is, add the parameter as a constant, and scale it inside g."
                )
            if states := _states(name, members):
                variables[name], self.floors[name] = states, -math.inf
            else:
                variables[name], self.floors[name] = _span(name, members)
        self.inputs = Inputs(variables)


class Embedding:
    """The map from one member's standard normal space to that of the hull."""

    def __init__(self, inputs: Inputs, hull: Hull) -> None:
        self._joint, self._outer = joint_of(inputs), joint_of(hull.inputs)
        self._floors = hull.floors
        self._constants = {n: v for n, v in self._joint.constants.items() if n in self._floors}
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, u: Tensor) -> Tensor:
        # Each margin, and each of its rivals, asks about the same pool in turn.
        if self._last is not None and self._last[0] is u:
            return self._last[1]
        joint = self._joint
        scores = split(joint.dependence.scores(u), joint.random_names)
        needed = {n: z for n, z in scores.items() if n in self._floors or n in joint.linked}
        values = joint.values_at(needed) if needed else {}
        values |= {n: u.new_full(u.shape[:-1], value) for n, value in self._constants.items()}
        for name, floor in self._floors.items():
            scores[name] = self._outer.laws[name].to_normal(values[name].clamp(min=floor))
        embedded = torch.stack([scores[name] for name in self._outer.random_names], -1)
        self._last = None if u.requires_grad else (u, embedded)
        return embedded

    def inverse(self, x: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """For runs at `x`: the member's coordinates or NaN, and if their constants are far."""
        x, names = x.clone(), self._outer.random_names
        for name, value in self._constants.items():
            x[:, self._joint.names.index(name)] = value
        columns = [names.index(name) for name in self._constants]
        own = self(x.new_zeros(1, len(self._joint.random_names)))
        return self._joint.to_normal(x), ((embedded - own)[:, columns].abs() > _NEARBY).any(1)


def _states(name: str, members: Sequence[Inputs]) -> Discrete | None:
    """For an input whose states stay the same or are counts, and for a constant that is a count."""
    constants = [joint_of(member).constants.get(name) for member in members]
    whole = [int(each) for each in constants if each is not None and is_whole(each)]
    if len(whole) == len(members):
        return _counts(whole, _MOST_COUNTS)
    laws: list[Any] = [joint_of(member).laws.get(name) for member in members]
    if not all(isinstance(law, DiscreteLaw) for law in laws):
        return None
    labels = list(laws[0].labels)
    if any(list(law.labels) != labels for law in laws):
        labels = [label for law in laws for label in law.labels]
        if any(isinstance(label, str) for label in labels):
            raise ValueError(f"Give {name!r} the same states, in one order, for all parameters.")
        are_counts = all(isinstance(label, int) and is_whole(label) for label in labels)
        return _counts(labels, MOST_STATES) if are_counts else None
    return Discrete(dict.fromkeys(labels, 1 / len(labels)))


def _counts(values: Sequence[int], most: int) -> Discrete | None:
    """All whole numbers that `values` span, unless those are more than `most`."""
    counts = range(min(values), max(values) + 1)
    return Discrete(dict.fromkeys(counts, 1 / len(counts))) if len(counts) <= most else None


def _span(name: str, members: Sequence[Inputs]) -> tuple[Normal | LogNormal, float]:
    far, low, median, high = np.array([_quantiles(name, member) for member in members]).T
    if not ((median > 0) & (far > _POSITIVE * median)).all():
        middle, width = (high.max() + low.min()) / 2, high.max() - low.min()
        return Normal(mean=float(middle), std=float(width) / (2 * _SPAN)), -math.inf
    std = math.log(high.max() / low.min()) / (2 * _SPAN)
    mean = math.sqrt(high.max()) * math.sqrt(low.min()) * math.exp(std**2 / 2)
    return LogNormal(mean=mean, cov=math.sqrt(math.expm1(std**2))), _POSITIVE * float(far.min())


def _quantiles(name: str, member: Inputs) -> Sequence[float]:
    """Its values far below, below, at and above the middle."""
    joint = joint_of(member)
    if name in joint.constants:
        return [joint.constants[name]] * 4
    if name in joint.laws:
        return joint.laws[name].quantiles(np.array([-_FAR, -_REACH, 0, _REACH])).tolist()
    values: Mapping[str, np.ndarray] = joint.probes()
    # Too little is known of its far tail to rule out a sign change.
    return [0.0, *np.quantile(values[name], [0.02, 0.5, 0.98])]
