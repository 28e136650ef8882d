"""A question as a journal's options have it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from torchrel.inputs import Inputs
from torchrel.learning.question import Question
from torchrel.questions.probability import Probability
from torchrel.questions.tail import Exceedance
from torchrel.records.margins import Margins


def restore_question(options: Mapping[str, Any], inputs: Inputs) -> Question[Any]:
    entry = options.get("question")
    if entry is None:
        return Probability(inputs, options.get("target_beta"))
    if entry["kind"] == "exceedance":
        return Exceedance(inputs, entry["probabilities"], entry["side"])
    return Unrestorable(inputs, entry)


@dataclass(frozen=True)
class Unrestorable(Question[Any]):
    """One that holds the user's functions. Its runs can be read, and nothing can be learnt."""

    inputs: Inputs
    entry: Mapping[str, Any]

    def describe(self) -> dict[str, Any]:
        return {"question": self.entry}

    def check_margins(self, margins: Margins, system: object) -> None:
        pass

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        kind = self.entry["kind"]
        raise ValueError(
            f"This directory holds a call of {kind}, which cannot be rebuilt from it. Repeat that "
            f"call to go on or to get its answer; its runs are in Study.load(directory).data."
        )

    findings = unanswered = initial_design = margins = refuse
