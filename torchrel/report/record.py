"""The report's section on what is needed to repeat the study: options, seed, release and model."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

from torchrel.learning.method import Method, describe_method
from torchrel.report.markup import Html, heading, table
from torchrel.results import Answer, record_of

_LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


def record_parts(answer: Answer) -> list[Html]:
    """Return the tables of where `answer` comes from, and of its options."""
    record = record_of(answer)
    rows = [
        ("Seed", str(answer.seed)),
        ("torchrel", record.version),
        fingerprint_row(answer),
        ("Study's folder", record.directory.name if record.directory else "none"),
        ("This page was made with", ", ".join(f"{n} {metadata.version(n)}" for n in _LIBRARIES)),
    ]
    options = {name: value for name, value in record.options.items() if name != "seed"}
    if not options:
        return [table(rows)]
    question = options.pop("question", {})
    options = {name: value for name, value in question.items() if name != "kind"} | options
    method = options.pop("method", None) or describe_method(Method()) or {}
    settings = [(name, repr(value)) for name, value in options.items() if value != {}]
    settings += [(f"method.{name}", _call(part)) for name, part in method.items()]
    return [table(rows), heading("Options"), table(settings)]


def fingerprint_row(answer: Answer) -> tuple[str, str]:
    """Return the row that identifies the g that made `answer`."""
    return "Model's fingerprint", record_of(answer).fingerprint or "none was taken"


def _call(part: Mapping[str, Any]) -> str:
    """Write a part of the method as the call that makes it. A user's own part is only named."""
    arguments = ", ".join(f"{key}={value!r}" for key, value in part.items() if key != "kind")
    return f"{part['kind']}({arguments})" if part["kind"].isidentifier() else part["kind"]
