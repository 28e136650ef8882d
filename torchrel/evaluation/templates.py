"""Put numbers into a solver's input text, and leave every other byte as it is."""

import codecs
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FORMAT = re.compile(
    r"(?P<align>[<>^])?(?P<flags>\+?#?0?)(?P<width>[1-9]\d*)?"
    r"(?P<style>(?:\.\d+)?[eEfFgG]|d)?"
)
_UNDECODED = r"\udc80-\udcff"
_LARGEST_FITTING_ERROR = 0.01


def canonical(name: str) -> str:
    """Spell a name as Python spells identifiers, so that é and µ match however they were typed."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True)
class Placeholder:
    """One `<<name:spec>>`. `where` quotes it with its file and line, for messages."""

    name: str
    spec: str
    where: str

    def __post_init__(self) -> None:
        self._format()

    def _format(self) -> re.Match[str]:
        parts = _FORMAT.fullmatch(self.spec)
        if parts is None or (parts["flags"] and not parts["style"]):
            raise ValueError(
                f"{self.where}: {self.spec!r} is not a number format. Give a width (10), "
                "or a Python format that ends in e, f, g or d (10.3e, <12.5f, 8d)."
            )
        return parts

    def text(self, value: float) -> str:
        """Write the value, or raise ValueError if its field cannot hold it."""
        value = float(value)
        if not math.isfinite(value):
            raise ValueError(f"{self.where}: {value} is not a finite number.")
        parts = self._format()
        width = int(parts["width"] or 0)
        if parts["style"] == "d":
            if not value.is_integer():
                raise ValueError(f"{self.where}: {value!r} is not a whole number. Use e, f or g.")
            text = format(int(value), self.spec)
        elif parts["style"]:
            text = format(value, self.spec)
        else:
            text = format(_best_fit(value, width), f"{parts['align'] or '>'}{width or ''}")
        if width and len(text) > width:
            raise ValueError(
                f"{self.where}: {text} does not fit in {width} characters, and would shift the "
                "columns after it. Widen the field, give fewer digits, or change the units."
            )
        return text


@dataclass(frozen=True)
class Template:
    """Text cut into literal pieces and placeholders."""

    pieces: tuple[str | Placeholder, ...]

    @classmethod
    def parse(cls, text: str, source: str, delimiters: tuple[str, str]) -> Self:
        """Find the placeholders in `text`. Messages call it `source`."""
        left, right = map(re.escape, delimiters)
        pattern = rf"{left}[^\S\r\n]*([\w{_UNDECODED}](?:(?!{left}|{right})[^\r\n])*){right}"
        pieces: list[str | Placeholder] = []
        end, line = 0, 1
        for match in re.finditer(pattern, text):
            literal, end = text[end : match.start()], match.end()
            line += len(re.findall(r"\r\n?|\n", literal))
            name, _, spec = _legible(match[1]).partition(":")
            where = f"{_legible(match[0])} in {source}, line {line}"
            pieces += [literal, Placeholder(canonical(name).strip(), spec.strip(), where)]
        return cls((*pieces, text[end:]))

    @property
    def placeholders(self) -> list[Placeholder]:
        return [piece for piece in self.pieces if isinstance(piece, Placeholder)]

    def fill(self, values: Mapping[str, float]) -> str:
        """The text with its numbers. The keys of `values` are `canonical` names."""
        return "".join(
            piece if isinstance(piece, str) else piece.text(values[piece.name])
            for piece in self.pieces
        )


@dataclass(frozen=True)
class TemplateFile:
    """A template held in memory, so that editing its file cannot change a study half-way."""

    template: Template
    encoding: str
    executable: bool

    @classmethod
    def read(cls, path: Path, delimiters: tuple[str, str]) -> Self:
        data = path.read_bytes()
        encoding = _encoding(data, delimiters[0])
        try:
            text = data.decode(encoding, _lossless(encoding))
        except UnicodeDecodeError as error:
            raise ValueError(
                f"The template {path} begins as {encoding} but is damaged at byte {error.start}. "
                "Save it again from an editor."
            ) from None
        template = Template.parse(text, str(path), delimiters)
        if not template.placeholders:
            raise ValueError(
                f"The template {path} has no placeholder such as {'name'.join(delimiters)}. "
                "Add one, or list it under `files` to have it copied as it is."
            )
        return cls(template, encoding, executable=bool(path.stat().st_mode & 0o100))

    def fill(self, values: Mapping[str, float]) -> bytes:
        return self.template.fill(values).encode(self.encoding, _lossless(self.encoding))


def _encoding(data: bytes, delimiter: str) -> str:
    """A codec that keeps the byte-order mark. UTF-8 stands for every superset of ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in its zero bytes: nearly all are the high halves of ASCII characters.
    wide = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return wide if b"\0" in data and delimiter.encode(wide) in data else "utf-8"


def _lossless(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"


def _legible(text: str) -> str:
    """Read a placeholder that is not UTF-8 as Western European; a wrong guess matches no input."""
    if re.search(f"[{_UNDECODED}]", text):
        return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return text


def _best_fit(value: float, width: int) -> str:
    """The closest text of at most `width` characters; the exact one if none is close or needed.

    It always has a decimal point: without one, Fortran's fixed formats imply their own.
    """
    exact = re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
    if not width or len(exact) <= width:
        return exact
    candidates = [
        re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:#.{digits}{style}}")
        for style in "fe"
        for digits in range(width)
    ]
    close = [
        text
        for text in candidates
        if len(text) <= width and abs(float(text) - value) <= _LARGEST_FITTING_ERROR * abs(value)
    ]
    return min(close, key=lambda text: abs(float(text) - value), default=exact)
