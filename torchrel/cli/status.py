"""`torchrel status` and `torchrel report`, which take no lock and change nothing in a study."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchrel._base import Status
from torchrel.cli.console import command, counted, number, say
from torchrel.explain.tables import TextTable, as_text, json_ready, note_table, tables_of
from torchrel.inputs import Inputs, Normal
from torchrel.learning.state import LearnerState
from torchrel.moments.estimate import reliability_index
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint
from torchrel.records.ledger import Ledger
from torchrel.records.points import Space
from torchrel.study.loop import Loop
from torchrel.study.stored import look_at, read_existing

# `--json` leaves out these keys of a result's dictionary, since they grow with the runs.
_LONG = ("X", "y", "origins", "history")


def status(args: Namespace) -> None:
    """`torchrel status`: print the result so far, or else what the study's last step recorded."""
    path = journal.locate(args.directory)
    try:
        loop = look_at(args.directory)
        answer = loop.result()
    except ValueError as error:
        facts = _recorded(path, str(error))
        tables = _recorded_tables(facts)
    else:
        facts = _facts(loop.ledger, read_existing(path), answer.status, loop.checkpoint.summary)
        facts |= {key: value for key, value in answer.to_dict().items() if key not in _LONG}
        tables = answer_tables(answer)
    if args.json:
        print(json.dumps(json_ready(facts), indent=2))
        return
    rows = [
        *([] if facts["done"] else _outlook(facts)),
        ("Budget", f"{facts['n_calls']} of {facts['max_calls']} calls"),
        ("Pending", counted(facts["n_pending"], "point") if facts["n_pending"] else ""),
        ("Last change", str(facts["updated"] or "").replace("T", " ").replace("+00:00", " UTC")),
    ]
    # These rows are added to the table that has the calls and the status.
    k = next(k for k, table in enumerate(tables) if not table.header)
    tables[k] = TextTable([*tables[k].rows, *(row for row in rows if row[1])])
    print(as_text(tables))


def report(args: Namespace) -> None:
    """`torchrel report`: write the report of the result so far."""
    stated = {name: number("--characteristic", value) for name, value in args.characteristic or ()}
    cover = {key: getattr(args, key) for key in ("title", "project", "author", "text")}
    answer, path = look_at(args.directory).result(), Path(args.output or "report.html")
    write_report(answer, path, **cover, characteristic=stated or None)


def write_report(answer: Any, path: Path, **arguments: Any) -> None:
    """Write the report of an `answer` to `path`, with the `arguments` of `report`, and say so."""
    answer.report(path, **arguments)
    caution = "" if answer.converged else f" The status is {answer.status}, not converged."
    say(f"Wrote {path}.{caution}")


def next_step(loop: Loop, directory: str) -> str:
    """Say where a study stands, and which command comes next.

    Args:
        loop: The study.
        directory: Its folder, as the user typed it.

    Returns:
        A paragraph to print.
    """
    told, pending, budget = len(loop.ledger.runs), len(loop.ledger.pending), loop.options.max_calls
    step = loop.assess()
    line = f"{told}/{budget} calls, {f'{pending} pending, ' if pending else ''}{step.summary}."
    more = command("set", directory, "--max-calls", str(2 * budget))
    if (verdict := step.status) != Status.RUNNING:
        return f"{line} Finished: {verdict}. {command('report', directory)} writes the report."
    if loop.spent:
        return f"{line} The budget is spent. {more} raises it."
    if pending:
        again = command("ask", directory, "--pending")
        full = f" They use up the budget, which {more} raises." * (loop.unasked < 1)
        return f"{line} {again} writes the pending points again.{full}"
    return f"{line} Next: {command('ask', directory)}"


def answer_tables(answer: Any) -> list[TextTable]:
    """Return the tables that show an `answer`, without its counts of stored and new runs.

    Each command opens the study anew, so those counts would tell the user nothing.
    """
    origins = tuple("new" for _ in answer.origins)
    return tables_of(replace(answer, origins=origins))


def _outlook(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the row that says how far an unfinished study has to go.

    The progress line has a less accurate Pf than the result that is printed above it. So if there
    is such a result, only the line's goal is shown.
    """
    _, _, goal = facts["summary"].partition("(goal ")
    if facts["rebuilt"] and goal:
        return [("Goal", goal.replace(")", "", 1))]
    return [("Progress", facts["summary"])]


def _facts(ledger: Ledger, stored: journal.Contents, status: str, summary: str) -> dict[str, Any]:
    """Return the keys that `--json` has for every study."""
    options = stored.options
    times = [each["time"] for each in (stored.header, *stored.events.values()) if "time" in each]
    return {
        "question": options.get("question", {}).get("kind", "analyze"),
        "status": status,
        "done": status != Status.RUNNING,
        "converged": status == Status.CONVERGED,
        "summary": summary,
        "n_calls": len(ledger.runs),
        "n_failed": sum(run.y is None for run in ledger.runs),
        "n_pending": len(ledger.pending),
        "max_calls": options.get("max_calls"),
        "updated": times[-1] if times else None,
        "rebuilt": True,
        "options": options,
    }


def _recorded(path: Path, reason: str) -> dict[str, Any]:
    """The facts of a study that cannot be rebuilt, as its last step left them."""
    last, stored = Checkpoint.load(path), read_existing(path)
    ledger = Ledger(_any_points(stored))
    ledger.replay(stored, path)
    told = len(ledger.runs)
    status = last.status if last.count == told else Status.RUNNING
    if status == Status.RUNNING and told >= stored.options.get("max_calls", told + 1):
        status = Status.MAX_CALLS
    source = f"its step after {counted(last.count, 'call')}" if last.summary else "its journal"
    note = f"This is what {source} recorded, and nothing was computed now. {reason}"
    facts = _facts(ledger, stored, status, last.summary or "no estimate is stored")
    if facts["question"] == "analyze":
        facts |= dict.fromkeys(("pf", "beta", "interval"))
        for step in LearnerState.from_json(last.after).history[-1:]:
            facts |= {"pf": step.pf, "beta": reliability_index(step.pf), "interval": step.interval}
    return facts | {"rebuilt": False, "notes": [note]}


def _recorded_tables(facts: dict[str, Any]) -> list[TextTable]:
    lost = f", of which {facts['n_failed']} gave no value" * bool(facts["n_failed"])
    ranges = facts["options"].get("question", {}).get("ranges", {})
    over = "".join(f", {name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    choices = facts["options"].get("question", {}).get("choices", {})
    over += "".join(f", {name} among {len(values)} values" for name, values in choices.items())
    rows = [("Question", facts["question"] + over)]
    rows += [("Answer", facts["summary"])] * facts["done"]
    rows += [("Calls", f"{facts['n_calls']}{lost}"), ("Status", facts["status"])]
    return [TextTable(rows), note_table(facts["notes"])]


def _any_points(stored: journal.Contents) -> Space:
    """A space with the journal's columns, in which every finite point is possible."""
    points = (each["x"] for each in stored.events.values() if isinstance(each.get("x"), dict))
    return Space(Inputs(dict.fromkeys(next(points, ["x"]), Normal(mean=0, std=1))))
