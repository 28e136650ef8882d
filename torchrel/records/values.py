"""Converts the margins of one run to the journal's fields, and back."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrel._base import Kind, finite
from torchrel.records.margins import MOST_LISTED, Margins
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array

# Little-endian float64, so that a journal reads alike on every machine.
_DTYPE = "<f8"
# Higher levels of compression take several times as long, and save only a few per cent more.
_COMPRESSION = 1
BOUND_FIELDS = {"at_least": Kind.ABOVE, "at_most": Kind.AT_MOST}
"""The fields that name the margins whose numbers are bounds."""


def to_fields(outcome: Outcome) -> dict[str, Any]:
    """Convert a run's margins to the fields of its `tell` event.

    Args:
        outcome: What the run gave.

    Returns:
        The field `y`, which is meant for a person to read: it has each number, and the least member
        of each array. If there are arrays, the field `arrays` has all their members. A short vector
        without a name is instead written member by member in `y`. If some of the numbers are
        bounds, the `BOUND_FIELDS` list their names.
    """
    margins, values = outcome.margins, outcome.values
    if margins is None:
        return {"y": {}}
    bounds = {}
    for field, kind in BOUND_FIELDS.items() if outcome.kinds is not None else ():
        if columns := np.flatnonzero(outcome.kinds == kind).tolist():
            bounds[field] = [margins[column] for column in columns]
    if margins.is_vector and len(margins) <= MOST_LISTED:
        return {"y": dict(zip(margins, map(_or_null, values), strict=True))} | bounds
    parts = {each.name: values[each.span].reshape(each.shape) for each in margins.outputs}
    arrays = {name: part for name, part in parts.items() if part.ndim}
    y = {name: _or_null(part.min()) for name, part in parts.items()}
    return ({"y": y, "arrays": arrays} if arrays else {"y": y}) | bounds


def from_fields(event: Mapping[str, Any]) -> Outcome:
    """Recover the margins of a run that succeeded. This is the inverse of `to_fields`.

    Args:
        event: A `tell` event. Its arrays are packed if it was read from a file, and else are not.

    Returns:
        The run's outcome.

    Raises:
        ValueError: A value is not a finite number, or the fields disagree.
    """
    parts = {name: np.array(finite(value, name)) for name, value in event["y"].items()}
    for name, array in event.get("arrays", {}).items():
        members = array if isinstance(array, np.ndarray) else _unpack(name, array)
        if not np.isfinite(members).all() or members.min() != parts.get(name):
            raise ValueError(f"{name} in y is not the least member of the array {name}")
        parts[name] = members
    if not parts:
        raise ValueError("it has neither margins nor an error")
    margins = Margins.of((name, part.shape) for name, part in parts.items())
    kinds = np.zeros(len(margins), dtype=np.int8)
    for field, kind in BOUND_FIELDS.items():
        kinds[[margins.index(name) for name in event.get(field, ())]] = kind
    values = np.concatenate([part.ravel() for part in parts.values()])
    return Outcome(values, margins, named=True, kinds=kinds if kinds.any() else None)


def pack(array: Array) -> dict[str, Any]:
    """Convert an array to a form that JSON can hold, without losing any bit.

    Args:
        array: Numbers of any shape.

    Returns:
        Its `shape`, and as `data` its compressed bytes in base64.
    """
    packed = zlib.compress(array.astype(_DTYPE).tobytes(), _COMPRESSION)
    return {"shape": array.shape, "data": base64.b64encode(packed).decode()}


def _unpack(name: str, packed: Mapping[str, Any]) -> Array:
    try:
        data = zlib.decompress(base64.b64decode(packed["data"]))
        return np.frombuffer(data, _DTYPE).reshape(packed["shape"])
    except (zlib.error, ValueError) as error:
        raise ValueError(f"the array {name} cannot be unpacked ({error})") from None


def _or_null(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
