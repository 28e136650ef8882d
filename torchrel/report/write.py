"""Puts a report's sections together, and writes the page."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from torchrel.explain.explanation import Explanation
from torchrel.explain.factors import read_characteristic
from torchrel.inputs.joint import joint_of
from torchrel.records.journal import replace_file
from torchrel.report.checks import check_parts, limit_parts
from torchrel.report.figures import Figures
from torchrel.report.inputs import input_parts
from torchrel.report.markup import Html, Section, paragraph, table, tag
from torchrel.report.modes import mode_parts
from torchrel.report.page import page
from torchrel.report.questions import Subject, subject_of
from torchrel.report.record import record_parts
from torchrel.report.runs import run_parts
from torchrel.results.answer import Answer

_NO_PLOTS = "This page has no plots, because matplotlib was missing. The extra “plot” installs it."


def write_report(
    answer: Answer,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    characteristic: Mapping[str, float] | None = None,
    check: Any = None,
) -> Path:
    """Writes `answer` as one HTML page that needs no other file, and returns its path.

    Args:
        title: The page's heading.
        characteristic: Characteristic values by input, for the modes' partial factors.
        check: What `verify` gave for this answer.
    """
    target, subject = _destination(path), subject_of(answer)
    if not isinstance(title, str | None):
        raise TypeError(f"title must be text, not {title!r}.")
    names = list(dict.fromkeys(joint_of(subject.inputs).owners))
    stated = {} if characteristic is None else read_characteristic(characteristic, names)
    figures = Figures()
    sections = _sections(answer, subject, stated, figures)
    content = page(title or subject.title, _opening(answer, subject, figures), sections)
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
    # Other names could be those of a journal or of data, which must not be replaced.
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


def _opening(answer: Answer, subject: Subject, figures: Figures) -> list[Html]:
    verdict, today = subject.verdict, datetime.now(UTC).date()
    origin = f"Written by torchrel {answer._provenance.version} on {today}."
    box = (paragraph(verdict.headline), paragraph(verdict.detail))
    return [
        paragraph(origin, "" if figures.available else _NO_PLOTS, kind="small"),
        tag("div", *box, kind=f"verdict {verdict.tone}"),
    ]


def _sections(
    answer: Answer, subject: Subject, characteristic: dict[str, float], figures: Figures
) -> list[Section]:
    result = subject.result
    final = result._final if result else None
    explanation = result.explain().relative_to(characteristic) if result else Explanation()
    tables = [table(each) for each in answer._tables()]
    sections = [
        Section("Answer", tables + [figures.plot(*each) for each in subject.pictures]),
        Section("Inputs", input_parts(subject.inputs, explanation.importance, figures)),
    ]
    if result:
        sections.append(Section("Failure modes", mode_parts(result, explanation, figures)))
    checks = check_parts(answer, final, subject.checks, False)
    checks += [figures.plot(*each, "half") for each in subject.history]
    unsafe = final.failed.tolist() if final else None
    set_aside = final.sources.set_aside if final else ()
    return [
        *sections,
        Section("Checks", checks + limit_parts(answer, final)),
        Section("Record", record_parts(answer)),
        Section("Runs", run_parts(answer._told, answer._space, unsafe, set_aside)),
    ]
