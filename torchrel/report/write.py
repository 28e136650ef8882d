"""Puts the sections of a report together, and writes the page."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import starmap
from pathlib import Path
from typing import Any

from torchrel.explain.factors import read_characteristic
from torchrel.explain.tables import tables_of
from torchrel.inputs import joint_of
from torchrel.plots._canvas import with_unit
from torchrel.records.journal import replace_file
from torchrel.report.checks import check_table, limit_parts
from torchrel.report.cover import Cover, signature_table
from torchrel.report.figures import Figures
from torchrel.report.inputs import changed_parts, input_parts
from torchrel.report.markup import Html, heading, paragraph, table_with_units, tag
from torchrel.report.modes import mode_parts
from torchrel.report.page import Sections, page
from torchrel.report.record import record_parts
from torchrel.report.runs import coarse_parts, run_parts
from torchrel.report.subjects import Conclusion, Subject, subject_of
from torchrel.report.verification import require_match, verification_parts
from torchrel.results import Answer, Verification, record_of

_NO_PLOTS = "This page has no plots, because matplotlib was missing. The extra “plot” installs it."


def write_report(answer: Answer, path: Any, cover: Cover, characteristic: Any, check: Any) -> Path:
    """Check the arguments of `Answer.report`, write the page, and return its path."""
    if isinstance(answer, Verification) and check is None:
        answer, check = answer.result, answer
    target, subject = _destination(path), subject_of(answer)
    if check is not None:
        require_match(check, subject.results.values())
    figures = Figures()
    sections = _sections(answer, subject, _stated(characteristic, subject), check, figures)
    opening = _opening(answer, subject.conclusion, check, figures)
    opening = [cover.names(), *opening, *cover.paragraphs(), signature_table()]
    content = page(cover.title or subject.title, cover.project, opening, sections)
    try:
        replace_file(target, content.encode())
    except OSError as error:
        raise type(error)(
            f"The report cannot be written to {path}: {error.strerror or error}. Any earlier file "
            "there is as it was. Choose another path."
        ) from None
    return Path(path)


def _destination(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A report needs a path, such as 'report.html', not {path!r}.")
    # A file with another name could be a journal or a table of data, which must not be replaced.
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"A report is an HTML page, so its name must end in .html, unlike {str(path)!r}. "
            "For a PDF, print the page from a browser."
        )
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The report cannot be written to {path}: there is no folder {target.parent}. "
            "Make it first."
        )
    return target


def _stated(characteristic: Mapping[str, float] | None, subject: Subject) -> dict[str, float]:
    """Check the characteristic values that the user stated, and return them."""
    if characteristic is None or not subject.inputs:
        return {}
    if not subject.has_modes:
        raise ValueError(
            "characteristic is for the design values of failure modes, which this answer "
            "does not have. Leave it out, or analyze one point with this answer as data=."
        )
    owners = joint_of(next(iter(subject.inputs.values()))).owners
    return read_characteristic(characteristic, list(dict.fromkeys(owners)))


def _opening(answer: Answer, conclusion: Conclusion, check: Any, figures: Figures) -> list[Html]:
    """The line on the page's origin, and the conclusion, which `check` may overrule."""
    tone, headline, detail = conclusion
    if check is not None and check.agrees is False:
        tone, detail = "bad", f"The answer was: {headline} {detail}"
        headline = "An independent check CONTRADICTS this answer. Do not use it."
    elif check is not None:
        detail += f" An independent check {'agrees' if check.agrees else 'was too rough to tell'}."
    origin = f"Written by torchrel {record_of(answer).version} on {datetime.now(UTC).date()}."
    box = tag("div", paragraph(headline), paragraph(detail), kind=f"verdict {tone}")
    return [paragraph(origin, "" if figures.available else _NO_PLOTS, kind="small"), box]


def _sections(
    answer: Answer, subject: Subject, stated: dict[str, float], check: Any, figures: Figures
) -> Sections:
    """The parts of each section that has any, by its title. Figures are numbered in this order."""
    record = record_of(answer)
    moved = "The distributions before the evidence and given it, those that moved most first."
    outcome, check_runs = ([], []) if check is None else verification_parts(check)
    sections = {
        "Answer": [*_printed_tables(answer), *starmap(figures.plot, subject.pictures)],
        "Independent check": outcome,
        "Inputs": _inputs(subject, figures),
        "Evidence": [figures.panels(moved, subject.updated)],
        "Failure modes": mode_parts(subject.results, stated, figures),
        "Checks": [
            check_table(answer, subject.checks, check),
            *starmap(figures.plot, subject.history),
            *limit_parts(record),
        ],
        "Record": record_parts(answer),
        "Runs": run_parts(record, subject.unsafe),
        "Runs of the coarse model": coarse_parts(record),
        "Runs of the independent check": check_runs,
    }
    return {title: parts for title, parts in sections.items() if any(parts)}


def _printed_tables(answer: Answer) -> list[Html]:
    """The tables that `answer` prints, with the unit of any input that names a row or a table."""
    record = record_of(answer)
    # Margins name rows too, and one may have the name of an input.
    units = {name: u for name, u in record.space.units.items() if name not in record.runs.margins}
    return [
        table_with_units(units, rows, header and [with_unit(header[0], units), *header[1:]])
        for rows, header in tables_of(answer)
    ]


def _inputs(subject: Subject, figures: Figures) -> list[Html]:
    if not subject.inputs:
        return [paragraph("The inputs depend on the design, and there is none yet.")]
    (where, first), *others = subject.inputs.items()
    results = list(subject.results.values())
    importance = results[0].explain().importance if results else {}
    parts = [heading(where)] if where else []
    parts += input_parts(first, importance, figures)
    return parts + [part for at, inputs in others for part in changed_parts(first, inputs, at)]
