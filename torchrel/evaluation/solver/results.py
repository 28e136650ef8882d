"""Reads g from a solver's results file, for a study that has no Python function to do so.

The file holds one number, lines of `name value` or `value name`, or JSON. Dakota's text and JSON
forms, with their gradients, are cases of those. Whatever could mean two things is refused.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchrel.tables.cells import clean
from torchrel.tables.table import listed

# Fortran writes an exponent with a D, and one of three digits without any letter: 1.0-100.
_NUMBER = re.compile(
    r"(?P<bound>[<>]=?|[≤≥])? ?(?:(?P<special>[+-]?(?:nan|inf(?:inity)?))"
    r"|(?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))(?:[ed](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?)",
    re.ASCII | re.IGNORECASE,
)
# A word such as e-3 is no name, but an exponent that a space has parted from its number.
_NAME = re.compile(r"(?![edED][+-]\d+$)[^\W\d][^,]*")
# The arrow => is a word of its own, so that it is not taken for the sign of a bound.
_WORD = re.compile(r"=>|(?:[<>]=?|[≤≥]) ?[^ ;]*|[^ =:;<>≤≥]+")
# Only these commas are certain to be no part of a number: one after a letter, or before a space.
_SEPARATING_COMMA = re.compile(r"(?<=[^\W\d]),|,(?=\s)")
_COMMENT = re.compile(r"(?<!\S)#.*")
# Dakota's gradient is in brackets, and its Hessian in double ones. Those of stress[0] are neither.
_DERIVATIVES = re.compile(r"(?<!\w)(?:\[\s*\[[^][]*\]\s*\]|\[(?P<gradient>[^][]*)\])")
_FORMS = "Write one number, lines of `name value` or `value name`, or JSON"
_DECIMAL_POINT = "Write a decimal point, and no separator of thousands"

# Entries of the file by the name of their output, before they are converted to numbers.
Entries = dict[str, Any]


class ResultsError(ValueError):
    """A run's results give no value. The message is a clause that names the cause."""


@dataclass(frozen=True)
class ResultsFile:
    """The argument `read` of an `ExternalSolver` whose program writes its results to one file.

    It holds no absolute path, so its fingerprint is the same wherever the study is.

    Attributes:
        name: The file's name in the run's folder.
        outputs: The outputs to take from it, or None for all.
        upper_limits: For an output that must stay below a limit, g is the limit less the output.
        lower_limits: For an output that must stay above a limit, g is the output less the limit.
        gradient: Whether to return the pair (value, gradient).
    """

    name: str
    outputs: Sequence[str] | None = None
    upper_limits: Mapping[str, float] = field(default_factory=dict)
    lower_limits: Mapping[str, float] = field(default_factory=dict)
    gradient: bool = False

    def __call__(self, folder: Path) -> Any:
        """Return what g gave in the run's `folder`, or raise a `ResultsError`."""
        text = self.text(folder)
        try:
            values, gradients = self._entries(text)
            names = self.outputs or values
            margins = {name: _numbers(values[name], *self._conversion(name)) for name in names}
            value = margins["g"] if list(margins) == ["g"] else margins
            if not self.gradient:
                return value
            signs = {name: self._conversion(name)[0] for name in names if name in gradients}
            return value, {name: _numbers(gradients[name], signs[name]) for name in signs}
        except ValueError as error:
            raise ResultsError(f"{self.name} gives no value: {error}") from None

    def text(self, folder: Path) -> str:
        """Return the file's text, without invisible characters, or raise a `ResultsError`."""
        if not (path := folder / self.name).is_file():
            there = listed(sorted(each.name for each in folder.iterdir()))
            raise ResultsError(f"it wrote no {self.name}. The run's folder has {there}")
        content = path.read_bytes()
        lines = content.decode(json.detect_encoding(content), "replace").splitlines()
        return "\n".join(clean(line.replace("−", "-")) or "" for line in lines).rstrip()

    def _entries(self, text: str) -> tuple[Entries, Entries]:
        """The values and the gradients in the file. All outputs that are named must be there."""
        if text.lstrip().lower().startswith("fail"):
            raise ValueError(
                "it begins with 'fail', which marks a failed run. If that is the start of an "
                "output's name, write the value first"
            )
        is_json = re.fullmatch(r"\s*(\{.*|\[.*\])", text, re.DOTALL)
        values, gradients = _from_json(text) if is_json else _from_lines(text, self.gradient)
        if not values:
            raise ValueError(f"it holds no number. {_FORMS}")
        named = {"outputs": self.outputs or ()}
        named |= {"upper_limits": list(self.upper_limits), "lower_limits": list(self.lower_limits)}
        for key, names in named.items():
            if missing := [name for name in names if name not in values]:
                raise ValueError(f"`{key}` names {listed(missing)}, but it has {listed(values)}")
        return values, gradients

    def _conversion(self, name: str) -> tuple[int, float]:
        """The sign and the offset that turn an output into its margin."""
        if name in self.upper_limits:
            return -1, self.upper_limits[name]
        return 1, -self.lower_limits.get(name, 0.0)


