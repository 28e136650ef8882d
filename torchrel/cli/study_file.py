"""Reads the study file of `torchrel run`, and names any mistake in its syntax, keys or types.

The file is TOML, and nothing in it is evaluated. This module does not import PyTorch, so that such
mistakes are reported at once.
"""

import difflib
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from msgspec import Meta

StudyFile = dict[str, Any]
"""The checked content of a study file. A table is a dict of the keys that the file has."""


class _Key(NamedTuple):
    """What a key's value must be: as a type, and in words for a message."""

    type: Any
    wanted: str
    is_path: bool = False


class _Measured(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    mean: float
    std: float | None = None
    cov: float | None = None
    distribution: str = "normal"


class _CopulaArguments(msgspec.Struct, forbid_unknown_fields=True):
    family: str
    names: list[str]
    tau: float
    rotation: int = 0
    df: float | None = None


_Filled = Annotated[str, Meta(min_length=1)]
_Range = tuple[float, float]
_TEXT = _Key(str, "text in quotes")
_NUMBER = _Key(float, "a number")
_COUNT = _Key(int, "a whole number")
_SWITCH = _Key(bool, "true or false")
_PATH = _Key(_Filled, "a path in quotes", is_path=True)
_PATHS = _Key(_Filled | list[_Filled] | dict[str, _Filled], 'paths, as ["beam.inp"]', is_path=True)
_NAMES = _Key(list[str], 'a list of names, as ["a", "b"]')
_NUMBERS = _Key(dict[str, Annotated[float, Meta(gt=-1e300, lt=1e300)]], "numbers, as {R = 250}")
_RANGES = _Key(dict[str, _Range], "ranges, as {t = [8, 14]}; an open end is inf or -inf")

_SOLVER = {
    "command": _Key(
        list[str | int | Annotated[dict[Literal["path"], _Filled], Meta(min_length=1)]],
        'a list of the program and its arguments, as ["sh", "solve.sh"]',
    ),
    "results": _PATH,
    "templates": _PATHS,
    "files": _PATHS,
    "outputs": _NAMES,
    "upper_limits": _NUMBERS,
    "lower_limits": _NUMBERS,
    "stdin": _PATH,
    "env": _Key(dict[str, str | int | float], 'variables, as {OMP_NUM_THREADS = "1"}'),
    "timeout": _Key(float, "a number of seconds"),
    "success_codes": _Key(Annotated[list[int], Meta(min_length=1)], "exit codes, as [0, 2]"),
    "directory": _PATH,
    "keep": _SWITCH,
    "delimiters": _Key(tuple[str, str], 'a pair, as ["@[", "]@"]'),
}
OPTION_KEYS = {
    "workers": _COUNT,
    "scheduler": _Key(_Filled, 'an address, as "tcp://host:8786", or a file "scheduler.json"'),
    "target_beta": _NUMBER,
    "rtol": _NUMBER,
    "max_calls": _COUNT,
    "batch_size": _COUNT,
    "system": _Key(str | list[list[str]], '"series", "parallel" or cut sets, as [["a", "b"]]'),
    "noise": _Key(float | str, 'a number, "estimate" or "aleatory"'),
    "gradient": _SWITCH,
    "given": _Key(
        dict[str, _Range | _Measured],
        "ranges or measurements, as {proof = [0, inf], depth = {mean = 1.5, std = 0.2}}",
    ),
    "data": _PATH,
    "coarse": _PATH,
    "bounds": _RANGES,
    "on_error": _TEXT,
    "seed": _COUNT,
    "device": _TEXT,
    "progress": _SWITCH,
    "retry_failed": _SWITCH,
    "assume_unchanged": _SWITCH,
}
# The keys of each table. The table "" is the top of the file.
_TABLES = {
    "": {
        "directory": _PATH,
        "inputs": _PATH,
        "correlation": _Key(list[tuple[str, str, float]], 'a list such as [["R", "S", 0.3]]'),
        "copula": _Key(
            _CopulaArguments | list[_CopulaArguments],
            'one or more of {family = "gumbel", names = ["a", "b"], tau = 0.5}',
        ),
        "periodic": _NUMBERS,
        "sheet": _TEXT,
        "decimal": _Key(Literal[".", ","], '"." or ","'),
        "encoding": _TEXT,
    },
    "solver": _SOLVER,
    "options": OPTION_KEYS,
    "coarse": _SOLVER | {"cost": _NUMBER},
    "exceedance": {
        "probabilities": _Key(float | list[float], "a probability, or two as [1e-2, 1e-6]"),
        "side": _TEXT,
    },
    "lifetime": {"years": _COUNT, "renewed": _NAMES, "min_pf": _NUMBER},
    "sweep": {"ranges": _RANGES, "min_pf": _NUMBER},
    "verify": {
        "calls": _Key(Annotated[int, Meta(ge=30)], "a whole number from 30 on"),
        "directory": _PATH,
        "seed": _Key(Annotated[int, Meta(ge=0)], "a whole number from 0 on"),
    },
    "report": {
        "path": _Key(Annotated[str, Meta(pattern=r"(?i)\.html?$")], "an .html file", is_path=True),
        **dict.fromkeys(("title", "project", "author", "text"), _TEXT),
        "characteristic": _NUMBERS,
    },
}
_REQUIRED = {
    "": ("directory", "inputs", "solver"),
    "solver": ("command", "results"),
    "coarse": ("command", "results", "cost"),
    "lifetime": ("years",),
    "sweep": ("ranges",),
}
# The keys that stand in for an argument in Python, or for a word that a user may well try.
_SYNONYMS = {"read": "results", "executor": "scheduler", "tail": "exceedance", "check": "verify"}

_QUESTIONS = ("exceedance", "lifetime", "sweep")
# No key on the left can be combined with another one on the right, for the reason that follows.
_CONFLICTS = (
    (_QUESTIONS, _QUESTIONS, "A study asks one question. Give each its own file and directory"),
    (
        ("options.target_beta", "verify", "report.characteristic"),
        _QUESTIONS,
        "The first is for a single failure probability",
    ),
    (
        ("solver.upper_limits", "solver.lower_limits"),
        ("exceedance",),
        "A tail is that of the response itself, and not of a margin",
    ),
    (("verify",), ("options.given",), "A Pf that is given evidence cannot be verified"),
    (("coarse",), ("options.coarse",), "A study has one coarse model"),
)
# The commonest causes of invalid TOML, by a pattern in the line at fault.
_SYNTAX_CURES = {
    "[“”„‘’«»]": 'Replace the typographic quotation marks by plain ones, ".',
    r"\\": "In a path, write / in place of the backslash.",
    r"(?=[^\S \t]|[\u200b\ufeff])": "Replace the unusual or invisible space by a plain one.",
    "[−–]": "Write a minus sign as -.",
    r"\d,\d": "Write numbers with a decimal point, and no separator of thousands.",
    "": "A line is `key = value` or `[table]`, and each occurs once. Text is in quotes, a number "
    "is written as 0.5 or 1e-6, and a switch as true or false.",
}


def read_study_file(path: Path) -> StudyFile:
    """Read and check a study file.

    Args:
        path: The file.

    Returns:
        Its content. Paths have forward slashes, and are still relative to the file.

    Raises:
        ValueError: The file has a mistake. The message names its key or line.
    """
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the study file, such as beam.toml.")
    try:
        study = _checked_table("", _parsed(path))
        tables = [name for name in _TABLES if name in study]
        keys = {*tables, *(f"{name}.{key}" for name in tables for key in study[name])}
        for first, second, reason in _CONFLICTS:
            for a, b in ((a, b) for a in first for b in second if a != b and {a, b} <= keys):
                raise ValueError(f"`{a}` cannot be combined with `{b}`. {reason}.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return study


def _parsed(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(json.detect_encoding(path.read_bytes()))
    except UnicodeError:
        raise ValueError("its encoding is not UTF-8. Save it as plain text in UTF-8.") from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[: int(found[1]) if found else None][-1]
        cure = next(cure for pattern, cure in _SYNTAX_CURES.items() if re.search(pattern, line))
        raise ValueError(f"this is not valid TOML. {error}, in `{line:.100}`. {cure}") from None


def _checked_table(table: str, content: dict[str, Any]) -> dict[str, Any]:
    """The keys of one table, and those of the tables inside it, with their values converted."""
    checked, prefix = {}, f"{table}." if table else ""
    for key, value in content.items():
        if key in _TABLES[table]:
            checked[key] = _checked_value(prefix + key, value, _TABLES[table][key])
        elif table or not key or key not in _TABLES:
            raise ValueError(f"`{prefix}{key}` {_misplaced(table, key)}")
        elif isinstance(value, dict):
            checked[key] = _checked_table(key, value)
        else:
            raise ValueError(f"`{key}` must be a table: a line [{key}], with its keys below it.")
    for key in _REQUIRED.get(table, ()):
        if key not in checked:
            what = f"a table [{key}]" if key in _TABLES else f"it {_place(table)}"
            raise ValueError(f"`{prefix}{key}` is missing. Add {what}.")
    return checked


def _misplaced(table: str, key: str) -> str:
    """Say where a key belongs that this table does not have, or which key may have been meant."""
    if homes := [name for name, keys in _TABLES.items() if key in keys]:
        return f"is in the wrong place. It belongs {_place(homes[0])}."
    if key and key in _TABLES:
        return f"is in the wrong place. It is a table of its own, [{key}]."
    known = [*_TABLES[table], *(() if table else filter(None, _TABLES))]
    meant = difflib.get_close_matches(_SYNONYMS.get(key, key.lower()), known, n=1)
    guess = "".join(f" Did you mean `{each}`?" for each in meant)
    return f"is not a known key.{guess} The keys {_place(table)} are {', '.join(known)}."


def _place(table: str) -> str:
    return f"under [{table}]" if table else "at the top of the file"


def _checked_value(name: str, value: Any, key: _Key) -> Any:
    try:
        checked = msgspec.to_builtins(msgspec.convert(value, key.type))
    except msgspec.ValidationError:
        raise ValueError(f"`{name}` must be {key.wanted}. It is {value!r:.80}.") from None
    return _with_slashes(name, checked) if key.is_path else checked


def _with_slashes(name: str, value: Any) -> Any:
    """One or more paths that may have been written on Windows, as every system reads them."""
    if isinstance(value, list):
        return [_with_slashes(name, each) for each in value]
    if isinstance(value, dict):
        return {_with_slashes(name, key): _with_slashes(name, each) for key, each in value.items()}
    if re.search(r"[\0-\x1f]", value):
        raise ValueError(
            f"`{name}` has a control character, in {value!r}: between double quotes, \\t is a tab "
            "and \\n a new line. In a path, write / in place of the backslash."
        )
    return os.path.expanduser(value.replace("\\", "/"))
