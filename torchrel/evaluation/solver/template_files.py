"""A template's file: read in its own encoding, and written back in the same."""

from pathlib import Path

from torchrel.evaluation.solver.templates import Template, Values
from torchrel.tables.text import marked_encoding


class TemplateFile:
    """A template held in memory, so that editing its file cannot change a study half-way.

    Args:
        path: The file, which must have a placeholder.
        delimiters: The marks around a placeholder.
    """

    def __init__(self, path: Path, delimiters: tuple[str, str]) -> None:
        data, self.executable = path.read_bytes(), bool(path.stat().st_mode & 0o100)
        encoding = _encoding(data, delimiters[0])
        # With this error handler, decoding and encoding again gives back the same bytes.
        self._codec = encoding, "surrogateescape" if encoding == "utf-8" else "surrogatepass"
        try:
            self.text = data.decode(*self._codec)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"The template {path} begins as {encoding} but is damaged at byte {error.start}. "
                "Save it again from an editor."
            ) from None
        self.template = Template.parse(self.text, str(path), delimiters)
        if not self.template.placeholders:
            raise ValueError(
                f"The template {path} has no placeholder such as {'name'.join(delimiters)}. "
                "Add one, or list it under `files` to have it copied as it is."
            )

    def fill(self, values: Values) -> bytes:
        """Return the file's content, with these `values` in place of its placeholders."""
        return self.template.fill(values).encode(*self._codec)


def _encoding(data: bytes, delimiter: str) -> str:
    """The file's codec, in a form that keeps the byte-order mark.

    UTF-8 is also used for code pages that extend ASCII, whose other bytes pass through unchanged.
    """
    if marked := marked_encoding(data):
        return marked
    # Unmarked UTF-16 shows in its zero bytes: nearly all are the high halves of ASCII characters.
    wide = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return wide if b"\0" in data and delimiter.encode(wide) in data else "utf-8"
