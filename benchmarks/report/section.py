"""One benchmark's part of the two pages: its summary, its long tables, and where they come from."""

import contextlib
import subprocess
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from benchmarks.report.text import MISSING, NOTHING, Measure, count, table
from benchmarks.store import Record

CHECKOUT = Path(__file__).parents[2]
# The title of a section's only column of measures.
MEASURED = "Measured"
Columns = dict[str, list[Measure]]


@cache
def commits_behind(commit: str) -> int | None:
    """How many commits have changed the package since that one, or None if git cannot tell."""
    command = ["git", "-C", str(CHECKOUT), "rev-list", "--count", f"{commit}..HEAD", "--"]
    with contextlib.suppress(OSError, ValueError):
        return int(subprocess.run([*command, "torchrel"], capture_output=True).stdout)
    return None


@dataclass(frozen=True)
class Source:
    """Stored runs that a section rests on.

    Attributes:
        title: Names the runs of a comparison. A benchmark's own runs have none, and are counted.
        key: The fields that identify a run. Runs that differ only in seed and device are one case.
        is_peer: Whether they are another tool's, so that our commit does not bear on them.
    """

    runs: list[Record]
    title: str = ""
    key: Sequence[str] = ("problem",)
    is_peer: bool = False

    @property
    def size(self) -> str:
        runs, problems = count(len(self.runs), "run"), {run.get("problem") for run in self.runs}
        return runs if None in problems else f"{runs} of {count(len(problems), 'problem')}"

    @property
    def seeds(self) -> str:
        """How many seeds a case has, as "1 seed" or "2 to 6 seeds"."""
        fields = [name for name in self.key if name not in ("seed", "device")]
        pairs = {(tuple(run[name] for name in fields), run["seed"]) for run in self.runs}
        counts = Counter(case for case, _ in pairs).values()
        return f"{min(counts)} to " * (min(counts) < max(counts)) + count(max(counts), "seed")

    @property
    def commits(self) -> str:
        commits = sorted({run.get("commit") or "unrecorded" for run in self.runs})
        ages = [None if it == "unrecorded" else commits_behind(it) for it in commits]
        named = f"commit {', '.join(commits)}"
        if None in ages:
            return f"{named} (age unknown)"
        return named + f" ({max(ages)} behind)" * (max(ages) > 0)

    def __str__(self) -> str:
        facts = ", ".join([self.seeds] + [self.commits] * (not self.is_peer))
        return f"{self.title}: {facts}." if self.title else f"{self.size}, {facts}."


@dataclass(frozen=True)
class Section:
    """What one benchmark has measured.

    The summary names every missed target, whether or not it is a headline.

    Attributes:
        sources: The benchmark's own runs, then those that they are compared with.
        columns: The measures, for each titled set of problems.
        headlines: The starts of the names of the measures that the summary lists.
        overview: A short table or a sentence that opens the summary.
        in_overview: The starts of the names of the measures that it shows with their verdicts.
        details: The long tables.
    """

    sources: Sequence[Source]
    columns: Columns = field(default_factory=dict)
    headlines: tuple[str, ...] = ()
    overview: str = ""
    in_overview: tuple[str, ...] = ()
    details: Sequence[str] = ()

    def summary(self, link: str) -> str:
        """For the manual. `link` leads to the long tables."""
        listed = "\n".join(filter(None, map(self._item, self._rows())))
        return self._with_origin([self.overview, listed], f"{self._tally()} [Details]({link}).")

    def in_full(self) -> str:
        rows = (
            [
                *_name_and_goal(row),
                *(row[it].marked if it in row else MISSING for it in self.columns),
            ]
            for row in self._rows()
        )
        measures = table(["Figure", "Target", *self.columns], rows)
        return self._with_origin([self.overview, measures, *self.details])

    def _rows(self) -> list[dict[str, Measure]]:
        """Each figure's measures, by the title of their column."""
        rows: dict[tuple[str, str], dict[str, Measure]] = {}
        for title, measures in self.columns.items():
            for it in measures:
                rows.setdefault((it.name, it.goal), {})[title] = it
        return list(rows.values())

    def _item(self, row: dict[str, Measure]) -> str:
        name, goal = _name_and_goal(row)
        values = [
            it.brief + f" {title.lower()}" * (title != MEASURED) + it.mark
            for title, it in row.items()
            if it.value is not None and (name.startswith(self.headlines) or it.verdict == "missed")
        ]
        if not values or name.startswith(self.in_overview):
            return ""
        return f"- {name}{f' (target {goal})' * bool(goal)}: {'; '.join(values)}"

    def _tally(self) -> str:
        verdicts = [[it.verdict for it in row.values()] for row in self._rows()]
        found = {word: sum(row.count(word) for row in verdicts) for word in ("met", "missed")}
        found["unmeasured"] = sum(set(row) == {"no data"} for row in verdicts)
        words = ", ".join(f"{number} {word}" for word, number in found.items() if number)
        return f"Targets: {words}." if words else ""

    def _with_origin(self, parts: list[str], lead: str = "") -> str:
        if not self.sources[0].runs:
            return NOTHING
        sources = [it for it in self.sources if it.runs]
        machines = "; ".join(sorted({run["hardware"] for it in sources for run in it.runs}))
        origin = " ".join([lead, *map(str, sources), f"{machines}."]).strip()
        return "\n\n".join([*filter(None, parts), origin])


def _name_and_goal(row: dict[str, Measure]) -> tuple[str, str]:
    first = next(iter(row.values()))
    return first.name, first.goal
