"""Restores a study's task from the options in its journal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from torchrel.inputs import Inputs
from torchrel.inputs.parametric.years import without_year
from torchrel.learning.question import Question, Task
from torchrel.questions.lifetime import Lifespan
from torchrel.questions.probability import Probability
from torchrel.questions.tail import Exceedance


def restore_question(options: Mapping[str, Any], inputs: Inputs) -> Task[Any]:
    """Return the task that a journal's `options` describe, for the stored `inputs`."""
    entry = options.get("question")
    if entry is None:
        return Probability(inputs, options.get("target_beta"))
    if entry["kind"] == "exceedance":
        return Exceedance(inputs, entry["probabilities"], entry["side"])
    if entry["kind"] == "lifetime":
        lasting = without_year(inputs)
        return Lifespan(lasting, entry["years"], entry["renewed"], entry["min_pf"])
    return Unrestorable(inputs, entry)


@dataclass(frozen=True)
class Unrestorable(Question[Any]):
    """Stands for a task that held the user's functions or an earlier result.

    A journal has neither. So the study's runs can be read, but it cannot be continued. While they
    are fewer than an initial design, the learner can still tell that it is not done.
    """

    inputs: Inputs
    entry: Mapping[str, Any]

    def describe(self) -> dict[str, Any]:
        return {"question": self.entry}

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Raise the ValueError that tells the user how to continue such a study."""
        raise ValueError(
            f"This directory holds a call of {self.entry['kind']}, which cannot be rebuilt from "
            "it. Repeat that call, or `torchrel run` if a study file made it, to go on or to get "
            "its answer and report. Its runs are in Study.load(directory).data."
        )

    # The margins were checked when the runs were made.
    check_margins = Task.check_margins
    findings = unanswered = initial_design = margins = refuse
