"""The task of `verify`: estimate a result's Pf again, by importance sampling with runs of g itself.

The surrogate only decides where to sample. Each point's weight is exact however wrong the surrogate
is, so the estimate is unbiased, and a poor surrogate merely widens the interval.
"""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Note, Status, check_count
from torchrel.inputs import Bounds, joint_of
from torchrel.learning.question import Plan
from torchrel.learning.sources import Sources
from torchrel.learning.step import Step
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.pools import Domain, Draws, Strata, thinned
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.records.sameness import SAME_POINT, nearest
from torchrel.results import Design, Result, Verification, margin_result, record_of
from torchrel.results.advice import outside_bounds
from torchrel.results.building import run_fields
from torchrel.results.display import interval_text

# Fewer runs give an interval that is too wide to tell anything, and too rough to be called 95 %.
_LEAST_CALLS = 30
# Rank the pool's points from the most to the least likely to fail, and call a point's depth the
# weight of those before it, divided by Pf. Beyond a depth of 1, which is the predicted limit state,
# a point's chance of being drawn falls with this power of its depth. About half of the runs then
# lie on each side of that limit state.
_DECAY = 2.0
# The fraction `_SEARCHING` of the runs looks for missed modes in all directions, at `_DISTANCES`
# beyond the result's β. The fraction `_AS_THE_POOL` is drawn evenly from the pool, so that every
# point has a chance.
_SEARCHING, _DISTANCES, _AS_THE_POOL = 0.4, (-0.5, 0.0, 0.5, 1.0), 0.05
# An unsafe run deeper than `_SURPRISING` is one that the surrogate did not expect. Such runs
# contradict the result once they add the fraction `_MATTERING` to Pf, however wide they make the
# interval.
_SURPRISING, _MATTERING = 3.0, 0.1
# If g scatters, a failure is unexpected among the safest points, which hold this fraction of Pf.
_BY_SCATTER = 1e-3
# With fewer unsafe runs than this, the sample variance is unreliable.
_FEW_FAILURES = 8
# An interval whose ends differ by more than this factor would agree with nearly anything.
_VACUOUS = 30.0


