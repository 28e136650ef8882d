"""Fits a surrogate to each output of g that was seen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from torchrel.acquisition.integrated import INTEGRATED
from torchrel.inputs import joint_of
from torchrel.learning.estimands.estimand import Observed
from torchrel.learning.estimands.given import Ends, Given, Seen
from torchrel.learning.fits import Fits, fit_subsystems
from torchrel.learning.method import Parts
from torchrel.learning.question import Question
from torchrel.learning.subsystems import MOST_SEPARATE, divide
from torchrel.models.calibrated.margins import MarginState
from torchrel.models.gp import TrainingData
from torchrel.pools import Domain
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins, Output


def check_updating(question: Question[Any], parts: Parts, noise: float | str | None) -> None:
    """Raise a ValueError unless a study with these settings can take the option `given`."""
    question.check_evidence()
    if not parts.stopping.calibrates or getattr(parts.criterion, "name", None) not in INTEGRATED:
        raise ValueError(
            'given= needs IntervalStop and the criterion "sur" or "wco". The other rules and '
            "criteria do not weigh the errors in what was seen. Leave out method=, or change those."
        )
    if noise == "aleatory":
        raise ValueError(
            'given= cannot be combined with noise="aleatory". Make the source of the scatter an '
            "input, and add that of a measured output to the measurement's error."
        )
    if len(joint_of(question.inputs).discrete) == question.inputs.dim:
        raise ValueError(
            "given= needs a continuous input. These are all discrete, so run g at each combination "
            "of states, and weigh those by their likelihoods."
        )


def fit_evidence(
    parts: Parts,
    domain: Domain,
    given: Given,
    returned: Evaluations,
    training: Callable[[Evaluations, Ends | None], TrainingData],
    states: Sequence[MarginState],
) -> tuple[Observed, ...]:
    """Fit the outputs that `given` names.

    Args:
        parts: The method.
        domain: The space of the fits.
        given: What was seen.
        returned: All runs, with all outputs of g.
        training: A function from such runs and the levels that matter to what a fit is given.
        states: The surrogates' states from the last step, or none at the first.

    Returns:
        One entry for each surrogate.
    """
    found: list[Observed] = []
    for seen, output in _pieces(given, returned.margins, parts.surrogate.shares_kernels):
        runs = returned.of_outputs([output])
        # An array lies above a limit if its least member does, and below if its largest does.
        system = "series" if seen.ends((0.0, 0.0))[0] == 0 else "parallel"
        subsystems, whole = divide(runs.margins, runs.margins.cut_sets(system), together=True)
        before = states[len(found) : len(found) + 1]
        centred = training(replace(runs, y=runs.y - seen.centre), seen.levels)
        margins, plateaus = fit_subsystems(parts, subsystems, [()], centred, before)
        found.append(Observed(seen, runs, Fits(domain, whole, subsystems, margins, None, plateaus)))
    return tuple(found)


def _pieces(given: Given, returned: Margins, together: bool) -> Iterator[tuple[Seen, Output]]:
    """What was seen of each output with its own surrogate: a number or a long array."""
    for name, seen in given.seen.items():
        if seen is None or (columns := returned.find(name)) is None:
            continue
        if together and len(columns) > MOST_SEPARATE:
            yield seen, Output(name, (len(columns),), columns)
        else:
            yield from ((seen, Output(returned[k], (), range(k, k + 1))) for k in columns)
