"""The elements of a page. Any string that is not `Html` goes in as text, never as markup."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchrel.explain.tables import TextTable

# A table up to this long is not split between pages.
_SHORT = 14
# A cell up to this long is a number or a few words, and stays on one line.
_UNBROKEN = 24
_SPACES = "\n\t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{EN SPACE}\N{IDEOGRAPHIC SPACE}"


class Html(str):
    """Finished markup."""


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Html]


def text(content: str) -> Html:
    """Control characters, which could hide or reorder what follows, show as their escapes."""
    if isinstance(content, Html):
        return content
    if not content.isprintable():
        lines = content.replace("\r\n", "\n")
        content = "".join(c if c.isprintable() or c in _SPACES else ascii(c)[1:-1] for c in lines)
    return Html(html.escape(content))


def join(parts: Iterable[str]) -> Html:
    return Html("".join(map(text, parts)))


def tag(name: str, *content: str, kind: str = "", **attributes: str) -> Html:
    """`kind` is the element's class."""
    attributes |= {"class": kind} if kind else {}
    start = name + "".join(f' {key}="{text(value)}"' for key, value in attributes.items())
    return Html(f"<{start}>" if name in ("img", "meta") else f"<{start}>{join(content)}</{name}>")


def paragraph(*sentences: str, kind: str = "") -> Html:
    return tag("p", " ".join(filter(None, sentences)), kind=kind)


def heading(title: str) -> Html:
    return tag("h3", title)


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def table(content: TextTable, words: int = 1) -> Html:
    """The first `words` columns are set left, as are all if there is no header."""
    if not content.rows:
        return Html("")
    words = words if content.header else len(content.rows[0])

    def cell(name: str, column: int, value: str) -> Html:
        kinds = ["words"] * (column < words) + ["long"] * (len(value) > _UNBROKEN)
        return tag(name, value, kind=" ".join(kinds))

    head = tag("tr", *(cell("th", k, value) for k, value in enumerate(content.header)))
    rows = [
        tag("tr", *(cell("td" if k else "th", k, value) for k, value in enumerate(row)))
        for row in content.rows
    ]
    return grid(head if content.header else None, rows, "" if content.header else "labels")


def grid(head: Html | None, rows: Sequence[Html], kind: str) -> Html:
    body = tag("tbody", Html("\n".join(rows)))
    whole = tag("table", tag("thead", head) if head else "", body, kind=kind)
    return tag("div", whole, kind="table" + " short" * (len(rows) <= _SHORT))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
