"""The command's arguments, and its help."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn, get_args

from torchrel.cli import ask, settings, status, tell
from torchrel.cli.console import Exit, remark
from torchrel.records.journal import release
from torchrel.study.options import OnError

_ABOUT = (
    "Estimate a failure probability with a solver that you run yourself, or look at a study that "
    "runs in Python. Start with new. Then repeat: ask for points, run the solver at them, add its "
    "margins as a column g (failure is g <= 0), and tell."
)
_EXIT_CODES = (
    "Exit codes: 0 success; 1 an error; 2 wrong arguments; 3 ask has no point to give; 4 another "
    "process is writing to the study."
)
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        remark(f"{self.prog}: {message}. See `{self.prog} --help`.")
        self.exit(2)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="torchrel", description=_ABOUT, epilog=_EXIT_CODES, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"torchrel {release()}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, run: Callable[[Any], Exit], summary: str, details: str) -> Any:
        description = f"{summary[0].upper()}{summary[1:]}. {details}"
        sub = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        sub.add_argument("directory", metavar="DIR", help="the study's folder")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        sub.set_defaults(run=run)
        return sub

    _new(add)
    _ask(add)
    _tell(add)
    unchanged = "It works beside a running study, and changes nothing in DIR."
    sub = add("status", status.status, "show where a study stands", unchanged)
    sub.add_argument("--json", action="store_true", help="as one JSON object")
    sub = add("report", status.report, "write the report, as one HTML page", unchanged)
    sub.add_argument(
        "-o", "--output", metavar="FILE", default="report.html", help="default: report.html, here"
    )
    sub.add_argument("--title", metavar="TEXT", help="the page's heading")
    sub.add_argument(
        "--characteristic",
        nargs=2,
        action="append",
        default=[],
        metavar=("INPUT", "VALUE"),
        help="what the design values are compared with, in place of the mean; repeat it for more",
    )
    sub = add("set", settings.change, "change a study's options", "All its runs are kept.")
    _study_options(sub)
    _wait(sub)
    return top


def _new(add: Callable[..., Any]) -> None:
    details = (
        "The table has a row for each input, and the columns name, distribution, mean, and std or "
        "cov; or lower and upper."
    )
    sub = add("new", settings.new, "start a study from a table of inputs", details)
    sub.add_argument("inputs", metavar="INPUTS", help="a CSV or xlsx file")
    sub.add_argument(
        "--correlation",
        nargs=3,
        action="append",
        default=[],
        metavar=("A", "B", "RHO"),
        help="Pearson's coefficient of two inputs; repeat it for more pairs",
    )
    sub.add_argument(
        "--exceedance",
        nargs="+",
        type=float,
        metavar="P",
        help="learn the level that a response exceeds with this probability, or its tail between "
        "two; the runs then have a column response",
    )
    sub.add_argument("--side", choices=("upper", "lower"), help="of that tail; default: upper")
    sub.add_argument("--seed", type=int, metavar="N", help="default: a random one, which is kept")
    _study_options(sub)
    _reading(sub)


def _ask(add: Callable[..., Any]) -> None:
    details = (
        "The header has the inputs' names. The points stay pending until they are told. A finished "
        "study gives no point, and the exit code 3."
    )
    sub = add("ask", ask.ask, "write the next points to run, as CSV", details)
    which = sub.add_mutually_exclusive_group()
    which.add_argument(
        "-n",
        type=_count,
        help="how many new points; default: the rest of the initial design, then the batch size",
    )
    which.add_argument("--pending", action="store_true", help="the points asked and not yet told")
    sub.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="in place of standard output; it never overwrites runs that were not told",
    )
    _decimal(sub, "comma also puts semicolons between the cells, as a German spreadsheet does")
    _wait(sub)


def _tell(add: Callable[..., Any]) -> None:
    details = (
        "A table has a row for each run, with the inputs' columns, and g or the margins' columns. "
        "An empty cell or NaN marks a run that crashed. Rows that were told before are skipped."
    )
    sub = add("tell", tell.tell, "record the solver's results", details)
    sub.add_argument(
        "tables", nargs="+", metavar="RUNS", help="CSV or xlsx files; - is standard input"
    )
    sub.add_argument(
        "--partial", action="store_true", help="rows without a value are not run yet: skip them"
    )
    _reading(sub)
    _wait(sub)


def _study_options(sub: Any) -> None:
    group = sub.add_argument_group("options of the study")
    option = group.add_argument
    option("--rtol", type=float, metavar="R", help="the interval's goal; at first 0.05, or 5 %%")
    option("--target-beta", metavar="BETA", help="stop once it is clearly met or missed; or none")
    option("--max-calls", type=_count, metavar="N", help="the budget; at first 1000")
    option("--batch-size", type=_count, metavar="N", help="the points of an ask; at first 1")
    system = group.add_mutually_exclusive_group()
    system.add_argument("--system", choices=("series", "parallel"), help="how margins combine")
    system.add_argument(
        "--cut-set",
        nargs="+",
        action="append",
        metavar="MARGIN",
        help="the system fails when all of these do; repeat it for more sets",
    )
    option("--noise", metavar="STD", help="the deviation of noise in g, estimate, or none")
    option(
        "--on-error",
        choices=get_args(OnError),
        help="what a run without a value means; at first skip",
    )
    option(
        "--bounds",
        nargs=3,
        action="append",
        metavar=("INPUT", "LOWER", "UPPER"),
        help="ask no point outside them; none is an open end; repeat it for more inputs",
    )


def _reading(sub: Any) -> None:
    group = sub.add_argument_group("for a file that leaves it open")
    _decimal(group, "the decimal mark")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")


def _decimal(sub: Any, meaning: str) -> None:
    sub.add_argument("--decimal", type=_mark, metavar="{point,comma}", help=meaning)


def _wait(sub: Any) -> None:
    meaning = "how long to wait if another process is writing to the study; default: 0"
    sub.add_argument("--wait", type=_seconds, default=0.0, metavar="SECONDS", help=meaning)


def _mark(text: str) -> str:
    if text not in _MARKS:
        raise argparse.ArgumentTypeError(f"it must be point or comma, not {text!r}")
    return _MARKS[text]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"it must be a whole number from 1 on, not {text!r}")
    return int(text)


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise argparse.ArgumentTypeError(f"it must be a number of seconds, not {text!r}")
    return seconds
