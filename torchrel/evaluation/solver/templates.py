"""Put numbers into a solver's input text, and leave every other byte as it is."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchrel.evaluation.solver.formats import NumberFormat

Values = Mapping[str, float | str | NDArray[np.float64]]
"""The inputs of one run, by `canonical` name. A field is an array, and a state may be a word."""
Sizes = Mapping[str, int | None]
"""The length of each input that is an array, and None for the others."""

_UNDECODED = r"\udc80-\udcff"
_MEMBER = re.compile(r"(?P<array>.+?)\s*(?:\[\s*(?P<index>\d+)\s*\]|\.number)")
_EACH = re.compile(r"each\s+(?P<array>.+)")
_LINE_END = re.compile(r"\r\n?|\n")


def canonical(name: str) -> str:
    """Spell a name as Python spells identifiers, so that é and µ match however they were typed."""
    return unicodedata.normalize("NFKC", name)


def sizes_of(inputs: Mapping[str, Any]) -> Sizes:
    """Return the length of each of the `inputs` that is an array, and None for the others."""
    return {name: np.size(value) if np.ndim(value) else None for name, value in inputs.items()}


def values_of(inputs: Mapping[str, Any]) -> Values:
    """Return the `inputs` of one run by `canonical` name, as floats, words or flat arrays."""
    return {canonical(name): _as_value(value) for name, value in inputs.items()}


def _as_value(value: Any) -> float | str | NDArray[np.float64]:
    if np.ndim(value):
        return np.asarray(value, dtype=np.float64).ravel()
    return value if isinstance(value, str) else float(value)


@dataclass(frozen=True)
class Placeholder:
    """One `<<name:spec>>`. `where` quotes it with its file and line, for messages.

    The name is that of an input, or for an array `name[3]` or `name.number`. A whole array is
    written one value a line, with the `newline` that its file uses.
    """

    name: str
    format: NumberFormat
    where: str
    newline: str

    def source(self, inputs: Mapping[str, object]) -> str:
        """The name of the input whose value, or member, this placeholder stands for."""
        member = None if self.name in inputs else _MEMBER.fullmatch(self.name)
        return member["array"] if member else self.name

    def check(self, sizes: Sizes, repeats: int | None) -> None:
        """Raise ValueError if it cannot be filled. `repeats` is that of its block, or None."""
        name = self.source(sizes)
        size, member = sizes[name], None if name == self.name else _MEMBER.fullmatch(self.name)
        if member and size is None:
            fault = f"{name} is one number, not an array. Write its name alone"
        elif member and member["index"] and int(member["index"]) >= (size or 0):
            fault = f"{name} has {size} values, which count from 0. Lower the index"
        elif member and member["index"]:
            return
        elif member and repeats is None:
            fault = f"it counts the repeats of a block. Put it between `each {name}` and `end`"
        elif None not in (size, repeats) and size != repeats:
            fault = f"{name} has {size} values, but its block repeats {repeats} times"
        else:
            return
        raise ValueError(f"{self.where}: {fault}.")

    def fill(self, values: Values, repeat: int | None) -> str:
        """Write its value among `values`. Inside a block, `repeat` counts from 0."""
        value = values[self.source(values)]
        if isinstance(value, np.ndarray):
            member = None if self.name in values else _MEMBER.fullmatch(self.name)
            if member and member["index"]:
                value = value[int(member["index"])]
            elif repeat is None:
                return self.newline.join(map(self._written, value.tolist()))
            elif member:
                value = repeat + 1 if self.format.style else str(repeat + 1)
            else:
                value = value[repeat]
        return self._written(value)

    def _written(self, value: Any) -> str:
        try:
            return self.format.text(value if isinstance(value, str) else float(value))
        except ValueError as error:
            raise ValueError(f"{self.where}: {error}") from None


@dataclass(frozen=True)
class Template:
    """Text cut into literal pieces, placeholders and blocks.

    A block, the text from `<<each name>>` to `<<end>>`, is itself a template. It has that name as
    its `array`, and is repeated for each of the array's values.
    """

    pieces: "tuple[str | Placeholder | Template, ...]"
    array: Placeholder | None = None

    @classmethod
    def parse(cls, text: str, source: str, delimiters: tuple[str, str]) -> Self:
        """Find the placeholders and blocks in `text`. Messages call it `source`."""
        pieces: list[str | Placeholder | Template] = []
        array, start = None, 0  # Of the block that is open.
        for token in _tokens(text, source, delimiters):
            if isinstance(token, Placeholder) and (each := _EACH.fullmatch(token.name)):
                if array:
                    break
                array, start = replace(token, name=each["array"]), len(pieces)
            elif isinstance(token, Placeholder) and array and token.name == "end":
                pieces[start:], array = [cls(tuple(pieces[start:]), array)], None
            else:
                pieces.append(token)
        if array:
            raise ValueError(f"{array.where}: close this block with `end` before another begins.")
        return cls(tuple(pieces))

    @property
    def placeholders(self) -> list[Placeholder]:
        """All placeholders, with those that open a block and those inside it."""
        groups = ((p.array, *p.pieces) if isinstance(p, Template) else (p,) for p in self.pieces)
        return [piece for group in groups for piece in group if isinstance(piece, Placeholder)]

    def check(self, sizes: Sizes, repeats: int | None = None) -> None:
        """Refuse placeholders that do not fit the arrays. Each must name a known input."""
        if (array := self.array) and (repeats := sizes.get(array.name)) is None:
            cure = "Name a random field there."
            raise ValueError(f"{array.where}: {array.name} is not an array. {cure}")
        for piece in self.pieces:
            if not isinstance(piece, str):
                piece.check(sizes, repeats)

    def fill(self, values: Values, repeat: int | None = None) -> str:
        """Return the text with these `values` filled in."""
        repeats = range(np.size(values[self.array.name])) if self.array else [repeat]
        pairs = ((piece, k) for k in repeats for piece in self.pieces)
        return "".join(p if isinstance(p, str) else p.fill(values, k) for p, k in pairs)


def _tokens(text: str, source: str, delimiters: tuple[str, str]) -> Iterator[str | Placeholder]:
    """Literal text and placeholders in turn. A line with only a block's mark is left out."""
    left, right = map(re.escape, delimiters)
    pattern = rf"{left}[^\S\r\n]*([\w{_UNDECODED}](?:(?!{left}|{right})[^\r\n])*){right}"
    rest_of_line = re.compile(r"[ \t]*(?:\r\n?|\n|\Z)")
    end, line, in_block, ending = 0, 1, False, _LINE_END.search(text)
    for match in re.finditer(pattern, text):
        literal, starts_line = text[end : match.start()], end == 0 or text[end - 1] in "\r\n"
        line += len(_LINE_END.findall(literal))
        name, _, spec = _legible(match[1]).partition(":")
        name, where = canonical(name).strip(), f"{_legible(match[0])} in {source}, line {line}"
        end = match.end()
        if _EACH.fullmatch(name) or (in_block and name == "end"):
            in_block = name != "end"
            before, after = literal.rstrip(" \t"), rest_of_line.match(text, end)
            if after and (before.endswith(("\r", "\n")) or (starts_line and not before)):
                literal, end, line = before, after.end(), line + 1
        try:
            form = NumberFormat(spec.strip())
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        yield literal
        yield Placeholder(name, form, where, ending[0] if ending else "\n")
    yield text[end:]


def _legible(text: str) -> str:
    """Decode a placeholder that is not UTF-8 as Windows-1252.

    If that guess is wrong, the name matches no input and is refused.
    """
    if re.search(f"[{_UNDECODED}]", text):
        return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return text