class Verifying(Plan[Verification]):
    """Runs g at an importance sample that is drawn once from the pool of `result`."""

    def __init__(self, result: Any, calls: int, seed: int | None) -> None:
        if isinstance(result, Design) and (result := margin_result(result, None)) is None:
            raise ValueError("This design has too few runs to verify, or was pickled.")
        if not isinstance(result, Result):
            raise TypeError(
                f"verify takes a Result or a Design. Got: {type(result).__name__}. For a "
                "point of a curve, run analyze there first."
            )
        if record_of(result).sources.given:
            raise ValueError(
                "verify cannot check a Pf that is given evidence, since that is a ratio. Verify "
                "the margins alone, by analyze on a g that returns nothing else."
            )
        if (final := record_of(result).final) is None or not final.pool.predicts_failure:
            raise ValueError("This result predicts no failure, so there is no Pf to verify.")
        if final.scattered and len(joint_of(result.inputs).discrete) == result.inputs.dim:
            raise ValueError(
                "All inputs are discrete and g scatters, but a verification runs each point only "
                "once. Run g many times at inputs.sample(n), and count the failures."
            )
        check_count("calls", calls, _LEAST_CALLS)
        self.inputs, self.result, self.final = result.inputs, result, final
        self.calls, self.seed = int(calls), result.seed if seed is None else seed
        self._sample: CheckSample | None = None

    def describe(self) -> dict[str, Any]:
        settings = {"calls": self.calls, "seed": int(self.seed), "pf": f"{self.result.pf:.8e}"}
        return {"question": {"kind": "verify", **settings}}

    def check_margins(self, margins: Margins, system: object) -> None:
        if self.final.runs.margins.positions_in(margins) is None:
            raise ValueError(
                f"g gives the margins {margins}, but those of the result are "
                f"{self.final.runs.margins}. Pass the same model. The values so far are kept."
            )

    def step(self, told: Evaluations, bounds: Bounds | None) -> Step:
        draws = Draws(int(self.seed), self.inputs.dim, told.u.device, Strata.of(self.inputs))
        self._sample = sample = self._sample or self._draw(Domain(self.inputs, draws, bounds))
        found, agrees, notes = self._judge(sample, told)

        def propose(n: int, pending: Tensor) -> Tensor:
            return sample.points[sample.rows_in(torch.cat([told.u, pending.cpu()])) < 0][:n]

        def answer(status: Status) -> Verification:
            fields = run_fields(sample.domain, Sources(told), status, list(map(Note, notes)))
            return Verification(**fields, **asdict(found), agrees=agrees, result=self.result)

        if missing := int((sample.rows_in(told.u) < 0).sum()):
            summary = f"verifying, {missing} to go"
            return Step(Status.RUNNING, summary, propose, answer, design_remaining=missing)
        verdict = {True: "agrees", False: "CONTRADICTS", None: "cannot tell"}[agrees]
        summary = f"Pf {found.pf:.2e} ({interval_text(found)}), {verdict}"
        return Step(Status.CONVERGED, summary, propose, answer)

    def _judge(
        self, sample: "CheckSample", told: Evaluations
    ) -> tuple[Estimate, bool | None, list[str]]:
        """The estimate from the runs so far, whether it agrees with the result, and the notes."""
        (known, unsafe), weights, notes = self._outcomes(sample, told), sample.weights, []
        outside = sample.domain.bounds.probability if sample.domain.bounds else 0.0
        # The interval allows for draws without a value, and for all that lies beyond the bounds,
        # being safe or unsafe.
        mean = partial(_mean, len(self.final.pool.u), float(weights.median()))
        seen, possible = mean(weights * unsafe), mean(weights * (unsafe | ~known))
        low, high = seen.interval[0], min(possible.interval[1] + outside, 1.0)
        least, most = self.result.interval
        if (scattered := self.final.scattered) and not self.final.fits.counted_scatter:
            least, most = scattered.estimate.interval
            notes.append(
                "These runs include g's scatter, which the result leaves out. So they are compared "
                f"with its Pf with the scatter, {interval_text(scattered.estimate)}."
            )
        missed = float((weights * (unsafe & sample.unexpected)).mean())
        agrees = True if high <= _VACUOUS * low else None
        if low > most or high < least or missed > _MATTERING * most:
            agrees = False
            notes.append(
                f"The runs contradict the result's Pf of {self.result.pf:.3e}: its surrogate is "
                "wrong, or g has changed. Pass this verification as data= to analyze, to learn "
                "from them."
            )
        if not known.all():
            what = "no value" + ", or a bound that leaves the sign open" * bool(told.bounded.any())
            text = f"of the runs gave {what}. Pf counts them as safe, and its interval as either."
            notes.append(f"{int((~known).sum())} {text}")
        if outside > _MATTERING * seen.pf:
            notes.append(outside_bounds(outside))
        if (count := int(unsafe.sum())) < _FEW_FAILURES:
            notes.append(f"{count} of the runs gave g ≤ 0, so the interval is rough.")
        return Estimate(seen.pf, (low, high)), agrees, notes

    def _outcomes(self, sample: "CheckSample", told: Evaluations) -> tuple[Tensor, Tensor]:
        """For each draw, whether its outcome is known, and whether that is unsafe."""
        rows = sample.rows_in(told.u)[sample.which]
        was_run = rows >= 0
        if not len(told):
            return was_run, was_run
        known, unsafe = self.final.decided(told), self.final.unsafe(told)
        if self.final.on_error == "failure":
            known, unsafe = known | ~told.succeeded, unsafe | ~told.succeeded
        return was_run & known[rows], was_run & unsafe[rows]

    def _draw(self, domain: Domain) -> "CheckSample":
        u, weights, near, unexpected = self._ranked()
        near, generator = normalize(near, 1, 0, 1e-300), domain.draws.generator("verification")
        beta = max(self.result.beta, 1.0)
        in_mode = torch.stack([_in_random_half_space(u, beta + step) for step in _DISTANCES])
        far = normalize(weights * in_mode.sqrt(), 1, 1, 1e-300).mean(0)
        chance = (1 - _SEARCHING - _AS_THE_POOL) * near + _SEARCHING * far
        chance = normalize(chance + _AS_THE_POOL / len(u), 1, 0)
        # This is systematic sampling along the ranking. The interval assumes independent draws, so
        # it errs on the wide side.
        taken = thinned(chance, self.calls, generator.random())
        points, which = domain.project(u[taken]).unique(dim=0, return_inverse=True)
        return CheckSample(domain, points, which, weights[taken] / chance[taken], unexpected[taken])

    def _ranked(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The pool's points and weights, from the most to the least likely to fail.

        With them come each point's relative chance of being drawn for the known failure modes, and
        whether a failure there would be unexpected.
        """
        if (scattered := self.final.scattered) is None:
            pool = self.final.pool
            order = pool.log_plausibility.argsort(descending=True, stable=True)
            weights = pool.weights[order]
            depth = weights.cumsum(0) / max(pool.pf, float(weights[0]))
            near = weights * depth.clamp(min=1) ** -_DECAY
            return pool.u[order], weights, near, depth > _SURPRISING
        # With scatter, each run has a probability of failing. Drawing in proportion to its square
        # root gives the least variance.
        pool, domain = scattered.pool, scattered.domain
        u = domain.of_inputs(pool.u)
        chance, order = pool.probability_at(domain.undrawn(u)).sort(descending=True, stable=True)
        weights = pool.weights[order]
        held = (weights * pool.probability[order]).cumsum(0)
        return u[order], weights, weights * chance.sqrt(), held > (1 - _BY_SCATTER) * held[-1]


@dataclass(frozen=True)
class CheckSample:
    """The importance sample. Pf is the mean over its draws of the weight, times 1 if g ≤ 0.

    Attributes:
        domain: Where g can be run.
        points: The distinct points, each of which is run once.
        which: For each draw, its row in `points`.
        weights: Each draw's importance weight.
        unexpected: For each draw, whether the surrogate is sure that it is safe.
    """

    domain: Domain
    points: Tensor
    which: Tensor
    weights: Tensor
    unexpected: Tensor

    def rows_in(self, u: Tensor) -> Tensor:
        """Return the row of `u` that each of the `points` is, or −1 if it is not among them."""
        if not len(u):
            return self.which.new_full((len(self.points),), -1)
        distances, rows = nearest(self.domain.as_told(self.points), u)
        return rows.masked_fill(distances > SAME_POINT, -1)


def _mean(pool_size: int, typical: float, terms: Tensor) -> Estimate:
    """Return the mean of `terms` with its interval.

    The draws come from a pool of `pool_size` points, whose sampling error adds to theirs. If all
    terms are 0, the rule of three gives an upper bound from a `typical` weight.
    """
    count = len(terms)
    if not terms.any():
        return Estimate(0.0, (0.0, min(-math.log(0.05) * typical / count, 1.0)))
    variance = float(terms.var()) * (1 / count + 1 / pool_size)
    return interval_estimate(min(float(terms.mean()), 1.0), variance)


def _in_random_half_space(u: Tensor, distance: float) -> Tensor:
    """The chance that each point lies beyond a plane at that `distance`, in a random direction."""
    sine = (1 - (distance / u.norm(dim=1)).square()).clamp(min=0)
    return u.new_tensor(special.betainc(max(u.shape[1] - 1, 1e-3) / 2, 0.5, sine.numpy())) / 2
