"""The numerics behind `Inputs`.

A point u of independent standard normal coordinates is first mapped to the inputs' normal scores
z = Φ⁻¹(F(x)), which carry the dependence, and each score then to its physical value x.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import Constant, fixed_normals, map_blocks, on_host, to_array
from torchrel.inputs.dependence.scores import Dependence
from torchrel.inputs.joint.periods import likeliest_turn, read_periods
from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.conditional import Conditional, conditional_laws
from torchrel.inputs.variables.discrete import DiscreteLaw, States
from torchrel.inputs.variables.random_field import FieldLaw
from torchrel.inputs.variables.recognition import interpret

# A constant must still be recognised after it was rounded to float32 or printed to a text file.
_CONSTANT_RTOL = 1e-6
# Points are mapped in blocks of this size, which bounds the memory of intermediate results.
_BLOCK_POINTS = 2**15
# A conditional input's parameters must be valid this far from the origin of standard normal space.
# The probability of lying further out in any one direction is 3e-7.
_TRIAL_RADIUS = 5
# They are tried in this many directions, and at about this many states of each discrete input.
_TRIAL_DIRECTIONS, _TRIAL_STATES = 512, 50
# Why an input cannot be correlated or in a copula, and what to do.
_NOT_JOINABLE = {
    float: ("is a constant", "Leave it out."),
    DiscreteLaw: ("is discrete", "Make the other input's parameters functions of it."),
    Conditional: ("has functions as parameters", "Put all its dependence in those."),
    FieldLaw: ("is a random field", "Combine it with other inputs inside g."),
}


class Joint:
    """The joint distribution of the declared variables, organised by the columns of a point.

    Attributes:
        keywords: The declared names, which are the keyword arguments of g.
        names: The d columns of physical space. A field has one for each of its terms.
        random_names: The k columns of standard normal space.
        owners: The declared name that each of those k columns belongs to.
        laws: The distribution of each random column whose parameters are fixed.
        conditionals: The inputs whose parameters are functions of other inputs. Each comes after
            the inputs that it depends on.
        linked: The conditional inputs, and the random columns that they depend on.
        constants: The value of each constant.
        fields: The law of each random field.
        terms: The columns of each random field.
        discrete: The name, column and law of each discrete input.
        dependence: The correlations and copulas, as the map from u to z.
        periods: The period of each periodic input.
        listed: In a design with a `Choice` or `range`, the allowed values of each column it sets.
    """

    def __init__(
        self, variables: Mapping[str, Any], correlation: Any, copula: Any, periodic: Any
    ) -> None:
        parts = {name: interpret(name, variable) for name, variable in variables.items()}
        self.keywords = tuple(parts)
        self.constants, self.fields = _of_kind(parts, float), _of_kind(parts, FieldLaw)
        self.terms = {name: _terms(name, field, parts) for name, field in self.fields.items()}
        owners = {column: name for name in parts for column in self.terms.get(name, (name,))}
        self.names = tuple(owners)
        self.random_names = tuple(name for name in owners if name not in self.constants)
        if not self.random_names:
            raise ValueError(
                "Inputs needs at least one random variable, such as Normal(mean=10, std=2)."
            )
        self.owners = tuple(owners[name] for name in self.random_names)
        # The coefficient of a field's term is a standard normal variable.
        columns = {name: parts.get(name, NormalLaw(0.0, 1.0)) for name in self.random_names}
        self.laws: dict[str, Law] = _of_kind(columns, Law)
        self._states = _of_kind(parts, DiscreteLaw)
        index = self.random_names.index
        self.discrete = tuple(States(name, index(name), law) for name, law in self._states.items())
        refusals = {
            name: f"{owner!r} {why[0]}, so it cannot be correlated or in a copula. {why[1]}"
            for name, owner in (owners | {name: name for name in parts}).items()
            if (why := _NOT_JOINABLE.get(type(parts[owner])))
        }
        self.dependence = Dependence(correlation, copula, columns, refusals)
        self.conditionals = conditional_laws({n: parts[n] for n in parts if n not in self.fields})
        parents = {parent for law in self.conditionals.values() for parent in law.parents}
        self.linked = tuple(n for n in self.random_names if n in parents or n in self.conditionals)
        if self.conditionals:
            self.trial_points(validate=True)
        self.periods = read_periods(periodic, self)
        self.listed: Mapping[str, DiscreteLaw] = {}
        # If all inputs are normal, each map is one affine operation on the whole matrix.
        self._normal_moments = None
        if not self.constants and all(isinstance(law, NormalLaw) for law in columns.values()):
            moments = np.array([law.moments() for law in self.laws.values()]).T.copy()
            self._normal_moments = Constant(moments)

    def to_physical(self, u: Tensor) -> Tensor:
        """See `Inputs.to_physical`."""
        z = self.dependence.scores(u)
        if self._normal_moments is not None:
            mean, std = self._normal_moments.like(z)
            x = torch.addcmul(mean, std, z)
        else:
            x = map_blocks(self._values, z, _BLOCK_POINTS)
        for name in self._listed_columns:
            column = x[..., self.names.index(name)]
            # The second term is zero, and keeps the derivative of the unrounded value.
            column.copy_(self.listed[name].rounded(column.detach()) + (column - column.detach()))
        return x

    @property
    def _listed_columns(self) -> list[str]:
        """The continuous columns that have `listed` values. They are independent of all others."""
        return [name for name in self.listed if name in self.laws and name not in self._states]

    def to_normal(self, x: Tensor) -> Tensor:
        """See `Inputs.to_normal`."""
        x = self.wrapped(x)
        if self._normal_moments is not None:
            mean, std = self._normal_moments.like(x)
            z = ((x - mean) / std).nan_to_num(torch.nan, torch.nan, torch.nan)
            return self.dependence.independent(z)
        u = self.dependence.independent(map_blocks(self._scores, x, _BLOCK_POINTS))
        for name, value in self.constants.items():
            matches = (x[..., self.names.index(name)] - value).abs() <= _CONSTANT_RTOL * abs(value)
            u = torch.where(matches.unsqueeze(-1), u, torch.nan)
        return u

    def log_density(self, x: Tensor) -> Tensor:
        """See `Inputs.log_density`."""
        x = self.wrapped(x)
        columns = split(x, self.names)
        terms = [law.log_density(columns[name]) for name, law in self.laws.items()]
        terms += [law.log_density(columns[n], columns) for n, law in self.conditionals.items()]
        independent = torch.stack(terms).sum(dim=0)
        if not self.dependence.members:
            return independent
        copula = self.dependence.log_density(self._scores(x))
        return torch.where(independent.isneginf(), independent, independent + copula)

    def wrapped(self, x: Tensor) -> Tensor:
        """The points (… × d), with angles shifted by whole periods into their likely range."""
        if not self.periods:
            return x
        columns = split(x, self.names)
        # Parents come before the inputs that are conditional on them.
        for name in (name for name in (*self.laws, *self.conditionals) if name in self.periods):
            law: Any = self.laws.get(name) or self.conditionals[name]
            given = {"columns": columns} if name in self.conditionals else {}
            # Other laws have one median for all points, and it may be slow to find.
            zero = torch.zeros_like(columns[name]) if given else x.new_zeros(1)
            median = law.from_normal(zero, **given).view(zero.shape if given else ())
            density = partial(law.log_density, **given)
            columns[name] = likeliest_turn(columns[name], self.periods[name], median, density)
        return _join(list(columns.values()))

    def along(self, name: str, z: Tensor) -> tuple[Tensor, Tensor]:
        """One input's values and log density at its scores `z`, with its parents at the median."""
        if law := self.laws.get(name):
            return (values := law.from_normal(z)), law.log_density(values)
        columns = self.values_at(dict.fromkeys(self.linked, torch.zeros_like(z)) | {name: z})
        return columns[name], self.conditionals[name].log_density(columns[name], columns)

    def values_at(self, scores: Mapping[str, Tensor], validate: bool = False) -> dict[str, Tensor]:
        """The physical values of the constants, and of the columns whose normal scores are given.

        Args:
            scores: Normal scores by column, for at least those in `linked`.
            validate: Whether to refuse a conditional input whose parameters are invalid at any of
                these points. The first point must be the median, which each such input keeps.
        """
        like = next(iter(scores.values()))
        columns = {name: like.new_full(like.shape, value) for name, value in self.constants.items()}
        columns |= {n: self.laws[n].from_normal(z) for n, z in scores.items() if n in self.laws}
        for name, law in self.conditionals.items():
            if validate:
                law.validate({n: to_array(column) for n, column in columns.items()}, len(like))
            columns[name] = law.from_normal(scores[name], columns)
        return columns

    def snap(self, u: Tensor) -> Tensor:
        """Moves each discrete coordinate to the median of its state's band of normal scores.

        A coordinate with `listed` values moves to the nearest of those.
        """
        if not (self.discrete or self._listed_columns):
            return u
        snapped = u.clone()
        for states in self.discrete:
            snapped[..., states.column] = states.law.snap(u[..., states.column])
        for name in self._listed_columns:
            law, j = self.laws[name], self.random_names.index(name)
            snapped[..., j] = law.to_normal(self.listed[name].rounded(law.from_normal(u[..., j])))
        return snapped

    def arguments(self, x: np.ndarray) -> dict[str, Any]:
        """The keyword arguments of g at one point (d), or arrays of them at several (… × d)."""
        columns = dict(zip(self.names, np.moveaxis(x, -1, 0), strict=True))
        found: dict[str, Any] = {}
        for name in self.keywords:
            if name in self.fields:
                coefficients = np.stack([columns[term] for term in self.terms[name]], -1)
                found[name] = self.fields[name].values(coefficients)
            elif (law := self._states.get(name) or self.listed.get(name)) is None:
                found[name] = columns[name].copy() if x.ndim > 1 else float(columns[name])
            elif x.ndim > 1:
                found[name] = law.labels_at(columns[name])
            else:
                found[name] = law.labels[law.nearest(columns[name])]
        return found

    def encode(self, name: str, cells: Any) -> Any:
        """Replaces the words of a discrete input by the numbers of their states, as in `X`."""
        law = self._states.get(name)
        if law is None or not law.has_words or isinstance(cells, Tensor):
            return cells
        given = np.asarray(cells, dtype=object)
        return np.reshape([_state_number(name, law, cell) for cell in given.flat], given.shape)

    def spreads(self) -> np.ndarray:
        """The scale of each column of physical space.

        That is half the distance between its values at the normal scores −1 and 1, the least gap
        between the states of a discrete input, or 0 for a constant.
        """
        sides = on_host(np.array([-1.0, 1.0]))
        ends = self.values_at(dict.fromkeys(self.random_names, 0 * sides))
        ends |= {name: law.from_normal(sides, ends) for name, law in self.conditionals.items()}
        ends |= {name: law.from_normal(sides) for name, law in self.laws.items()}
        spreads = {name: float(column.diff()) / 2 for name, column in ends.items()}
        spreads |= {states.name: np.diff(states.law.values).min() for states in self.discrete}
        return np.array([spreads[name] for name in self.names])

    def trial_points(self, validate: bool = False) -> dict[str, np.ndarray]:
        """The values of the `linked` columns at fixed trial points that span their likely range.

        The first point is the median. `validate` is as for `values_at`.
        """
        names = self.random_names
        moved = [j for j, n in enumerate(names) if n in self.linked or n in self.dependence.members]
        axes = np.eye(len(moved))
        parts = [0 * axes[:1]]
        for states in (each for each in self.discrete if each.column in moved):
            likely = states.law.representatives[np.abs(states.law.representatives) < _TRIAL_RADIUS]
            stride = 1 + len(likely) // _TRIAL_STATES
            parts.append(np.outer(likely[::stride], axes[moved.index(states.column)]))
        parts += [side * r * axes for r in range(1, _TRIAL_RADIUS + 1) for side in (-1, 1)]
        directions = fixed_normals(_TRIAL_DIRECTIONS, len(moved))
        lengths = np.linalg.norm(directions, axis=1)
        radii = np.linspace(1, _TRIAL_RADIUS, _TRIAL_DIRECTIONS) / lengths
        points = np.concatenate([*parts, radii[:, None] * directions])
        u = np.zeros((len(points), len(names)))
        u[:, moved] = points
        scores = split(self.dependence.scores(on_host(u)), names)
        columns = self.values_at({name: scores[name] for name in self.linked}, validate)
        return {name: to_array(column) for name, column in columns.items()}

    def _values(self, z: Tensor) -> Tensor:
        columns = self.values_at(split(z, self.random_names))
        return _join([columns[name] for name in self.names])

    def _scores(self, x: Tensor) -> Tensor:
        columns = split(x, self.names)
        scores = {name: law.to_normal(columns[name]) for name, law in self.laws.items()}
        scores |= {n: law.to_normal(columns[n], columns) for n, law in self.conditionals.items()}
        return _join([scores[name] for name in self.random_names])


