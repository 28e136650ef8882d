"""What the runs that gave no value say: nothing, that g fails there, or that they form a region.

With on_error="failure", a solver often crashes because the structure collapses. Such a crash is the
bound g ≤ 0, and the margin's own surrogate learns it. Whether a crash is one is judged by
surrogates of the other runs alone, since one that has taken the bound will always agree with it.

The other crashes get a classifier. A solver often gives up shortly before or after the structure
fails, so the classifier may follow the predicted g.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrel._base import Kind, Observations
from torchrel.learning.fits import Fits
from torchrel.learning.setup import Setup
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.regions.classifier import ClassifierState, fit_classifier
from torchrel.moments.systems import System, governing

# A crash belongs to a region of its own if the structure is predicted to be safe there by this many
# deviations. The bar is high because the structure does fail there, so a wrong bound costs little.
_SEPARATE = 4.0
# If crashes are collapses, the surrogate of the values soon predicts failure at nearly all of them.
# If this many, and this share of them, lie where it predicts a positive g, the solver gives up
# before g reaches 0. As bounds they would force a jump on the surrogate, and make it overconfident.
_EARLY_CRASHES, _EARLY_SHARE = 6, 1 / 3
# Runs near the limit state should succeed as often as they crash. While this many crashes lie
# nearer to it than any value does, they may begin anywhere up to that value. A classifier then
# searches that gap, and the crashes become bounds again if it closes.
_UNMATCHED_CRASHES = 4
# A region is accepted if its log marginal likelihood exceeds that of crashes at random by this
# much. That is a Bayes factor of 7, which a chance cluster seldom reaches.
_LEAST_EVIDENCE = 2.0
# The classifier's noise levels. The boundary may be sharp, or blurred by runs that fail at random.
_BLURS = (1e-2, 0.3)
# The runs of a study lie about this far from the origin along the direction in which g falls.
_USUAL_REACH = 3.0


@dataclass(frozen=True)
class PredictedMargin:
    """The system's predicted margin, scaled so that it changes about as fast as a coordinate.

    Attributes:
        system: How the margins combine.
        posteriors: The margins' surrogates.
        sizes: A typical size of each margin, which gives them one unit.
        scale, centre: The system's margin in that unit, less `centre`, is multiplied by `scale`.
    """

    system: System
    posteriors: Sequence[Posterior]
    sizes: Sequence[float]
    scale: float = 1.0
    centre: float = 0.0

    @staticmethod
    def of(fits: Fits, u: Tensor) -> "PredictedMargin":
        """That of `fits`, centred on the run `u` nearest to the origin and scaled to all runs."""
        posteriors = [margin.fitted.posterior for margin in fits.margins]
        sizes = [float(each.marginals(u)[0].abs().median()) or 1.0 for each in posteriors]
        values = (plain := PredictedMargin(fits.system, posteriors, sizes)).level(u)
        centre = float(values[u.norm(dim=1).argmin()])
        reach = float((values - centre).abs().quantile(0.75))
        return replace(plain, scale=_USUAL_REACH / (reach or 1.0), centre=centre)

    def level(self, u: Tensor) -> Tensor:
        """The unscaled margin at the points `u` (N × k), which is 0 on the limit state."""
        pairs = zip(self.posteriors, self.sizes, strict=True)
        return governing(self.system, [each.marginals(u)[0] / size for each, size in pairs])

    def __call__(self, u: Tensor) -> Tensor:
        """The scaled margin at the points `u` (… × k), as … × 1."""
        return self.scale * (self.level(u.flatten(0, -2)) - self.centre).view(*u.shape[:-1], 1)


def collapse_bounds(fits: Fits, crashed: Observations, valued: Tensor) -> Observations | None:
    """Find the crashes that continue the failure region of g.

    Args:
        fits: The surrogates, fitted without any crash.
        crashed: The runs that gave no value.
        valued: The points of the other runs.

    Returns:
        Those runs. At each that continues the failure region, the margins that are likeliest to
        have failed are at most 0. All other entries are missing, and hold their predictions.
        None if the crashes begin while g is still positive, so that none is to be a bound.
    """
    subsystems, margins, circles = fits.subsystems, fits.margins, fits.domain.circles
    u, y, scores = crashed.x, torch.zeros_like(crashed.y), []
    kinds = torch.full_like(y, Kind.MISSING, dtype=torch.int8)
    for subsystem, margin in zip(subsystems, margins, strict=True):
        mean, std = margin.posterior.marginals(u)
        scores.append(mean / (std.square() + margin.fitted.noise).sqrt())
        y[:, subsystem.columns] = margin.fitted.band(u, u.new_zeros(1, 1))[0].nan_to_num(0, 0, 0)
    cut_sets = sorted(map(sorted, fits.system.cut_sets))
    # At each crash: by how many deviations the system is safe, and its weakest cut set.
    score, likeliest = torch.stack([torch.stack(scores)[cut].amax(0) for cut in cut_sets]).min(0)
    # A crash that is neither clearly a collapse nor clearly separate is like the nearest that is.
    clear, separate = (score <= 0) | (score > _SEPARATE), score > _SEPARATE
    if separate.any():
        separate = separate[clear][circles.distances(u, u[clear]).argmin(1)]
    if (score[~separate] > 0).sum() >= max(_EARLY_CRASHES, _EARLY_SHARE * int((~separate).sum())):
        return None
    predicted, rows = PredictedMargin.of(fits, valued), (~separate).nonzero()[:, 0]
    unmatched = predicted.level(u)[rows].abs() < predicted.level(valued).abs().min()
    if unmatched.sum() >= _UNMATCHED_CRASHES:
        return replace(crashed, y=y, kinds=kinds)  # None is a bound yet, so all stay missing.
    for row in rows.tolist():
        for k in cut_sets[likeliest[row]]:
            columns, fitted = subsystems[k].columns, margins[k].fitted
            if isinstance(fitted, ArraySurrogate) and subsystems[k].sign > 0:
                columns = columns[fitted.extreme.columns_at(u[row : row + 1])]
            y[row, columns], kinds[row, columns] = 0.0, Kind.AT_MOST
    return replace(crashed, y=y, kinds=kinds)


def crash_region(
    setup: Setup, fits: Fits, labels: Observations, state: ClassifierState | None
) -> tuple[FittedSurrogate | None, ClassifierState | None]:
    """Fit a classifier to where the runs gave no value.

    Args:
        setup: The study's settings. With on_error="failure", even one such run makes a region.
        fits: The margins' surrogates, whose predictions the region's boundary may follow.
        labels: Positive for a run with a value, and missing for a crash that is learnt as a bound.
        state: The classifier's state from the last step.

    Returns:
        A classifier that is negative in the region, or None if there is no region; and its state.
    """
    n, crashed = len(labels), int(labels.are(Kind.AT_MOST).sum())
    is_failure, set_columns = setup.options.on_error == "failure", setup.question.set_columns
    if crashed < (1 if is_failure else 2):
        return None, None
    guide = PredictedMargin.of(fits, labels.x)
    fit = partial(fit_classifier, labels, state, spaces=setup.spaces, guide=guide)
    if is_failure:
        fitted, found = fit()
        collapses = labels.x[labels.are(Kind.MISSING)]
        if found.boundary.axis is None or not len(collapses):
            return fitted, found
        # A region that holds most collapses is the rim of g's own failure region. It follows the
        # shape of that, even if the crashes so far fit a threshold on one input.
        is_rim = fitted.posterior.marginals(collapses)[0].median() < 0
        return fit(thresholds=False) if is_rim else (fitted, found)
    # A solver often fails beyond some value of a parameter, so the boundary may be a threshold.
    fitted, state = fit(_BLURS, thresholds=bool(set_columns))
    if state.boundary.axis not in (None, *set_columns):
        # A threshold on a random input is not accepted, because some input too often separates a
        # few random failures by chance.
        fitted, state = fit(_BLURS, thresholds=False)
    # The log marginal likelihood of one unknown rate of failure everywhere, under a uniform prior.
    by_chance = math.lgamma(crashed + 1) + math.lgamma(n - crashed + 1) - math.lgamma(n + 2)
    return fitted if state.log_evidence > by_chance + _LEAST_EVIDENCE else None, state
