"""Puts a report's sections together, and writes the page."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from torchrel.explain.factors import read_characteristic
from torchrel.inputs.joint.inputs import joint_of
from torchrel.records.journal import replace_file
from torchrel.report.checks import check_table, limit_parts
from torchrel.report.figures import Figures
from torchrel.report.inputs import changed_parts, input_parts
from torchrel.report.markup import Html, Section, heading, paragraph, table, tag
from torchrel.report.modes import mode_parts
from torchrel.report.page import page
from torchrel.report.questions import Subject, subject_of
from torchrel.report.record import record_parts
from torchrel.report.runs import run_parts
from torchrel.report.verdicts import Conclusion
from torchrel.report.verification import require_match, unsafe_runs, verification_parts
from torchrel.results.answer import Answer
from torchrel.results.verification import Verification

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
    if isinstance(answer, Verification) and check is None:
        answer, check = answer.result, answer
    target, subject = _destination(path), subject_of(answer)
    if not isinstance(title, str | None):
        raise TypeError(f"title must be text, not {title!r}.")
    if check is not None:
        require_match(check, subject.results.values())
    figures = Figures()
    sections = list(_sections(answer, subject, _stated(characteristic, subject), check, figures))
    opening = _opening(answer, subject.verdict, check, figures)
    content = page(title or subject.title, opening, sections)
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


def _stated(characteristic: Mapping[str, float] | None, subject: Subject) -> dict[str, float]:
    if characteristic is None or not subject.inputs:
        return {}
    if not subject.has_modes:
        raise ValueError(
            "characteristic is for the design values of failure modes, which a tail or a curve "
            "does not have. Leave it out, or analyze one point with this answer as data=."
        )
    owners = joint_of(next(iter(subject.inputs.values()))).owners
    return read_characteristic(characteristic, list(dict.fromkeys(owners)))


def _opening(
    answer: Answer, verdict: Conclusion, check: Verification | None, figures: Figures
) -> list[Html]:
    if check is not None and check.agrees is not False:
        outcome = "agrees" if check.agrees else "was too rough to tell"
        verdict = replace(verdict, detail=f"{verdict.detail} An independent check {outcome}.")
    elif check is not None:
        headline = "An independent check CONTRADICTS this answer. Do not use it."
        verdict = Conclusion(
            "bad", headline, f"The answer was: {verdict.headline} {verdict.detail}"
        )
    origin = f"Written by torchrel {answer._provenance.version} on {datetime.now(UTC).date()}."
    box = (paragraph(verdict.headline), paragraph(verdict.detail))
    return [
        paragraph(origin, "" if figures.available else _NO_PLOTS, kind="small"),
        tag("div", *box, kind=f"verdict {verdict.tone}"),
    ]


def _sections(
    answer: Answer,
    subject: Subject,
    characteristic: dict[str, float],
    check: Verification | None,
    figures: Figures,
) -> Iterator[Section]:
    tables = [table(each) for each in answer._tables()]
    yield Section("Answer", tables + [figures.plot(*each) for each in subject.pictures])
    if check is not None:
        yield Section("Independent check", verification_parts(check))
    yield Section("Inputs", _inputs(subject, figures))
    if subject.results:
        yield Section("Failure modes", mode_parts(subject.results, characteristic, figures))
    history = [figures.plot(*each) for each in subject.history]
    yield Section(
        "Checks", [check_table(answer, subject.checks, check), *history, *limit_parts(answer)]
    )
    yield Section("Record", record_parts(answer))
    yield Section("Runs", run_parts(answer, subject.unsafe))
    if check is not None:
        yield Section("Runs of the independent check", run_parts(check, unsafe_runs(check)))


def _inputs(subject: Subject, figures: Figures) -> list[Html]:
    if not subject.inputs:
        return [paragraph("The inputs depend on the design, and there is none yet.")]
    (where, first), *others = subject.inputs.items()
    results = list(subject.results.values())
    importance = results[0].explain().importance if results else {}
    parts = [heading(where)] if where else []
    parts += input_parts(first, importance, figures)
    return parts + [part for at, inputs in others for part in changed_parts(first, inputs, at)]
