"""What only the user can say on a report: its title, project, author and text; and who signs it."""

import inspect
import re
from dataclasses import dataclass

from torchrel.report.markup import Html, grid, paragraph, table, tag

_SIGNERS = ("Prepared", "Checked", "Approved")


@dataclass(frozen=True)
class Cover:
    """The user's own words for the top of the page. `Answer.report` explains them."""

    title: str | None
    project: str | None
    author: str | None
    text: str | None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, str | None):
                raise TypeError(f"{name} must be text, not {value!r}. Put it in quotes.")

    def names(self) -> Html:
        """Return a table of the project and the author, as far as they are given."""
        rows = (("Project", self.project), ("Author", self.author))
        return table([(label, value) for label, value in rows if value])

    def paragraphs(self) -> list[Html]:
        """Return the free text, which blank lines divide into paragraphs."""
        # Text in triple quotes has the indentation of the code around it.
        text = inspect.cleandoc((self.text or "").replace("\r\n", "\n"))
        blocks = re.split(r"\n\s*\n", text.strip())
        return [paragraph(block, kind="free") for block in blocks if block]


def signature_table() -> Html:
    """Return an empty table, to be signed by those who prepare, check and approve the report."""
    head = tag("tr", *(tag("th", each) for each in ("", "Name", "Date", "Signature")))
    rows = [tag("tr", tag("th", role), *[tag("td")] * 3) for role in _SIGNERS]
    return grid(head, rows, "signatures")