def split(points: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
    """The columns of the points by name. Each is contiguous, which torch computes on fastest."""
    columns = points.reshape(-1, len(names)).T.contiguous().reshape(len(names), *points.shape[:-1])
    return dict(zip(names, columns, strict=True))


def _join(columns: list[Tensor]) -> Tensor:
    return torch.stack(columns).movedim(0, -1).contiguous()


def _of_kind(parts: Mapping[str, Any], kind: type) -> dict[str, Any]:
    return {name: part for name, part in parts.items() if isinstance(part, kind)}


def _terms(name: str, field: FieldLaw, taken: Mapping[str, Any]) -> tuple[str, ...]:
    terms = tuple(f"{name}_term{j + 1}" for j in range(field.modes.shape[1]))
    for term in terms:
        if term in taken:
            raise ValueError(f"{term!r} is a column of the field {name!r}. Rename that input.")
    return terms


def _state_number(name: str, law: DiscreteLaw, cell: Any) -> float:
    """The number of the state that a word names, exactly or else in any case. A number stays."""
    if not isinstance(cell, str):
        return cell
    for fold in (str, lambda text: unicodedata.normalize("NFKC", str(text)).strip().casefold()):
        matches = [s for s, label in enumerate(law.labels) if fold(label) == fold(cell)]
        if len(matches) == 1:
            return float(matches[0])
    try:
        return float(cell)
    except ValueError:
        states = ", ".join(map(repr, law.labels))
        raise ValueError(f"{cell!r} is not a state of {name!r}, which has {states}.") from None
