"""Where the solver gives no answer: at scattered points, or in a region."""

import math
from collections.abc import Collection
from functools import partial

from torchrel._base.observations import Kind, Observations
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.regions.classifier import ClassifierState, fit_classifier

# A region has to explain the failed runs this many nats better than chance does.
_LEAST_EVIDENCE = 2.0
# Its edge may be sharp, or blurred by runs that fail by chance.
_BLURS = (1e-2, 0.3)


def crash_region(
    observed: Observations,
    on_error: str,
    state: ClassifierState | None,
    set_columns: Collection[int],
) -> tuple[FittedSurrogate | None, ClassifierState | None]:
    """A classifier that is negative where runs fail, or None if they fail nowhere in particular.

    `set_columns` are those that parameters set. A solver often fails beyond a value of one.
    """
    failed = observed.are(Kind.MISSING)
    n, crashed, labels = (
        len(observed),
        int(failed.sum()),
        Observations.of_signs(observed.x, ~failed),
    )
    if on_error == "failure" and crashed:
        return fit_classifier(labels, state)
    if crashed < 2:
        return None, None
    fit = partial(fit_classifier, labels, state, _BLURS)
    fitted, state = fit(thresholds=bool(set_columns))
    if state.axis is not None and state.axis not in set_columns:
        # A few runs that failed by chance can too often be cut off by a threshold on some input.
        fitted, state = fit(thresholds=False)
    # The evidence of one unknown rate of failure everywhere, under a uniform prior.
    by_chance = math.lgamma(crashed + 1) + math.lgamma(n - crashed + 1) - math.lgamma(n + 2)
    return fitted if state.log_evidence > by_chance + _LEAST_EVIDENCE else None, state
