"""What repeats a study: its options, its seed, the release and the model."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

from torchrel.explain.tables import TextTable
from torchrel.learning.method import Method, describe_method
from torchrel.report.markup import Html, heading, table
from torchrel.results.answer import Answer

_LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


def record_parts(answer: Answer) -> list[Html]:
    provenance = answer._provenance
    rows = [
        ("Seed", str(answer.seed)),
        ("torchrel", provenance.version),
        fingerprint_row(answer),
        ("Study's folder", provenance.directory.name if provenance.directory else "none"),
        ("This page was made with", ", ".join(f"{n} {metadata.version(n)}" for n in _LIBRARIES)),
    ]
    options = {name: value for name, value in provenance.options.items() if name != "seed"}
    if not options:
        return [table(TextTable(rows))]
    question = options.pop("question", {})
    options = {name: value for name, value in question.items() if name != "kind"} | options
    method = options.pop("method", None) or describe_method(Method()) or {}
    settings = [(name, repr(value)) for name, value in options.items()]
    settings += [(f"method.{name}", _call(part)) for name, part in method.items()]
    return [table(TextTable(rows)), heading("Options"), table(TextTable(settings))]


def fingerprint_row(answer: Answer) -> tuple[str, str]:
    return "Model's fingerprint", answer._provenance.fingerprint or "none was taken"


def _call(part: Mapping[str, Any]) -> str:
    """As it is written in code, unless it is the user's own."""
    arguments = ", ".join(f"{key}={value!r}" for key, value in part.items() if key != "kind")
    return f"{part['kind']}({arguments})" if part["kind"].isidentifier() else part["kind"]
