"""The command's arguments, and its help.

Each subcommand's arguments are a table from their usage, as `--help` shows it, to their meaning.
`_add` derives from the usage how each is parsed. A nested table is a group with a title.

Nothing here imports PyTorch, so that help and errors of usage come at once.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

from torchrel import __version__
from torchrel.cli.console import remark

# The options of a study that `new` and `set` share, by their names in Python.
OPTIONS = (
    "rtol",
    "batch_size",
    "max_calls",
    "system",
    "noise",
    "on_error",
    "bounds",
    "target_beta",
)

_ABOUT = (
    "Estimate a failure probability from few runs of a solver. run drives the solver for you, as a "
    "study file says. To run it yourself, start with new. Then repeat: ask for points, run the "
    "solver at them, add its margins as a column g (failure is g <= 0), and tell."
)
_EXIT_CODES = (
    "Exit codes: 0 success; 1 an error; 2 wrong arguments; 3 ask has no point to give; 4 another "
    "process is writing to the study."
)
# In place of a group's title, this says that its options exclude one another.
_ONE_OF = "one of"
# Each use of these options adds an entry to a list.
_REPEATABLE = ("--correlation", "--cut-set", "--bounds", "--characteristic")

_DIRECTORY = {"directory DIR": "the study's folder"}
_RUN = {
    "file FILE": "the study file, such as beam.toml",
    "--check": "make one run at the medians, show what was written and read, and store nothing",
}
_WAIT = {"--wait SECONDS": "how long to wait while another process writes to DIR; default: 0"}
_READING = {
    "--decimal MARK": "the decimal mark: point or comma",
    "--sheet NAME": "the sheet of a workbook",
    "--encoding NAME": "a code page, such as cp1251",
}
_STUDY = {
    "--rtol R": "the interval's goal; at first 0.05, or 5 %%",
    "--target-beta BETA": "stop once it is clearly met or missed; or none",
    "--max-calls N": "the budget; at first 1000",
    "--batch-size N": "the points of an ask; at first 1",
    _ONE_OF: {
        "--system series|parallel": "how margins combine",
        "--cut-set MARGIN ...": "the system fails when all of these do; repeat it for more sets",
    },
    "--noise STD": "the deviation of noise in g, estimate, aleatory (it counts in Pf), or none",
    "--on-error skip|failure|raise": "what a run without a value means; at first skip",
    "--bounds INPUT LOWER UPPER": "ask no point outside them; none is an open end; repeat it for "
    "more inputs",
}
_NEW = {
    "inputs INPUTS": "a CSV or xlsx file, with a row for each input, and the columns name, "
    "distribution, mean, and std or cov; or lower and upper",
    "--correlation A B RHO": "Pearson's coefficient of two inputs; repeat it for more pairs",
    "--exceedance P ...": "learn the level that a response exceeds with this probability, or its "
    "tail between two; the runs then have a column response",
    "--side upper|lower": "of that tail; default: upper",
    "--seed SEED": "default: a random one, which is kept",
    "options of the study": _STUDY,
    "for a file that leaves it open": _READING,
}
_ASK = {
    _ONE_OF: {
        "-n N": "how many new points; default: the rest of the initial design, then the batch size",
        "--pending": "the points asked and not yet told",
    },
    "--number": "add a first column run, so that tell needs only that and the margins",
    "-o --output FILE": "in place of standard output; it never overwrites runs that were not told",
    "--decimal MARK": "point or comma; comma also puts semicolons between the cells, as a German "
    "spreadsheet does",
}
_TELL = {
    "tables RUNS ...": "CSV or xlsx files; - is standard input",
    "--partial": "rows without a value are not run yet: skip them",
    "for a file that leaves it open": _READING,
}
_REPORT = {
    "-o --output FILE": "default: report.html, here",
    "--title TEXT": "the page's heading",
    "--project TEXT": "the project's name or number",
    "--author TEXT": "who made the calculation",
    "--text TEXT": "free text, such as the purpose and the assumptions",
    "--characteristic INPUT VALUE": "what the design values are compared with, in place of the "
    "mean; repeat it for more",
}
# What `--help` says of each subcommand. The list of commands has the first sentence alone.
_DESCRIPTIONS = {
    "run": "Run a solver as a study file says, and write the report. The file is TOML. It has the "
    "keys directory and inputs, and a table [solver] with command, templates, files and results. "
    "[options] has those of analyze, such as workers and target_beta. Paths are relative to the "
    "file. To resume, repeat the command.",
    "new": "Start a study from a table of inputs. It prints them as it has read them.",
    "ask": "Write the next points to run, as CSV. The header has the inputs' names. The points "
    "stay pending until they are told. A finished study gives no point, and the exit code 3.",
    "tell": "Record the solver's results. A table has a row for each run, with the inputs' "
    "columns or the column run of `ask --number`, and g or the margins' columns. An empty cell or "
    "NaN marks a run that crashed. Rows that were told before are skipped, and another value for a "
    "point corrects the earlier one.",
    "status": "Show where a study stands. It works beside a running study, and changes nothing.",
    "report": "Write the report, as one HTML page. It works beside a running study, and changes "
    "nothing in DIR.",
    "set": "Change a study's options. All its runs are kept.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        remark(f"{self.prog}: {message}. See `{self.prog} --help`.")
        self.exit(2)


def parser() -> argparse.ArgumentParser:
    """Return the command's parser. What it parses names the subcommand's `function`."""
    top = _Parser(prog="torchrel", description=_ABOUT, epilog=_EXIT_CODES, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"torchrel {__version__}")
    commands = top.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for name, function, arguments in (
        ("run", "run:run", _RUN),
        ("new", "settings:new", _NEW),
        ("ask", "ask:ask", _ASK | _WAIT),
        ("tell", "tell:tell", _TELL | _WAIT),
        ("status", "status:status", {"--json": "as one JSON object"}),
        ("report", "status:report", _REPORT),
        ("set", "settings:change", {"options of the study": _STUDY, **_WAIT}),
    ):
        text, summary = _DESCRIPTIONS[name], _DESCRIPTIONS[name].partition(". ")[0]
        sub = commands.add_parser(name, help=summary, description=text, allow_abbrev=False)
        first = {} if name == "run" else _DIRECTORY
        _add(sub, {**first, **arguments, "--traceback": "show where an error arose"})
        sub.set_defaults(function=f"torchrel.cli.{function}", wait=0.0)
    return top


def _add(group: Any, arguments: dict[str, Any]) -> None:
    """Add a table of arguments to a parser, or to one of its groups."""
    for usage, meaning in arguments.items():
        if usage == _ONE_OF:
            _add(group.add_mutually_exclusive_group(), meaning)
        elif isinstance(meaning, dict):
            _add(group.add_argument_group(usage), meaning)
        else:
            words = usage.split()
            names = [word for word in words if word.startswith("-")] or words[:1]
            group.add_argument(*names, help=meaning, **_parsing(names[0], words[len(names) :]))


def _parsing(flag: str, values: list[str]) -> dict[str, Any]:
    """Return the keywords of `add_argument` for an argument whose usage shows these `values`."""
    action = "append" if flag in _REPEATABLE else "store"
    match values:
        case []:
            return {"action": "store_true"}
        case [choices] if "|" in choices:
            return {"choices": choices.split("|")}
        case [name]:
            return {"metavar": name, "type": _TYPES.get(name)}
        case [name, "..."]:
            return {"metavar": name, "type": _TYPES.get(name), "nargs": "+", "action": action}
    return {"metavar": tuple(values), "nargs": len(values), "action": action}


def _checked(convert: Any, is_valid: Any, wanted: str) -> Callable[[str], Any]:
    """Return a conversion for argparse, whose error message says what is `wanted`."""

    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if is_valid(value := convert(text)):
                return value
        raise argparse.ArgumentTypeError(f"it must be {wanted}, not {text!r}")

    return parse


# How a value is converted, by its name in the usage. All others stay text.
_TYPES: dict[str, Callable[[str], Any]] = {"P": float, "R": float, "SEED": int} | {
    "N": _checked(int, lambda count: count >= 1, "a whole number from 1 on"),
    "SECONDS": _checked(float, lambda seconds: seconds >= 0, "a number of seconds"),
    "MARK": _checked({"point": ".", "comma": ",", ".": ".", ",": ","}.get, bool, "point or comma"),
}
