"""The report's list of every run, with its origin and any error, in tables that fit the paper."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchrel._base import Kind
from torchrel.explain.display import value_text
from torchrel.inputs import DiscreteLaw, Inputs, joint_of
from torchrel.learning.sources import Sources
from torchrel.plots._canvas import with_unit
from torchrel.records.data import Evaluations
from torchrel.report.markup import Html, count, grid, heading, paragraph, tag
from torchrel.results import AnswerRecord

# In characters: the length of a line on A4, the gap between columns, and the width beyond which a
# column wraps.
_LINE, _GAP, _WIDEST = 100, 2, 24
# Up to this many margins each get a column.
_MOST_MARGINS = 8
# A browser takes seconds to lay out this many values, so further tables are left out. The first one
# is always shown.
_MOST_VALUES = 150_000
_SYMBOLS = {Kind.ABOVE: ">", Kind.AT_MOST: "≤"}
_ORIGINS = {
    "new": "run for this answer",
    "stored": "run earlier, and kept in the study's journal",
    "given": "given as data",
}


@dataclass(frozen=True)
class _Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def width(self) -> int:
        # A heading wraps at its spaces, so a unit can go below its name.
        return min(max(map(len, (*self.name.split(), *self.cells))), _WIDEST) + _GAP


def run_parts(
    record: AnswerRecord, unsafe: Sequence[bool] | None, decided: Sequence[bool] = ()
) -> list[Html]:
    """List the runs of an answer.

    Args:
        record: The answer's record.
        unsafe: Whether the structure fails at each run. None if that is unknown or has no meaning.
        decided: Whether each run shows that, if the record's sources do not say.

    Returns:
        A legend, and as many tables as the columns need.
    """
    told, space = record.runs, record.space
    if not len(told):
        return [paragraph("There are no runs yet.")]
    outcomes = [
        "failed" if not ok else "" if unsafe is None else "unsafe" if unsafe[row] else "safe"
        for row, ok in enumerate(told.succeeded.tolist())
    ]
    for row in [*record.sources.undecided, *(k for k, each in enumerate(decided) if not each)]:
        outcomes[row] = "open" if told.succeeded[row] else "failed"
    for row in record.sources.set_aside:
        outcomes[row] = "left out"
    numbers = _Column("Run", [str(row + 1) for row in range(len(told))])
    first = [_Column("Origin", told.origins)] + [_Column("Outcome", outcomes)] * any(outcomes)
    groups = _packed([*first, *_margins(told), *_inputs(told, space)], _LINE - numbers.width)
    parts, values = [paragraph(*_legend(told, space, outcomes), kind="small lead")], 0
    for k, group in enumerate(groups):
        values += len(group) * len(told)
        if k and values > _MOST_VALUES:
            rest = f"The columns from {group[0].name} on are too large for a page."
            return [*parts, paragraph(rest, "The study's journal and to_frame() have them.")]
        if k:
            parts.append(heading(f"The same runs, part {k + 1} of {len(groups)}"))
        parts.append(_table([numbers, *group], outcomes, () if k else told.errors))
    return parts


def coarse_parts(record: AnswerRecord) -> list[Html]:
    """List the runs of the coarse model behind the answer that has this `record`, if it had one."""
    if (coarse := record.sources.coarse) is None:
        return []
    role = (
        "These runs suggest the shape of g. The difference between the two models was learnt from "
        "the runs of g, and all probes and audits were runs of g."
    )
    return [paragraph(role), *run_parts(replace(record, sources=Sources(coarse.told)), None)]


def _legend(told: Evaluations, space: Inputs, outcomes: list[str]) -> list[str]:
    meanings: dict[str, str] = {key: text for key, text in _ORIGINS.items() if key in told.origins}
    if "failed" in outcomes:
        meanings["failed"] = "the run gave no value, for the reason below it"
    if "unsafe" in outcomes:
        meanings["unsafe"] = "g ≤ 0" if len(told.margins) == 1 else "the structure fails there"
    if "open" in outcomes:
        meanings["open"] = "its bound leaves open whether it is safe"
    if "left out" in outcomes:
        meanings["left out"] = "not used, because later runs correct or contradict it"
    return [
        f"{count(len(told), 'run')}, in their order and numbered from 1. Values are rounded.",
        *(f"{word.capitalize()}: {text}." for word, text in meanings.items()),
        f"Of the {len(told.margins):,} margins, the least is shown with its name."
        * (len(told.margins) > _MOST_MARGINS),
        "A number after > or ≤ is a bound that the run gave." * bool(told.bounded.any()),
        "The runs' gradients are not listed." * (told.gradients is not None),
        "A field is given by the coefficients of its terms." * bool(joint_of(space).fields),
    ]


def _margins(told: Evaluations) -> list[_Column]:
    """The columns for the values of g. Of many margins, only the least is shown, with its name."""
    y, margins = told.y.numpy(force=True), told.margins
    kinds, rows = told.kinds.expand(y.shape).numpy(force=True), np.arange(len(y))

    def cells(at: int | np.ndarray) -> list[str]:
        pairs = zip(kinds[rows, at].tolist(), _numbers(y[rows, at], 5), strict=True)
        return [_SYMBOLS.get(kind, "") + number for kind, number in pairs]

    if len(margins) <= _MOST_MARGINS:
        return [_Column(name, cells(k)) for k, name in enumerate(margins)]
    # Arrays may differ in their units, so each shows its own least member if they are few.
    spans = [
        (f"Least {each.name}" if each.is_array else each.name, each.span)
        for each in told.margins.outputs
    ]
    columns = []
    for name, span in spans if len(spans) <= _MOST_MARGINS else [("Least", slice(0, len(margins)))]:
        part = y[:, span]
        columns.append(_Column(name, cells(span.start + part.argmin(1))))
        if part.shape[1] > 1:
            places = zip(part.argmin(1).tolist(), told.succeeded.tolist(), strict=True)
            columns.append(_Column("at", [margins[span.start + k] * ok for k, ok in places]))
    return columns


def _inputs(told: Evaluations, space: Inputs) -> Iterator[_Column]:
    """The columns for the inputs. A constant has one only if it differs between the runs."""
    joint = joint_of(space)
    for name, values in zip(space.names, told.x.numpy(force=True).T, strict=True):
        if isinstance(law := joint.laws.get(name), DiscreteLaw) and law.has_words:
            yield _Column(name, [value_text(law.labels[k]) for k in law.nearest(values)])
        elif name not in joint.constants or np.ptp(values):
            # Show three digits of the range of the values, even if it is small beside their size.
            hidden = math.log10(np.abs(values).max() / np.ptp(values)) if np.ptp(values) else 0
            yield _Column(
                with_unit(name, space.units), _numbers(values, max(math.ceil(hidden) + 3, 5))
            )


def _numbers(values: np.ndarray, digits: int) -> list[str]:
    # Up to a million, a number is shorter in full than with an exponent.
    digits = max(digits, 6 * bool((np.abs(values) >= 1e5).any()))
    return ["" if math.isnan(value) else f"{value:.{digits}g}" for value in values.tolist()]


def _packed(columns: list[_Column], room: int) -> list[list[_Column]]:
    """Divide the columns into groups that are each at most `room` characters wide."""
    groups: list[list[_Column]] = [[]]
    for column in columns:
        if sum(each.width for each in (*groups[-1], column)) > room:
            groups.append([])
        groups[-1].append(column)
    return groups


def _table(columns: list[_Column], outcomes: list[str], errors: Sequence[str | None]) -> Html:
    def line(name: str, cells: Sequence[str], kind: str = "") -> Html:
        tags = (tag(name, cell, kind="long" * (len(cell) > _WIDEST)) for cell in cells)
        return tag("tr", *tags, kind=kind)

    rows = []
    for row, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
        if errors and (error := errors[row]):
            message = tag("td", error.strip(), colspan=str(len(columns) - 1))
            rows += [line("td", cells, "failed"), tag("tr", tag("td"), message, kind="error")]
        else:
            rows.append(line("td", cells, "unsafe" * (outcomes[row] == "unsafe")))
    return grid(line("th", [column.name for column in columns]), rows, "runs")
