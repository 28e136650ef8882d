"""Statistics that may lack data, targets, and their Markdown."""

import math
import operator
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks.store import Record

MISSING = "–"
NOTHING = "No results yet."
Target = tuple[str, float]
_RELATIONS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge, ">": operator.gt}


def select(records: Iterable[Record], **fields: Any) -> list[Record]:
    return [each for each in records if all(each[name] == it for name, it in fields.items())]


def over(statistic: Callable[[list[float]], float], values: Iterable[float | None]) -> float | None:
    """The statistic of the values that are known, or None if none is."""
    known = [value for value in values if value is not None]
    return statistic(known) if known else None


def mean_of(runs: list[Record], field: str) -> float | None:
    return over(statistics.fmean, (run.get(field) for run in runs))


def median_of(runs: list[Record], field: str) -> float | None:
    return over(statistics.median, (run.get(field) for run in runs))


def cov_of(runs: list[Record], field: str) -> float | None:
    if len(runs) < 2:
        return None
    return ratio(statistics.stdev(run[field] for run in runs), mean_of(runs, field))


def ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top is not None and bottom else None


def show(value: float | None, form: str = "g") -> str:
    if value is None or math.isnan(value):
        return MISSING
    return format(value, form) if math.isfinite(value) else "∞"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


@dataclass(frozen=True)
class Measure:
    """A measured value, how much data it rests on, and perhaps a target such as ("≤", 300).

    `short_basis` stands for `basis` in a summary, where the seeds are given apart.
    """

    name: str
    value: float | None
    form: str
    basis: str
    target: Target | None = None
    short_basis: str = ""

    @property
    def goal(self) -> str:
        if self.target is None:
            return ""
        relation, bound = self.target
        if self.form.endswith("%"):
            return f"{relation} {100 * bound:.3g}%"
        return f"{relation} {bound:.3g}"

    @property
    def measured(self) -> str:
        return MISSING if self.value is None else f"{show(self.value, self.form)} ({self.basis})"

    @property
    def brief(self) -> str:
        if self.value is None:
            return MISSING
        return show(self.value, self.form) + f" ({self.short_basis})" * bool(self.short_basis)

    @property
    def mark(self) -> str:
        return ", **missed**" * (self.verdict == "missed")

    @property
    def marked(self) -> str:
        return self.measured + self.mark

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        if self.value is None:
            return "no data"
        relation, bound = self.target
        return "met" if _RELATIONS[relation](self.value, bound) else "missed"


def share(name: str, flags: list[bool], target: Target | None, noun: str = "run") -> Measure:
    return Measure(
        name,
        over(statistics.fmean, flags),
        ".1%",
        f"{sum(flags)} of {count(len(flags), noun)}",
        target,
        f"{sum(flags)}/{len(flags)}",
    )


def worst(name: str, values: dict[str, float | None], form: str, target: Target) -> Measure:
    """The problem that is furthest on the wrong side of the target."""
    known = [(value, problem) for problem, value in values.items() if value is not None]
    value, problem = (min if target[0] == "≥" else max)(known, default=(None, ""))
    return Measure(name, value, form, f"`{problem}`", target, f"`{problem}`")


def geometric(name: str, ratios: list[float | None], target: Target | None = None) -> Measure:
    basis = count(len(ratios) - ratios.count(None), "problem")
    return Measure(name, over(statistics.geometric_mean, ratios), ".2f", basis, target)


def listing(groups: dict[str, list[Measure]]) -> str:
    """For a terminal: each target as met or missed, beside its measured value."""
    lines = []
    for title, measures in groups.items():
        lines.append(title)
        lines += [f"  {it.verdict:8}{it.name:56}{it.goal:9}{it.measured}" for it in measures]
    return "\n".join(lines)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = list(rows)
    if not body:
        return ""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def rewrite(page: str, sections: dict[str, str]) -> str:
    """Replace what lies between `<!-- begin NAME -->` and `<!-- end NAME -->` for each name."""
    for name, content in sections.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        found = re.search(f"{begin}.*?{end}", page, re.DOTALL)
        if found is None:
            raise SystemExit(f"The page lacks the lines {begin} and {end}. Add them.")
        page = f"{page[: found.start()]}{begin}\n\n{content}\n\n{end}{page[found.end() :]}"
    return page