def _from_lines(text: str, with_gradients: bool) -> tuple[Entries, Entries]:
    """Read lines of numbers and names. Numbers that have no name are g, or g1, g2 and so on."""
    text = _SEPARATING_COMMA.sub(" ", _COMMENT.sub("", text))
    rows = [each["gradient"].split() for each in _DERIVATIVES.finditer(text) if each["gradient"]]
    # The line breaks in the brackets are kept, so that a message can give a line's number.
    lines = _DERIVATIVES.sub(lambda found: " " + "\n" * found[0].count("\n"), text).split("\n")
    pairs = [pair for number, line in enumerate(lines, 1) for pair in _pairs(line, number)]
    if all(name is None for name, _ in pairs):
        pairs = [(f"g{k}" if pairs[1:] else "g", entry) for k, (_, entry) in enumerate(pairs, 1)]
    elif unnamed := [entry for name, entry in pairs if name is None]:
        raise ValueError(f"{listed(unnamed)} has no name, unlike other numbers. Name them all")
    values = _unique(pairs)
    if with_gradients and rows and len(rows) != len(values):
        raise ValueError(
            f"it has {len(values)} value(s) and {len(rows)} gradient(s), so they cannot be paired. "
            "Write a gradient for each value, with nan for what is not known"
        )
    return values, dict(zip(values, rows, strict=False))


def _pairs(line: str, number: int) -> list[tuple[str | None, str]]:
    """The name and the number of each output in a line. Dakota allows several in one."""
    words = _WORD.findall(line)
    if len(words) == 1 and _NUMBER.fullmatch(words[0]):
        return [(None, words[0])]
    for names, entries in ((words[::2], words[1::2]), (words[1::2], words[::2])):
        are_names = all(_NAME.fullmatch(name) and not _NUMBER.fullmatch(name) for name in names)
        if len(names) == len(entries) and are_names and all(map(_NUMBER.fullmatch, entries)):
            return list(zip(names, entries, strict=True))
    cure = _DECIMAL_POINT if re.search(r",\d", line) else _FORMS
    raise ValueError(f"line {number}, {listed([line])}, is not a number with its name. {cure}")


def _from_json(text: str) -> tuple[Entries, Entries]:
    """Read an array, an object of outputs, or Dakota's object of `functions` and `gradients`."""
    try:
        content = json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        cure = _DECIMAL_POINT if re.search(r":\s*-?\d+,\d", text) else _FORMS
        raise ValueError(f"it begins as JSON, but is not valid ({error}). {cure}") from None
    if isinstance(content, list):
        return {"g": content}, {}
    if content.pop("fail", False) not in (False, None, "false"):
        raise ValueError("its entry 'fail' marks a failed run")
    if not isinstance(content.get("functions"), dict):
        return content, {}
    if not isinstance(gradients := content.get("gradients") or {}, dict):
        raise ValueError("its 'gradients' must be an object, with the names of its 'functions'")
    return content["functions"], gradients


def _unique(pairs: Sequence[tuple[Any, Any]]) -> Entries:
    entries: Entries = {}
    for name, entry in pairs:
        if name in entries:
            raise ValueError(f"it has {name!r} twice. Write only the final value")
        entries[name] = entry
    return entries


def _numbers(entry: Any, sign: int, offset: float = 0.0) -> Any:
    """Convert an entry, or each of its parts, to `sign` × its number + `offset`, or to a bound."""
    if isinstance(entry, list):
        return [_numbers(part, sign, offset) for part in entry]
    if isinstance(entry, dict):
        return {name: _numbers(part, sign, offset) for name, part in entry.items()}
    found = _NUMBER.fullmatch("nan" if entry is None else str(entry).strip())
    if found is None or (found["bare"] and "." not in found["digits"]):
        cure = _DECIMAL_POINT if re.search(r",\d", str(entry)) else "Write a number in its place"
        raise ValueError(f"{listed([entry])} is not a number. {cure}")
    text = found["special"] or f"{found['digits']}e{found['power'] or found['bare'] or 0}"
    value = sign * float(text) + offset
    if not found["bound"]:
        return value
    # This import loads PyTorch, which a worker needs for nothing else.
    from torchrel.records.bounds import AtLeast, AtMost

    return AtLeast(value) if (found["bound"][0] in ">≥") == (sign > 0) else AtMost(value)
