"""Reads the options `data` and `coarse`: earlier runs, perhaps for other distributions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchrel._base import warn
from torchrel.inputs import Inputs, joint_of, spec
from torchrel.records.data import Evaluations
from torchrel.records.points import median_point
from torchrel.records.rows import Rows
from torchrel.records.sameness import LAST_BITS
from torchrel.results import Answer, record_of
from torchrel.study.coarse import Coarse, obstacle
from torchrel.study.loop import Loop
from torchrel.tables.sources import is_table

# Runs of an earlier answer are left out if one of their standard normal coordinates exceeds this.
# They say next to nothing about Pf, and would distort the surrogate's fit.
_REMOTE = 12.0
# This stands for a discrete state that the new inputs lack. It is finite, so that the run counts as
# outside the support and not as a typing error.
_NO_STATE = -1e99


def check_data(data: Any) -> None:
    """Raise TypeError unless `data` has one of the forms that the option of that name takes."""
    if not (data is None or _are_runs(data)):
        raise TypeError(
            "data must be a pair (X, y), a triple (X, y, gradient), a DataFrame, the path of a "
            "table, or an earlier result."
        )


def check_coarse(coarse: Any, options: Any, runs: Sequence[Any] = ()) -> None:
    """Refuse the option `coarse` if it has no known form, or does not suit the study.

    Args:
        coarse: The option.
        options: All options of the study.
        runs: Its runs of g, stored or given, as far as they are known.
    """
    if reason := obstacle(options, any(run.gradient for run in runs)):
        raise ValueError(reason)
    if not (isinstance(coarse, Coarse) or _are_runs(coarse)):
        raise TypeError(
            "coarse must be a model with its cost in runs of g, as in Coarse(g2, cost=0.02), or "
            "earlier runs: a result, a pair (X, y), a DataFrame or the path of a table."
        )


def read_coarse(loop: Loop[Any], data: Any) -> Rows:
    """Read the runs of another revision of g.

    That revision may have had other constants, so its runs are treated as made at the present
    ones. If the runs of an answer lack an input, they are treated as made at its median.

    Args:
        loop: The study that the runs are for.
        data: A pair (X, y), a table, or the answer to an earlier question.

    Returns:
        The runs that have values, and that the study's inputs can produce.

    Raises:
        ValueError: There is no such run.
    """
    space, (X, y) = loop.ledger.space, data[:2] if _is_pair(data) else (data, ...)
    if isinstance(data, Answer):
        old = record_of(data)
        runs = old.runs.take(sorted({*range(len(old.runs))} - {*old.sources.set_aside}))
        medians = dict(zip(space.names, median_point(loop.inputs), strict=True))
        X, y = _columns(runs, old.space, loop.inputs, medians), runs.values
    rows = Rows.read(X, y, space, None, system=loop.options.system is not None, assume=True)
    for name, value in joint_of(loop.inputs).constants.items():
        rows.x[:, space.names.index(name)] = value
    loop.warn_about(rows, refuse=True, blanks=False)
    usable = (space.to_normal(rows.x).abs().amax(1) <= _REMOTE).numpy()
    usable[rows.without_value] = False
    if not usable.any():
        raise ValueError(
            f"None of the {len(usable)} runs given as coarse has a value and lies where these "
            "inputs can. Check their columns and units. Nothing was recorded, and g was not run."
        )
    if not usable.all():
        loop.notes.append(
            f"{(~usable).sum()} of the {len(usable)} runs given as coarse were left out: they have "
            "no value, or lie outside what these inputs can produce."
        )
    return rows.take(np.flatnonzero(usable).tolist())


def read_data(loop: Loop[Any], data: Any, *, blanks: bool) -> Rows:
    """Read the option `data`, and warn of anything in it that may be a mistake.

    Args:
        loop: The study that the runs are for. Its notes say which are left out, and why.
        data: (X, y) with or without gradients, a table, or the answer to an earlier question.
        blanks: Whether to name the runs without a value, if they count as structural failures.

    Returns:
        The runs that the study's inputs can produce. They are not recorded yet.
    """
    is_answer, arguments = isinstance(data, Answer), data if _is_pair(data) else [data]
    if _is_pair(data) and hasattr(data, "gradient"):  # It is a study's `data`.
        arguments = [*data[:2], data.gradient]
    rows = _read_answer(loop, data) if is_answer else loop.read(*arguments)
    if not len(rows.x):
        return rows
    scores = loop.ledger.space.to_normal(rows.x).abs().amax(1).numpy()
    # A NaN among the inputs is a typing error. Its row stays, so that recording it raises an error.
    outside = ~(scores <= (_REMOTE if is_answer else np.inf)) & np.isfinite(rows.x).all(1)
    if not is_answer:
        loop.warn_about(rows, refuse=True, blanks=blanks, has_g=True)
        if outside.all():  # The columns or units are probably wrong, so recording must refuse.
            return rows
    set_aside = record_of(data).sources.set_aside if is_answer else ()
    rejected = np.isin(np.arange(len(outside)), set_aside)
    reasons = {
        "they lie outside what these inputs can produce, or have other constants": outside,
        "the earlier study had found them corrected or contradicted": rejected & ~outside,
    }
    for reason, mask in reasons.items():
        if mask.any():
            loop.notes.append(
                f"{mask.sum()} of the {len(mask)} runs given as data were left out "
                f"({rows.listed(np.flatnonzero(mask))}): {reason}."
            )
    return rows.take(np.flatnonzero(~(outside | rejected)).tolist())


def _read_answer(loop: Loop[Any], answer: Answer) -> Rows:
    """Read the runs of an earlier answer, whose inputs may have had other distributions."""
    old, new = record_of(answer), loop.question.describe()
    sides = [each.get("question", {}).get("side") for each in (old.options, new)]
    # It is usual to learn the lower tail of a margin. But an upper tail is that of a response such
    # as a stress, whose values would be mistaken for margins.
    if "upper" in sides and None in sides:
        warn(
            "A tail's runs hold the response, and those of the other questions a margin. Unless "
            "they are one function, convert them: data=(earlier.X, limit - earlier.y)."
        )
    columns = _columns(old.runs, old.space, loop.inputs)
    shared = {name: j for j, name in enumerate(old.space.random_names) if name in loop.inputs.names}
    gradient = {
        margin: {name: derivatives[:, j] for name, j in shared.items()}
        for margin, derivatives in old.runs.gradients_by_margin.items()
    }
    rows = loop.read(columns, old.runs.values, gradient or None)
    # A constant in a table may be rounded, so reading has turned a 10 into the constant 10.04. An
    # answer's numbers are exact, so the 10 is put back, and the run will be left out.
    for name in joint_of(loop.inputs).constants.keys() & columns.keys():
        column, exact = rows.x[:, loop.inputs.names.index(name)], columns[name]
        column[:] = np.where(np.isclose(column, exact, rtol=LAST_BITS, atol=0), column, exact)
    return rows


def _are_runs(data: Any) -> bool:
    return _is_pair(data) or is_table(data) or isinstance(data, Answer)


def _is_pair(data: Any) -> bool:
    """Whether `data` is (X, y), which a gradient may follow."""
    return isinstance(data, tuple | list) and len(data) in (2, 3)


def _columns(
    told: Evaluations, old: Inputs, new: Inputs, defaults: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Return the earlier runs' points by name, in the terms of the new inputs.

    A column that they lack takes its value from `defaults`, if those are given.

    Raises:
        ValueError: The runs cannot be placed among the new inputs.
    """
    x, joint = told.x.numpy(force=True), joint_of(old)
    columns: dict[str, Any] = {name: np.full(len(x), v) for name, v in (defaults or {}).items()}
    columns |= dict(zip(old.names, x.T, strict=True))
    for name in (name for name in old.names if name not in new.names):
        if len(np.unique(columns[name])) > 1:
            raise ValueError(
                f"The earlier runs differ in {name!r}, which these inputs lack. Add it to them, "
                "as a constant if it is now fixed."
            )
    if missing := [name for name in new.random_names if name not in columns]:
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
    # States that are words are stored by their position in the declaration, which may have changed.
    now = {states.name: states.law for states in joint_of(new).discrete}
    for states in (states for states in joint.discrete if states.law.has_words):
        law = now.get(states.name)
        numbers = dict(zip(law.labels, law.values, strict=True)) if law else {}
        labels = states.law.labels_at(columns[states.name]).tolist()
        columns[states.name] = np.array([numbers.get(label, _NO_STATE) for label in labels])
    return columns
