"""The option `data`: runs that were paid for before, perhaps for other inputs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrel._base.warning import ReliabilityWarning, caller_level
from torchrel.inputs import Inputs
from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import joint_of
from torchrel.records.data import Evaluations
from torchrel.records.sameness import LAST_BITS
from torchrel.results.answer import Answer, record_of
from torchrel.study.loop import Loop
from torchrel.study.rows import OMITTED, Rows, values_of
from torchrel.tables.sources import is_table

# In normal scores. Another study's runs from beyond this teach less than they strain a fit.
_REMOTE = 12.0
# A finite number that no state and no other input has.
_NO_STATE = -1e99


def check_data(data: Any) -> None:
    if not (data is None or _is_pair(data) or is_table(data) or isinstance(data, Answer)):
        raise TypeError(
            "data must be a pair (X, y), a DataFrame, the path of a table, or an earlier result."
        )


def read_data(loop: Loop[Any], data: Any, *, blanks: bool) -> Rows:
    """The rows that this study's inputs can produce. A note says what is left out."""
    is_answer, space = isinstance(data, Answer), loop.ledger.space
    pair = data if _is_pair(data) else (data, OMITTED)
    rows = _read_answer(loop, data) if is_answer else loop.read(*pair)
    if not len(rows.x):
        return rows
    scores = space.to_normal(rows.x).abs().amax(1).numpy()
    # A cell that is no number at all is a typing error, which is refused with its row when told.
    outside = ~(scores <= (_REMOTE if is_answer else np.inf)) & np.isfinite(rows.x).all(1)
    if not is_answer:
        loop.doubt(rows, refuse=True, blanks=blanks)
        if outside.all():  # Most likely the table has other columns or units, and is refused too.
            return rows
    set_aside = record_of(data).sources.set_aside if is_answer else ()
    unbelieved = np.isin(np.arange(len(outside)), set_aside)
    reasons = {
        "they lie outside what these inputs can produce, or have other constants": outside,
        "the earlier study had found them corrected or contradicted": unbelieved & ~outside,
    }
    for reason, mask in reasons.items():
        if mask.any():
            loop.notes.append(
                f"{mask.sum()} of the {len(mask)} runs given as data were left out "
                f"({rows.listed(np.flatnonzero(mask).tolist())}): {reason}."
            )
    return rows.take(np.flatnonzero(~(outside | unbelieved)).tolist())


def _read_answer(loop: Loop[Any], answer: Answer) -> Rows:
    record = record_of(answer)
    _check_meaning(record.options, loop.question.describe())
    columns = _columns(record.runs, record.space, loop.inputs)
    rows = loop.read(columns, values_of(record.runs))
    # Reading takes 10 for a rounding of the constant 10.04, but an answer's numbers are exact.
    for name in joint_of(loop.inputs).constants.keys() & columns.keys():
        column, exact = rows.x[:, loop.inputs.names.index(name)], columns[name]
        column[:] = np.where(np.isclose(column, exact, rtol=LAST_BITS, atol=0), column, exact)
    return rows


def _check_meaning(old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """The lower tail of g is a common question. An upper tail is seldom that of a margin."""
    sides = [options.get("question", {}).get("side") for options in (old, new)]
    if "upper" in sides and None in sides:
        warnings.warn(
            "A tail's runs hold the response, and those of the other questions a margin. Unless "
            "they are one function, convert them: data=(earlier.X, limit - earlier.y).",
            ReliabilityWarning,
            stacklevel=caller_level(),
        )


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _columns(told: Evaluations, old: Inputs, new: Inputs) -> dict[str, Any]:
    """By name, with the words of discrete states, whose numbers may have changed."""
    x, joint = told.x.numpy(force=True), joint_of(old)
    columns: dict[str, Any] = dict(zip(old.names, x.T, strict=True))
    for name in (name for name in old.names if name not in new.names):
        if len(np.unique(columns[name])) > 1:
            raise ValueError(
                f"The earlier runs differ in {name!r}, which these inputs lack. Add it to them, "
                "as a constant if it is now fixed."
            )
    if missing := [name for name in new.random_names if name not in old.names]:
        raise ValueError(
            f"The earlier runs do not say which {missing[0]!r} they had. Add that column: "
            f"data=earlier.to_frame().assign({missing[0]}=...)."
        )
    entries = [{e["name"]: e for e in spec.describe(each)["variables"]} for each in (old, new)]
    for name in joint.fields:
        if entries[0][name] != entries[1].get(name):
            raise ValueError(
                f"The random field {name!r} has changed. The earlier runs hold its coefficients, "
                "which now stand for other values, so they cannot be used."
            )
    # Words are numbered in the order of their declaration, which may have changed.
    now = {states.name: states.law for states in joint_of(new).discrete}
    for states in (states for states in joint.discrete if states.law.has_words):
        law = now.get(states.name)
        numbers = dict(zip(law.labels, law.values, strict=True)) if law else {}
        labels = states.law.labels_at(columns[states.name]).tolist()
        columns[states.name] = np.array([numbers.get(label, _NO_STATE) for label in labels])
    return columns
