"""The hull: one space in which the runs of all members of a family of inputs are fitted.

A surrogate is best fitted to g's own arguments, where a design variable and its scatter are one
coordinate. So the hull gives each argument that differs between members one wide distribution,
which spans them all. That distribution only defines coordinates. No probability is taken from it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import Inputs, joint_of, with_listed
from torchrel.inputs.joint.transform import split
from torchrel.inputs.variables.discrete import MOST_STATES, Discrete, DiscreteLaw, is_whole
from torchrel.inputs.variables.marginals import LogNormal, Normal

# The members' values up to `_REACH` standard deviations from their medians are to lie within
# `_SPAN` standard deviations of the hull's median.
_REACH, _SPAN = 3.0, 3.0
# An input counts as positive, and gets a logarithmic scale, if `_FAR` standard deviations below its
# median it is still above this fraction of the median.
_POSITIVE, _FAR = 1e-3, 9.0
# A run counts as made at a member's parameters if its constants are within this many of the hull's
# standard deviations of the member's. That is an eighth of their range.
_NEARBY = 0.75
# An integer constant with up to this many values becomes discrete, so g only ever gets integers.
# With more values it is continuous, since rounding inside g then changes little.
_MOST_COUNTS = 1000


class Hull:
    """Inputs that span a family.

    Args:
        members: A sample of the family's members, all with the same names.
        listed: The allowed values of each constant that a `Choice` or `range` sets. g is run only
            at those. A numeric one still has a continuous coordinate, so that earlier runs at other
            values can be used.

    Attributes:
        inputs: Independent inputs. One that is the same in all members keeps its distribution, and
            any other gets a distribution that spans them.
        floors: For each of those spanning inputs, the least value that has a coordinate. It is
            positive on a logarithmic scale, and otherwise −∞.
    """

    def __init__(self, members: Sequence[Inputs], listed: Mapping[str, DiscreteLaw]) -> None:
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
            law = listed.get(name)
            if states := _names(law) if law else _states(name, members):
                variables[name], self.floors[name] = states, -math.inf
            else:
                variables[name], self.floors[name] = _span(name, members)
        # An input is periodic in the hull only if it has the same period in all members.
        periodic = dict(set.intersection(*(set(member.periodic.items()) for member in members)))
        spanning = Inputs(variables, units=members[0].units, periodic=periodic)
        self.inputs = with_listed(spanning, listed)


class Embedding:
    """The map from one member's standard normal space to that of the hull.

    Args:
        inputs: The member.
        hull: The hull of its family.
    """

    def __init__(self, inputs: Inputs, hull: Hull) -> None:
        self._joint, self._outer = joint_of(inputs), joint_of(hull.inputs)
        self._floors = hull.floors
        self._constants = {n: v for n, v in self._joint.constants.items() if n in self._floors}
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, u: Tensor) -> Tensor:
        """Returns the hull's coordinates of points in the member's standard normal space."""
        # The last result is kept, since the surrogates of all margins map the same pool in turn.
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
        """Locates runs, made at any parameter values, in the member's standard normal space.

        Args:
            x: The runs' points in physical units, n × d.
            embedded: Their coordinates in the hull's standard normal space.

        Returns:
            Their coordinates in the member's space, ignoring their constants, with NaN outside its
            support. And for each run, whether its constants are far from the member's.
        """
        x, names = x.clone(), self._outer.random_names
        for name, value in self._constants.items():
            x[:, self._joint.names.index(name)] = value
        columns = [names.index(name) for name in self._constants]
        own = self(x.new_zeros(1, len(self._joint.random_names)))
        return self._joint.to_normal(x), ((embedded - own)[:, columns].abs() > _NEARBY).any(1)


def _states(name: str, members: Sequence[Inputs]) -> Discrete | None:
    """A discrete variable that spans an input, or None if it needs a continuous one.

    It is discrete if the input has the same states in all members, or takes only integers.
    """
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


def _names(law: DiscreteLaw) -> Discrete | None:
    """A variable over the labels of `law`, or None if those are numbers."""
    return Discrete(dict.fromkeys(law.labels, 1 / len(law.labels))) if law.has_words else None


def _counts(values: Sequence[int], most: int) -> Discrete | None:
    """A variable over all integers in the range of `values`, or None if those exceed `most`."""
    counts = range(min(values), max(values) + 1)
    return Discrete(dict.fromkeys(counts, 1 / len(counts))) if len(counts) <= most else None


def _span(name: str, members: Sequence[Inputs]) -> tuple[Normal | LogNormal, float]:
    """A continuous variable that spans an input, and its floor."""
    far, low, median, high = np.array([_quantiles(name, member) for member in members]).T
    if not ((median > 0) & (far > _POSITIVE * median)).all():
        middle, width = (high.max() + low.min()) / 2, high.max() - low.min()
        return Normal(mean=float(middle), std=float(width) / (2 * _SPAN)), -math.inf
    std = math.log(high.max() / low.min()) / (2 * _SPAN)
    mean = math.sqrt(high.max()) * math.sqrt(low.min()) * math.exp(std**2 / 2)
    return LogNormal(mean=mean, cov=math.sqrt(math.expm1(std**2))), _POSITIVE * float(far.min())


def _quantiles(name: str, member: Inputs) -> Sequence[float]:
    """An input's values at the normal scores −`_FAR`, −`_REACH`, 0 and `_REACH`."""
    joint = joint_of(member)
    if name in joint.constants:
        return [joint.constants[name]] * 4
    if name in joint.laws:
        return joint.laws[name].quantiles(np.array([-_FAR, -_REACH, 0, _REACH])).tolist()
    # A conditional input is only sampled. Its far tail is unknown, so it may not be positive.
    return [0.0, *np.quantile(joint.trial_points()[name], [0.02, 0.5, 0.98])]
