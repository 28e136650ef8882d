"""Fits a surrogate to each output of g on which there is evidence, by the option `given`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from torchrel.learning.estimands.estimand import Observed
from torchrel.learning.estimands.given import Seen
from torchrel.learning.fitting.margins import fit_subsystems
from torchrel.learning.setup import Setup
from torchrel.learning.sources import Sources
from torchrel.learning.subsystems import MOST_SEPARATE, divide
from torchrel.models.calibrated.margins import MarginState
from torchrel.records.data import Evaluations
from torchrel.records.margins import Output


def fit_evidence(
    setup: Setup, sources: Sources, states: Sequence[MarginState]
) -> tuple[Observed, ...]:
    """Fit those outputs to the same runs as the margins.

    Args:
        setup: The study's settings.
        sources: The runs, and which of them are fitted.
        states: The surrogates' states from the last step, or none at the first.

    Returns:
        One entry for each surrogate, and none without evidence.
    """
    found = []
    for k, (seen, runs) in enumerate(_outputs(sources, setup.parts.surrogate.shares_kernels)):
        # An array lies above a limit if its least member does, and below if its largest does.
        system = "series" if seen.ends((0.0, 0.0))[0] == 0 else "parallel"
        division = divide(runs.margins, runs.margins.cut_sets(system), together=True)
        # A declared size of the noise is in the margins' units, so here the size is estimated.
        centred = replace(runs, y=runs.y - seen.centre).take(sources.fitted).observations()
        fits = fit_subsystems(setup, division, centred, seen.levels, states[k : k + 1])
        found.append(Observed(seen, runs, fits))
    return tuple(found)


def _outputs(sources: Sources, together: bool) -> Iterator[tuple[Seen, Evaluations]]:
    """The evidence and the runs for each surrogate. A long array has one, if `together`."""
    runs = sources.returned
    for name, seen in sources.given.seen.items():
        if runs is None or seen is None or (columns := runs.margins.find(name)) is None:
            continue
        outputs = [Output(name, (len(columns),), columns)]
        if not together or len(columns) <= MOST_SEPARATE:
            outputs = [Output(runs.margins[k], (), range(k, k + 1)) for k in columns]
        yield from ((seen, runs.of_outputs([output])) for output in outputs)
