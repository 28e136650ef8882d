"""A template's file: read in its own encoding, and written back in the same."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torchrel.evaluation.solver.templates import Template, Values

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class TemplateFile:
    """A template held in memory, so that editing its file cannot change a study half-way."""

    text: str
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
        return cls(text, template, encoding, executable=bool(path.stat().st_mode & 0o100))

    def fill(self, values: Values) -> bytes:
        return self.template.fill(values).encode(self.encoding, _lossless(self.encoding))


def _encoding(data: bytes, delimiter: str) -> str:
    """The file's codec, in a form that keeps the byte-order mark.

    UTF-8 is also used for code pages that extend ASCII, whose other bytes pass through unchanged.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in its zero bytes: nearly all are the high halves of ASCII characters.
    wide = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return wide if b"\0" in data and delimiter.encode(wide) in data else "utf-8"


def _lossless(encoding: str) -> str:
    """The error handler with which decoding and encoding gives back the same bytes."""
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"
