"""Tells whether the runs that gave no value lie at scattered points, or form a region."""

import math
from collections.abc import Sequence
from functools import partial

from torchrel._base import Kind, Observations
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.regions.classifier import ClassifierState, fit_classifier

# A region is accepted if its log evidence exceeds that of failures at random by this much.
_LEAST_EVIDENCE = 2.0
# The classifier's noise levels. The boundary may be sharp, or blurred by runs that fail at random.
_BLURS = (1e-2, 0.3)


def crash_region(
    observed: Observations, on_error: str, state: ClassifierState | None, set_columns: Sequence[int]
) -> tuple[FittedSurrogate | None, ClassifierState | None]:
    """Fit a classifier to where the runs gave no value.

    Args:
        observed: What the runs say.
        on_error: The study's option. With "failure", even one such run makes a region.
        state: The classifier's state from the last step.
        set_columns: The columns that parameters set. A solver often fails beyond some value of a
            parameter, so the boundary may be a threshold on one of these.

    Returns:
        A classifier that is negative in the region, or None if there is no region; and its state.
    """
    failed = observed.are(Kind.MISSING)
    n, crashed = len(observed), int(failed.sum())
    labels = Observations.of_signs(observed.x, ~failed)
    if on_error == "failure" and crashed:
        return fit_classifier(labels, state)
    if crashed < 2:
        return None, None
    fit = partial(fit_classifier, labels, state, _BLURS)
    fitted, state = fit(thresholds=bool(set_columns))
    if state.axis is not None and state.axis not in set_columns:
        # A threshold on a random input is not accepted, because some input too often separates a
        # few random failures by chance.
        fitted, state = fit(thresholds=False)
    # The log evidence for one unknown rate of failure everywhere, under a uniform prior.
    by_chance = math.lgamma(crashed + 1) + math.lgamma(n - crashed + 1) - math.lgamma(n + 2)
    return fitted if state.log_evidence > by_chance + _LEAST_EVIDENCE else None, state
