"""Reads the gradient of a run in any form that a user gives it, and writes it for the journal."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchrel.inputs import Inputs, joint_of
from torchrel.records.margins import Margins
from torchrel.records.outcomes import Outcome, RunGradient
from torchrel.records.points import Array, named_parts, read_numbers

# For a large array of margins, a run keeps only the gradients of the members nearest to failure.
# It keeps `_MOST_ENTRIES` derivatives, which take 2 MB of journal, but never fewer members than
# `FEWEST_KEPT`.
FEWEST_KEPT, _MOST_ENTRIES = 256, 2**16


def with_gradients(
    outcomes: Sequence[Outcome], given: Any, x: Array, inputs: Inputs
) -> list[Outcome]:
    """Add their gradients to the outcomes of n runs.

    Args:
        outcomes: What the runs gave.
        given: The gradients, with one row for each run, in an array or under each name of a dict.
        x: The runs' points, n × d.
        inputs: The study's inputs.

    Returns:
        The outcomes. One that failed gets no gradient.
    """
    rows = _by_run(given, len(x))
    return [
        each if each.error or row is None else _with_gradient(each, row, point, inputs)
        for each, row, point in zip(outcomes, rows, x, strict=True)
    ]


def _by_run(given: Any, n: int) -> Sequence[Any]:
    """Split gradients into those of each run. Those of a single run need not be wrapped."""
    if given is None:
        return [None] * n
    if (named := named_parts(given)) is not None:
        columns = {name: _by_run(part, n) for name, part in named.items()}
        return [{name: column[row] for name, column in columns.items()} for row in range(n)]
    given = read_numbers(given, "A gradient") if hasattr(given, "__array__") else given
    if (isinstance(given, list | tuple) or np.ndim(given)) and len(given) == n:
        return given
    if n == 1:
        return [given]
    raise ValueError(
        f"Expected a gradient for each of {n} points, as an array with one row a point, but got "
        f"{reprlib.repr(given)}. Give NaN or None for one that is not known."
    )


def _with_gradient(outcome: Outcome, given: Any, x: Array, inputs: Inputs) -> Outcome:
    """The `outcome` of the run at the point `x`, with the usable part of the `given` gradient."""
    assert outcome.margins is not None
    found = [
        (np.array(span), _rows(part, len(span), x, inputs))
        for span, part in _by_margin(given, outcome.margins, inputs)
        if part is not None
    ]
    if not found:
        return outcome
    columns, rows = map(np.concatenate, zip(*found, strict=True))
    rows[~np.isfinite(rows)] = math.nan
    # A discrete input has no derivative, and neither has a bound.
    rows[:, [states.column for states in joint_of(inputs).discrete]] = math.nan
    known = ~np.isnan(rows).all(1) & (outcome.kinds is None or outcome.kinds[columns] == 0)
    least = np.flatnonzero(known)[outcome.values[columns[known]].argsort(kind="stable")]
    kept = np.sort(least[: max(FEWEST_KEPT, _MOST_ENTRIES // inputs.dim)])
    return replace(outcome, gradient=RunGradient(columns[kept], rows[kept]) if len(kept) else None)


def _by_margin(given: Any, margins: Margins, inputs: Inputs) -> list[tuple[range, Any]]:
    """Split one run's gradient into parts, each with the columns of the margins it belongs to."""
    named, names = named_parts(given), {*inputs.names, *inputs.variables}
    if named is None:
        return [(range(len(margins)), given)]
    inner = [named_parts(part) for part in named.values() if part is not None]
    spans = [margins.find(str(name)) for name in named]
    # If margins and inputs share their names, a dict of plain numbers is taken to be by input.
    if all(spans) and not (named.keys() <= names and all(map(np.isscalar, named.values()))):
        return list(zip(filter(None, spans), named.values(), strict=True))
    if named.keys() <= names and inner and all(inner):  # It is by input, and then by margin.
        keys = dict.fromkeys(key for part in inner for key in part or ())
        if all(margins.find(str(key)) for key in keys):
            swapped = {k: {name: (part or {}).get(k) for name, part in named.items()} for k in keys}
            return _by_margin(swapped, margins, inputs)
    return [(range(len(margins)), given)]


def _rows(given: Any, count: int, x: Array, inputs: Inputs) -> Array:
    """The derivatives of `count` margins in the k random inputs, with NaN for those not given."""
    joint, named = joint_of(inputs), named_parts(given)
    if named is None:
        rows = _shaped(given, count, (len(inputs.names), inputs.dim), "The gradient")
        is_random = [name not in joint.constants for name in inputs.names]
        return rows[:, is_random] if rows.shape[1] > inputs.dim else rows
    rows = np.full((count, inputs.dim), math.nan)
    place = {name: column for column, name in enumerate(inputs.random_names)}
    for name, part in named.items():
        if name not in place and name not in joint.keywords:
            raise ValueError(
                f"The gradient has an entry {name!r}, which is no input. The inputs are "
                f"{reprlib.repr(joint.keywords)}. For several margins, give a dict by margin, "
                "each with a dict by input."
            )
        what = f"The derivative in {name!r}"
        if part is not None and name in place:
            rows[:, place[name]] = _shaped(part, count, (1,), what)[:, 0]
        elif part is not None and name in joint.fields:
            field, terms = joint.fields[name], joint.terms[name]
            first, start = place[terms[0]], inputs.names.index(terms[0])
            at_points = _shaped(part, count, (len(field.modes),), what)
            slopes = field.slopes(x[start : start + len(terms)])
            rows[:, first : first + len(terms)] = at_points * slopes @ field.modes
    return rows


def _shaped(given: Any, count: int, widths: tuple[int, ...], what: str) -> Array:
    """Read numbers as `count` rows of one of the `widths`."""
    numbers = read_numbers(given, what)
    if numbers.size == 1 and np.isnan(numbers).all():
        return np.full((count, widths[0]), math.nan)
    for width in widths:
        if numbers.size == count * width and (width == 1 or numbers.shape[-1] == width):
            return numbers.reshape(count, width)
    each = f" for each of {count} margins, with the margins first" * (count > 1)
    raise ValueError(
        f"{what} must have {widths[0]} number(s){each}, but has the shape {numbers.shape}. An "
        "array has the columns of inputs.names. Under the name of a random field goes the "
        "derivative in its value at each point. Give NaN for what is not known."
    )


def to_field(outcome: Outcome, names: Sequence[str]) -> dict[str, Any]:
    """Return the field `gradients` of a `tell` event, if any, for the random inputs' `names`."""
    if outcome.gradient is None or outcome.margins is None:
        return {}
    by_margin = {}
    for column, row in zip(*(part.tolist() for part in outcome.gradient), strict=True):
        entries = zip(names, row, strict=True)
        by_margin[outcome.margins[column]] = {k: v for k, v in entries if not math.isnan(v)}
    return {"gradients": by_margin}


def from_field(
    field: Mapping[str, Mapping[str, float]], margins: Margins, names: Sequence[str]
) -> RunGradient:
    """The inverse of `to_field`. Raises ValueError for an unknown name or an infinite number."""
    rows = np.array([[own.get(name, math.nan) for name in names] for own in field.values()], float)
    if np.isfinite(rows).sum() != sum(map(len, field.values())):
        raise ValueError("its gradients must be finite numbers, by the names of random inputs")
    return RunGradient(np.array(list(map(margins.index, field))), rows)
