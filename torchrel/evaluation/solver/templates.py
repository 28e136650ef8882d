"""Put numbers into a solver's input text, and leave every other byte as it is."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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
    return {name: np.size(value) if np.ndim(value) else None for name, value in inputs.items()}


def values_of(inputs: Mapping[str, Any]) -> Values:
    return {canonical(name): _as_value(value) for name, value in inputs.items()}


def _as_value(value: Any) -> float | str | NDArray[np.float64]:
    if np.ndim(value):
        return np.asarray(value, dtype=np.float64).ravel()
    return value if isinstance(value, str) else float(value)


@dataclass(frozen=True)
class Placeholder:
    """One `<<name:spec>>`. `where` quotes it with its file and line, for messages.

    The name is that of an input, or for an array `name[3]` or `name.number`.
    """

    name: str
    format: NumberFormat
    where: str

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

    def text(self, values: Values, repeat: int | None, newline: str) -> str:
        value = values[self.source(values)]
        if isinstance(value, np.ndarray):
            member = None if self.name in values else _MEMBER.fullmatch(self.name)
            if member and member["index"]:
                value = value[int(member["index"])]
            elif repeat is None:
                return newline.join(map(self._written, value.tolist()))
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
class Block:
    """The text from `<<each name>>` to `<<end>>`, which is repeated for each value of an array."""

    array: Placeholder
    pieces: tuple[str | Placeholder, ...]


@dataclass(frozen=True)
class Template:
    """Text cut into literal pieces, placeholders and blocks."""

    pieces: tuple[str | Placeholder | Block, ...]
    newline: str = "\n"

    @classmethod
    def parse(cls, text: str, source: str, delimiters: tuple[str, str]) -> Self:
        """Find the placeholders in `text`. Messages call it `source`."""
        pieces: list[str | Placeholder | Block] = []
        tokens = _tokens(text, source, delimiters)
        for token in tokens:
            if isinstance(token, Placeholder) and (each := _EACH.fullmatch(token.name)):
                array = Placeholder(each["array"], token.format, token.where)
                pieces.append(Block(array, _block_body(tokens, token)))
            else:
                pieces.append(token)
        ending = _LINE_END.search(text)
        return cls(tuple(pieces), ending[0] if ending else "\n")

    @property
    def placeholders(self) -> list[Placeholder]:
        groups = ((p.array, *p.pieces) if isinstance(p, Block) else (p,) for p in self.pieces)
        return [piece for group in groups for piece in group if isinstance(piece, Placeholder)]

    def check(self, sizes: Sizes) -> None:
        """Refuse placeholders that do not fit the arrays. Each must name a known input."""
        for piece in self.pieces:
            if isinstance(piece, Placeholder):
                piece.check(sizes, None)
            elif isinstance(piece, Block):
                if (repeats := sizes.get(piece.array.name)) is None:
                    raise ValueError(
                        f"{piece.array.where}: {piece.array.name} is not an array. Name a random "
                        "field there."
                    )
                for inner in piece.pieces:
                    if isinstance(inner, Placeholder):
                        inner.check(sizes, repeats)

    def fill(self, values: Values, repeat: int | None = None) -> str:
        """The text with these values filled in. Inside a block, `repeat` counts from 0."""
        texts = []
        for piece in self.pieces:
            if isinstance(piece, Block):
                body, count = Template(piece.pieces), np.size(values[piece.array.name])
                texts += [body.fill(values, k) for k in range(count)]
            elif isinstance(piece, Placeholder):
                texts.append(piece.text(values, repeat, self.newline))
            else:
                texts.append(piece)
        return "".join(texts)


def _tokens(text: str, source: str, delimiters: tuple[str, str]) -> Iterator[str | Placeholder]:
    """Literal text and placeholders in turn. A line with only a block's mark is left out."""
    left, right = map(re.escape, delimiters)
    pattern = rf"{left}[^\S\r\n]*([\w{_UNDECODED}](?:(?!{left}|{right})[^\r\n])*){right}"
    rest_of_line = re.compile(r"[ \t]*(?:\r\n?|\n|\Z)")
    end, line, in_block = 0, 1, False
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
            form = NumberFormat.parse(spec.strip())
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        yield literal
        yield Placeholder(name, form, where)
    yield text[end:]


def _block_body(
    tokens: Iterator[str | Placeholder], opening: Placeholder
) -> tuple[str | Placeholder, ...]:
    body: list[str | Placeholder] = []
    for token in tokens:
        if isinstance(token, Placeholder) and token.name == "end":
            return tuple(body)
        if isinstance(token, Placeholder) and _EACH.fullmatch(token.name):
            break
        body.append(token)
    raise ValueError(f"{opening.where}: close this block with `end`, before any other begins.")


def _legible(text: str) -> str:
    """Decode a placeholder that is not UTF-8 as Windows-1252.

    If that guess is wrong, the name matches no input and is refused.
    """
    if re.search(f"[{_UNDECODED}]", text):
        return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return text
