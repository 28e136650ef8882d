"""What the option `given` has changed: how likely the evidence was, and how the inputs moved."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from torchrel._base import Note, Status
from torchrel.explain.tables import Tabulated, TextTable
from torchrel.inputs import Circles, DiscreteLaw, Inputs, PredictiveLaw, joint_of, moments
from torchrel.learning.cases import Case
from torchrel.moments.conditional import ConditionalPool
from torchrel.pools import thinned
from torchrel.records.points import Array

# Evidence gets a note if it is less plausible than the first number, and a warning if less than the
# second. For one measurement, those are about 2.6 and 3.9 deviations from what the model expects.
_UNUSUAL, _ALL_BUT_RULED_OUT = 1e-2, 1e-4
# The updated inputs are kept as a sample of `_SAMPLE` points, or of `_SAMPLE_VALUES` numbers if
# that is less. Its means are then accurate to 1 or 2 % of a standard deviation.
_SAMPLE, _SAMPLE_VALUES = 20_000, 2_000_000
# A printed table lists this many inputs, those that have moved most.
_SHOWN_INPUTS = 10


@dataclass(frozen=True, eq=False)
class UpdatedInput:
    """One input's `mean` and `std` given the evidence, and those before it.

    They are NaN for an input whose states are words. For an angle that goes round its circle, they
    are taken about the circular mean. `values` is a sample given the evidence.
    """

    mean: float
    std: float
    prior_mean: float
    prior_std: float
    values: Array = field(repr=False)

    def quantile(self, p: Any) -> Any:
        """Return the value that is not exceeded with the probability `p`, given the evidence."""
        return np.quantile(self.values, p, method="inverted_cdf")


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Tabulated):
    """How likely the evidence was, and how it has changed the inputs' distributions.

    Attributes:
        likelihood: The probability of all the evidence under the model. With measurements it is a
            density, per unit of each. Of two models, the evidence favours that with the larger one.
        interval: Its 95 % interval. No runs are spent on narrowing that.
        plausibility: About how often the model would give evidence that is at least this unusual.
        inputs: How each random input has moved, by name, with those that moved most first. A random
            field has an entry for each of its terms.
    """

    likelihood: float
    interval: tuple[float, float]
    plausibility: float
    inputs: Mapping[str, UpdatedInput]

    def _tables(self) -> list[TextTable]:
        facts = [
            ("Likelihood", "{:.3g} ({:.3g} to {:.3g})".format(self.likelihood, *self.interval)),
            ("Plausibility", f"{self.plausibility:.2g}, the chance of evidence as unusual as this"),
        ]
        rows = [
            (name, *(f"{v:.4g}" for v in (each.prior_mean, each.mean, each.prior_std, each.std)))
            for name, each in self.inputs.items()
            if not math.isnan(each.mean)
        ]
        title = "Input" if len(rows) <= _SHOWN_INPUTS else f"Most moved of {len(rows):,}"
        header = title, "Mean before", "Mean after", "Std before", "Std after"
        return [TextTable(facts), TextTable(rows[:_SHOWN_INPUTS], header)]


def evidence_of(case: Case) -> Evidence:
    """Summarise the evidence on the final pool of a `case` that has some."""
    pool, domain = case.pool, case.fits.domain
    assert isinstance(pool, ConditionalPool)
    inputs, count = domain.inputs, min(_SAMPLE, _SAMPLE_VALUES // domain.inputs.dim)
    u = domain.of_inputs(pool.u[thinned(pool.updated, count)])
    after, before = inputs.to_physical(u).numpy(), inputs.sample(count).numpy()
    # The change is measured in normal scores, in which all inputs are comparable.
    z = joint_of(inputs).dependence.scores(u)
    order = z.mean(0).hypot(z.std(0) - 1).argsort(descending=True).tolist()
    moved = {}
    for name in (inputs.random_names[k] for k in order):
        column = inputs.names.index(name)
        moved[name] = _updated(inputs, name, after[:, column].copy(), before[:, column])
    found = pool.likelihood
    return Evidence(found.pf, found.interval, pool.plausibility, moved)


def _updated(inputs: Inputs, name: str, after: Array, before: Array) -> UpdatedInput:
    law = joint_of(inputs).laws.get(name)
    if isinstance(law, DiscreteLaw) and law.has_words:
        return UpdatedInput(math.nan, math.nan, math.nan, math.nan, after)
    # A conditional input has no moments in closed form, and one from a few tests has none at all.
    if law is None or isinstance(law, PredictiveLaw):
        prior = float(before.mean()), float(before.std())
    else:
        prior = moments(inputs, name) if name in inputs.variables else law.moments()
    unwrapped = after
    for angle in (angle for angle in Circles(inputs).round if angle.name == name):
        # Otherwise headings on both sides of north would have their mean in the south.
        half = angle.period / 2
        centre = stats.circmean(after, angle.median + half, angle.median - half)
        unwrapped = centre + (after - centre + half) % angle.period - half
    return UpdatedInput(float(unwrapped.mean()), float(unwrapped.std()), *prior, after)


def evidence_notes(case: Case, status: Status) -> Iterator[Note]:
    """Say if the evidence of `case` is at odds with the model."""
    pool = case.pool
    if not isinstance(pool, ConditionalPool) or pool.plausibility >= _UNUSUAL:
        return
    cure = (
        "The model, its distributions or the observation is then most likely wrong. Check the "
        "units and signs of what was seen, and whether a model uncertainty is missing."
    )
    if pool.is_ruled_out:
        until = " So far, that may be the surrogate's fault." * (status != Status.UNDECIDED)
        yield Note(
            "The model rules out the evidence: no inputs within 8 standard deviations give what "
            f"was seen, so there is no updated Pf to rely on.{until} {cure}"
        )
        return
    chance = f"would give evidence this unusual with a probability of about {pool.plausibility:.1g}"
    if pool.plausibility < _ALL_BUT_RULED_OUT:
        yield Note(f"The model all but rules out the evidence: it {chance}. {cure}")
    else:
        yield Note(f"The model {chance}. The answer rests on the inputs' tails.", warns=False)
