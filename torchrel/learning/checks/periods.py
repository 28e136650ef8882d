"""Tells the user if the surrogate has learnt that g does not repeat in a periodic input."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel._base import Note
from torchrel.inputs import TURN, Angle, Inputs
from torchrel.learning.cases import Knowledge
from torchrel.models.selection.choice import AutoKriging

# Two predictions differ if they lie this many standard deviations apart. A very accurate surrogate
# would then show trivial differences, so they must also differ by this share of a typical value.
_DEVIATIONS, _SHARE = 4.0, 0.02
# g does not repeat if the predictions a period apart differ at this share of the runs. Fewer could
# be local errors of the surrogate.
_LEAST_RUNS = 0.2
# The period can be tested only if an angle's likely values span this share of the circle, so that
# the surrogate has learnt g at both ends.
_WHOLE = 0.99


def period_notes(known: Knowledge) -> Iterator[Note]:
    """Yield a warning for each periodic input in which a margin is predicted not to repeat."""
    fits = known.fits
    # No other surrogate relies on the period, or is accurate enough at its ends to test it.
    if not isinstance(known.parts.surrogate, AutoKriging):
        return
    for angle in fits.domain.circles.round:
        ends = _period_apart(fits.domain.inputs, angle, known.data.x)
        if not ends.numel():
            continue
        for subsystem, margin in zip(fits.subsystems, fits.margins, strict=True):
            (first, a), (second, b) = map(margin.posterior.marginals, ends)
            least = (_DEVIATIONS * a.hypot(b)).maximum(_SHARE * first.abs().mean())
            if ((first - second).abs() > least).sum() > _LEAST_RUNS * len(first):
                yield Note(
                    f"{subsystem.name} does not repeat every {angle.period:.4g} in "
                    f"{angle.name!r}, although that is declared periodic. The surrogate took it "
                    "for a plain input, which Pf allows for. Check the period, and the unit in "
                    "which g takes that input."
                )
                break


def _period_apart(inputs: Inputs, angle: Angle, x: Tensor) -> Tensor:
    """Pairs of points, 2 × n × k, that differ by one period, and have the other values of `x`.

    Those that the inputs cannot produce are left out, and all if the angle spans less than a turn.
    """
    low, high = angle.bulk
    starts = torch.linspace(low, max(low, high - TURN), len(x), dtype=x.dtype, device=x.device)
    phases, pairs = torch.stack([starts, (starts + TURN).clamp(max=high)]), x.repeat(2, 1, 1)
    pairs[..., inputs.names.index(angle.name)] = angle.median + phases * angle.period / TURN
    u = inputs.to_normal(pairs)
    return u[:, u.isfinite().all(2).all(0) & (high - low >= _WHOLE * TURN)]
