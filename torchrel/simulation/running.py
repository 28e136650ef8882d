"""The course of a simulation: a search for the failures, and then fresh samples of them."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from torchrel._base import Note, Status, block_size, warn
from torchrel.evaluation.driver.progress import Progress
from torchrel.inputs import Bounds, Inputs, failure_notes, input_warnings
from torchrel.moments.estimate import is_within
from torchrel.pools import PLAIN_SHARE, Domain, Draws, MixtureState, Strata
from torchrel.questions.probability import check_inputs
from torchrel.results import Simulation
from torchrel.results.advice import outside_bounds
from torchrel.results.building import issued
from torchrel.results.display import estimate_line
from torchrel.simulation.margin import REACH, SystemMargin
from torchrel.simulation.sampler import Batch, Sampler
from torchrel.simulation.search import FailureSearch
from torchrel.simulation.tally import Tally
from torchrel.study.options import OF_ANALYZE, Keywords, Options

_OPTIONS = "rtol max_calls system vectorized on_error seed device progress bounds"
OF_SIMULATE = {name: OF_ANALYZE[name] for name in _OPTIONS.split()}
OF_SIMULATE["max_calls"] = OF_SIMULATE["max_calls"].replace(default=10_000_000)

# A batch of the search has a base size, and more points for each input, which the mixture needs to
# estimate its means.
_BASE_SIZE, _SIZE_PER_INPUT = 2000, 50
# With a small budget, the batches shrink until `_SEARCH_BATCHES` fit, but not below `_LEAST_SIZE`.
_SEARCH_BATCHES, _LEAST_SIZE = 24, 250
# The search may spend this share of the budget.
_SEARCH_SHARE = 0.7
# If this share of the first batch fails, plain sampling does as well as any mixture.
_COMMON = 0.15
# A sample has at least this many usual batches' points. A smaller one could look accurate merely
# because it has missed the rare points with large weights.
_LEAST_SAMPLE = 4
# A sample grows up to this many-fold. If it would need more, the mixture is refitted to it.
_MOST_GROWTH = 4
# A sample is made this many times as large as seems needed, so that it seldom grows again.
_SPARE = 1.1
# The probability outside the bounds gets a note if it exceeds rtol × Pf divided by this.
_NOTED_PARTS = 5
# If the search finds no failure, plain sampling looks for a small region with this many points.
_LAST_RESORT = 2**20
# On a CPU, a batch has at most this many coordinates.
_BATCH_NUMBERS = 2**19


def run_simulation(g: Callable[..., Any], inputs: Inputs, given: Keywords) -> Simulation:
    """Check the arguments of `simulate`, and sample g until Pf is known or the budget is spent."""
    check_inputs(inputs)
    options = Options.read({"max_calls": OF_SIMULATE["max_calls"].default, **given}, OF_SIMULATE)
    options.resolve(inputs, None)
    bounds = Bounds(inputs, options.bounds) if options.bounds else None
    margin = SystemMargin(g, inputs, bounds, options)
    for text in input_warnings(inputs):
        warn(text)
    draws = Draws(options.seed, inputs.dim, options.device, Strata.of(inputs))
    with contextlib.closing(Progress(options.progress, options.max_calls)) as progress:
        simulator = Simulator(margin, Domain(inputs, draws, bounds), options, progress)
        tally, status = simulator.run()
    # The answer issues warnings, which must not break into the line of progress.
    return simulator.answer(tally, status)


class Simulator:
    """Draws samples of growing size, each from a mixture that is fitted to the points before it.

    The estimate rests on the last sample alone. Its density was fixed before it was drawn, so its
    weights are exact however poor that density is.
    """

    def __init__(
        self, margin: SystemMargin, domain: Domain, options: Options, progress: Progress
    ) -> None:
        self._margin, self._domain, self._options = margin, domain, options
        self._progress, self._summary = progress, "searching"
        usual = _BASE_SIZE + _SIZE_PER_INPUT * domain.inputs.dim
        usual = min(usual, max(options.max_calls // _SEARCH_BATCHES, _LEAST_SIZE))
        self._sampler = Sampler(margin, domain, usual, self._show)
        self._search = FailureSearch(self._sampler, int(_SEARCH_SHARE * options.max_calls))

    def run(self) -> tuple[Tally, Status]:
        """Search and sample. Return the last sample's sums, and how the simulation ended."""
        usual, tally = self._sampler.usual, Tally(self._domain, 1.0)
        tally.add(first := self._sampler.draw(None, min(usual, self._left)))
        state, size = None, _LEAST_SAMPLE * usual
        if tally.pf < _COMMON and self._left >= usual and (state := self._search.run(first)):
            tally = Tally(self._domain, PLAIN_SHARE)
        self._extend(tally, state, size)
        while (status := self._status(tally, state)) == Status.RUNNING:
            needed, found = _SPARE * self._needed(tally), Batch.joined(tally.found)
            if not len(found.u):
                self._extend(tally, state, min(2 * tally.size, _LAST_RESORT))
                continue
            is_near = needed <= _MOST_GROWTH * size or (state is None and tally.pf >= _COMMON)
            # A new sample pays only if the budget lets it outgrow the present one.
            if is_near or self._left < 2 * tally.size:
                self._extend(tally, state, max(needed, _SPARE * tally.size))
                continue
            state, size = self._search.mixture(found), 2 * size
            self._extend(tally := Tally(self._domain, PLAIN_SHARE), state, size)
        return tally, status

    def answer(self, tally: Tally, status: Status) -> Simulation:
        """Build the answer from what `run` returned, and warn of the notes that need action."""
        margin, inputs, found = self._margin, self._domain.inputs, Batch.joined(tally.found)
        notes = [*self._notes(tally, status)]
        notes += failure_notes(inputs, found.u, found.weights * (found.margins <= 0))
        notes += [Note(text, warns=False) for text in input_warnings(inputs)]
        return Simulation(
            **vars(tally.estimate(self._search.is_complete)),
            status=str(status),
            n_calls=margin.n_calls,
            n_failed=margin.n_failed,
            notes=issued(notes, status),
            seed=self._options.seed,
        )

    @property
    def _left(self) -> int:
        return int(self._options.max_calls) - self._margin.n_calls

    def _extend(self, tally: Tally, state: MixtureState | None, size: float) -> None:
        """Add equal batches to `tally` until it has `size` points, or the budget is spent."""
        if (count := math.ceil(min(size - tally.size, self._left))) <= 0:
            return
        like = self._domain.draws.tensor([]).to(self._options.device)
        most = max(block_size(_BATCH_NUMBERS, like) // self._domain.inputs.dim, self._sampler.usual)
        # In a much smaller batch, some components of the mixture would get no point.
        each = max(math.ceil(count / math.ceil(count / most)), self._sampler.usual)
        while tally.size < size and self._left:
            tally.add(self._sampler.draw(state, min(each, self._left), stratified=True))
            estimate = tally.estimate(self._search.is_complete)
            self._summary = estimate_line(estimate, Status.RUNNING, self._options.rtol, None)
        self._show()

    def _is_undecided(self, tally: Tally) -> bool:
        """Whether the points where the sign of g is unknown take up most of the tolerance."""
        return tally.unknown > self._options.rtol * tally.pf / 2

    def _needed(self, tally: Tally) -> float:
        """The sample size that meets rtol, beside the part that unknown signs take up."""
        taken = 0.0 if self._is_undecided(tally) or not tally.pf else tally.unknown / tally.pf
        return tally.needed(self._options.rtol - taken)

    def _status(self, tally: Tally, state: MixtureState | None) -> Status:
        if is_within(tally.estimate(self._search.is_complete), self._options.rtol):
            return Status.CONVERGED
        if self._is_undecided(tally) and tally.size >= self._needed(tally):
            return Status.UNDECIDED
        if not any(len(each.u) for each in tally.found) and tally.size >= _LAST_RESORT:
            return Status.POOL_TOO_SMALL if state else Status.NO_FAILURE_FOUND
        return Status.RUNNING if self._left else Status.MAX_CALLS

    def _show(self) -> None:
        self._progress.show(self._margin.n_calls, self._margin.n_failed, 0, self._summary)

    def _notes(self, tally: Tally, status: Status) -> Iterator[Note]:
        """The notes on how the simulation ended, and on the points at which g gave no sign."""
        margin, bounds, options = self._margin, self._domain.bounds, self._options
        is_undecided = self._is_undecided(tally)
        if status == Status.MAX_CALLS:
            text = f"The budget of {options.max_calls:,} calls ran out before Pf was known to rtol."
            if not tally.is_reliable(self._search.is_complete):
                text += " The interval's upper end allows for failures that were not yet found."
            yield Note(f"{text} Raise max_calls or rtol.")
        elif status in (Status.NO_FAILURE_FOUND, Status.POOL_TOO_SMALL):
            what = "no failure" if status == Status.NO_FAILURE_FOUND else "only stray failures"
            yield Note(
                f"A search up to {REACH:g} deviations out found {what}, and {tally.size:,} further "
                "points none. The upper end of the interval holds for a failure region of any "
                "shape. Check that failure is g ≤ 0, and the units."
            )
        if error := margin.first_error:
            text = f"{margin.n_failed:,} of the points gave no value, the first because of: "
            text += f"{error.outcome.error}. "
            if options.on_error == "failure":
                yield Note(f"{text}They count as failures.", warns=False)
            else:
                cure = " Mend g, or pass on_error='failure' if they mean collapse." * is_undecided
                text += f"Pf counts them as safe, and its interval as either.{cure}"
                yield Note(text, warns=is_undecided)
        if bounds and bounds.probability > options.rtol * tally.pf / _NOTED_PARTS:
            yield Note(outside_bounds(bounds.probability))
        if status == Status.UNDECIDED:
            yield Note(
                f"g has no known sign with a probability of {tally.unknown:.2g}, which is too much "
                "beside Pf. That is where it gave no value or a bound that leaves the sign open, "
                f"outside any bounds, and over {REACH:g} deviations out."
            )
