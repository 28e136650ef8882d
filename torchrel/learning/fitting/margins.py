"""Fits a surrogate to each subsystem of margins, of the kind that its observations need."""

from collections.abc import Sequence
from dataclasses import replace

from torchrel._base import Kind, Observations
from torchrel.learning.fits import Fits
from torchrel.learning.plateaus import LARGEST_VALUE, censored, never_safe
from torchrel.learning.setup import Setup
from torchrel.learning.subsystems import Division
from torchrel.models.arrays.shared import SharedKriging
from torchrel.models.calibrated.margins import MarginState, fit_margin
from torchrel.models.gp.training import Regressor
from torchrel.models.gradients.search import GradientKriging


def fit_subsystems(
    setup: Setup,
    division: Division,
    observed: Observations,
    levels: tuple[float, float] | None,
    states: Sequence[MarginState],
    regressors: Sequence[tuple[Regressor, ...]] = (),
) -> Fits:
    """Fit each subsystem to its columns of the observations.

    Args:
        setup: The study's settings.
        division: The subsystems, and the system that they form.
        observed: The observations of all margins.
        levels: The range of margins in which the surrogates must be accurate, if not just 0.
        states: The subsystems' states from the last step, or none at the first.
        regressors: With a coarse model: for each subsystem, the margins of it that it may follow.

    Returns:
        The surrogates, with the plateaus that they took as bounds.
    """
    parts, (subsystems, system) = setup.parts, division
    failing = never_safe(observed, subsystems) if levels is None else []
    training, plateaus = censored(setup.training(observed, levels), parts.surrogate.takes_bounds)
    margins = []
    for k, subsystem in enumerate(subsystems):
        surrogate, is_array = parts.surrogate, len(subsystem.columns) > 1
        own = training.margins(subsystem.columns if is_array else int(subsystem.columns))
        if is_array:
            surrogate = SharedKriging(surrogate, subsystem.sign)
            # Zero counts as failed. A tiny negative value gives a margin of only zeros a scale.
            own.y.masked_fill_((own.y == 0) & own.observed.are(Kind.VALUE), -1 / LARGEST_VALUE)
        if own.observed.gradients is not None:
            surrogate = GradientKriging(surrogate, subsystem.sign)
        own = replace(own, coarse=regressors[k] if regressors else ())
        state = states[k] if states else None
        margin = fit_margin(surrogate, own, state, parts.stopping.calibrates)
        # A margin with a ceiling at exactly 0 always fails, but its surrogate would give that a
        # probability of one half. So it is compared with a positive level, which it stays below.
        if k in failing and (margin.fitted.form is not None or not margin.fitted.sign_only):
            margin = margin.at_level(-float(subsystem.values(training.y).min()) or 1.0)
        margins.append(margin)
    return Fits(setup.domain, system, subsystems, margins, plateaus)
