"""The HTML elements of a page. Any string that is not an `Html` is escaped, so it stays text."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence

# A table with up to this many rows is not split between printed pages.
_SHORT = 14
# A cell with up to this many characters is a number or a few words, and stays on one line.
_UNBROKEN = 24
# The characters that are kept, although Python does not count them as printable.
_SPACES = "\n\t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{EN SPACE}\N{IDEOGRAPHIC SPACE}"


class Html(str):
    """Finished markup, which is not escaped again."""


def text(content: str) -> Html:
    """Escape `content`. Control characters, which could hide or reorder text, are spelt out."""
    if isinstance(content, Html):
        return content
    if not content.isprintable():
        lines = content.replace("\r\n", "\n")
        content = "".join(c if c.isprintable() or c in _SPACES else ascii(c)[1:-1] for c in lines)
    return Html(html.escape(content))


def tag(name: str, *content: str, kind: str = "", **attributes: str) -> Html:
    """Return the element `name` with its `content` and `attributes`. `kind` is its CSS class."""
    attributes |= {"class": kind} if kind else {}
    start = name + "".join(f' {key}="{text(value)}"' for key, value in attributes.items())
    rest = "" if name in ("img", "meta") else f"{''.join(map(text, content))}</{name}>"
    return Html(f"<{start}>{rest}")


def _prose(content: str) -> Html:
    """Escape text that may wrap. A browser would break a number such as 2e-04 at its minus sign."""
    return Html(re.sub(r"\d[\d.]*e-\d+", r'<span class="number">\g<0></span>', text(content)))


def paragraph(*sentences: str, kind: str = "") -> Html:
    """Return a paragraph of the `sentences` that are not empty, with the CSS class `kind`."""
    return tag("p", _prose(" ".join(filter(None, sentences))), kind=kind)


def heading(title: str) -> Html:
    """Return a heading within a section."""
    return tag("h3", title)


def bullets(items: Iterable[str]) -> Html:
    """Return an unordered list."""
    return tag("ul", *(tag("li", item) for item in items))


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = (), words: int = 1) -> Html:
    """Lay out a table. A `TextTable` can be unpacked into the first two arguments.

    Args:
        rows: The cells. The first of each row names it.
        header: The columns' headings. Without them, each row is a label and a value.
        words: How many columns hold words and are aligned left. Without a header, all are.

    Returns:
        The table, or nothing if it has no rows.
    """

    def cell(name: str, column: int, value: str) -> Html:
        is_long = len(value) > _UNBROKEN
        kinds = ["words"] * (column < words or not header) + ["long"] * is_long
        return tag(name, _prose(value) if is_long else value, kind=" ".join(kinds))

    head = tag("tr", *(cell("th", k, value) for k, value in enumerate(header))) if header else None
    lines = [tag("tr", *(cell("td" if k else "th", k, v) for k, v in enumerate(r))) for r in rows]
    return grid(head, lines, "" if header else "labels") if rows else Html("")


def table_with_units(
    units: Mapping[str, str], rows: Sequence[Sequence[str]], header: Sequence[str], words: int = 1
) -> Html:
    """Lay out a `table`, with a column of units after its `words` if a row's input has one."""
    if header and any(row[0] in units for row in rows):
        rows = [[*row[:words], units.get(row[0], "–"), *row[words:]] for row in rows]
        header, words = [*header[:words], "Unit", *header[words:]], words + 1
    return table(rows, header, words)


def grid(head: Html | None, rows: Sequence[Html], kind: str) -> Html:
    """Return a table of finished `rows` under the row `head`, with the CSS class `kind`."""
    body = tag("tbody", Html("\n".join(rows)))
    whole = tag("table", tag("thead", head) if head else "", body, kind=kind)
    return tag("div", whole, kind="table" + " short" * (len(rows) <= _SHORT))


def count(number: int, noun: str) -> str:
    """Return the number with its noun, as "1 run" or "2 runs"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
