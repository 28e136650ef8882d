"""A sweep over several parameters: its worst and best Pf, and for two the whole surface.

Each step follows both extremes on the surrogates' means. Each has a rival: the place that would be
the extreme if g lay at the end of its 95 % band. Runs go to these four places until the extremes
are known within `rtol`, and each rival is either as well known or clearly beaten. With two
parameters, runs also go to nodes all over the ranges. The likeliest and the rarest of all those
places then get the stopping rule's checks.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
import torch
from msgspec import structs

from torchrel._base import UNFINISHED, State, Status
from torchrel.inputs import Position, parameter_text
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.learning.question import TooFewRuns
from torchrel.learning.step import Findings
from torchrel.moments.estimate import Estimate, failure_probability, reliability_index
from torchrel.questions import curves
from torchrel.questions.designs.descent import distance
from torchrel.questions.designs.search import OPTIMISM
from torchrel.questions.sweeps.common import Sweeping
from torchrel.questions.sweeps.peaks import Peak, PeakSearch
from torchrel.results import Surface
from torchrel.results.advice import sign_notes
from torchrel.results.building import Fields, case_fields, empty_fields, with_record
from torchrel.results.scatter import scatter_notes

# The corners of more parameters are too many to screen, and the search would not be global.
_MOST_PARAMETERS = 8
# A surface of two parameters starts with a grid of `_FIRST_GRID` nodes a side. Before the study
# ends, one of `_LAST_GRID` is looked at, and up to `_MOST_ADDED` of its nodes join in a step.
_FIRST_GRID, _LAST_GRID, _MOST_ADDED = 3, 7, 3
# The global search has `_STARTS` starting points. One of them is tried every `_START_EVERY` steps
# until the checks begin, and all are tried before the study ends.
_STARTS, _START_EVERY = 3, 4
# The checks move only if another place is more extreme by this much in β.
_MORE_EXTREME = 0.3
# A place within this distance in the unit cube shares the audits of a checked one.
_AUDITED = 0.1
# Where Pf falls under `min_pf`, the checks go at most `_ABOVE_FLOOR` in β before that. The second
# number limits the search for such a place.
_ABOVE_FLOOR, _MOST_HALVINGS = 1.5, 10

Cases = dict[Position, Case]
Peaks = tuple[Peak, ...]


class SurfaceState(State, frozen=True):
    """What a sweep over several parameters hands to the next step.

    Attributes:
        peaks: The worst place by the means, its rival, the best place, and its rival.
        nodes: The fixed places that runs are spent on.
        met: The nodes and peaks that needed no more runs when they were last looked at.
        checked: The nodes that get the stopping rule's checks.
        cases: The state of the case at each peak and node.
        turn: How many steps came before.
    """

    peaks: Peaks
    nodes: tuple[Position, ...]
    met: tuple[Position, ...] = ()
    checked: tuple[Position, ...] = ()
    cases: tuple[tuple[Position, CaseState], ...] = ()
    turn: int = 0


class SurfaceSweep(Sweeping[Surface]):
    """Asks for Pf over the ranges of several parameters. See `sweep` for the arguments."""

    state_type: ClassVar = SurfaceState

    def __init__(self, inputs: Any, ranges: Any, min_pf: float) -> None:
        if len(ranges) > _MOST_PARAMETERS:
            raise ValueError(
                f"A sweep takes up to {_MOST_PARAMETERS} parameters, not {len(ranges)}. Hold those "
                "whose worst end you know at that end."
            )
        super().__init__(inputs, ranges, min_pf)

    def findings(self, known: Knowledge, state: SurfaceState | None) -> Findings:
        """Follow the extremes, begin the checks when it is time, and look wider before the end."""
        state = state or SurfaceState((Peak(self.family.centre),) * 4, self._grid(_FIRST_GRID))
        table = SurfaceCases(self, known, dict(state.cases))
        nodes, checked = state.nodes, state.checked
        turn, rest = divmod(state.turn, _START_EVERY)
        tries = [turn % _STARTS] * (rest == 1 and not checked)
        peaks = self._searched(known, state.peaks, tries, state.met)
        # Once the checks have begun, a place whose goal was met is not looked at again until the
        # goals of all others are met too.
        cases = table.cases(peaks, nodes, checked, state.met if checked else ())
        if checked and curves.least_status(cases) != Status.RUNNING:
            peaks = self._searched(known, peaks, range(_STARTS))
            between = {at: table.draft(at) for at in self._grid(_LAST_GRID) if at not in nodes}
            nodes += tuple(at for at, _ in curves.most_urgent(between)[:_MOST_ADDED])
            cases = table.cases(peaks, nodes, checked)
            is_due = True
        else:
            is_due = not checked and all(case.is_nearly_met for case in cases.values())
        if is_due:
            checked = self._checked(table.down_to_floor(cases), checked)
            nodes = tuple(dict.fromkeys([*nodes, *checked]))
            cases = table.cases(peaks, nodes, checked)
        if curves.least_status(cases) != Status.RUNNING:
            cases = {at: case.refined(SHARED_SAMPLE) for at, case in cases.items()}
        places = [*(peak.position for peak in peaks), *nodes]
        met = tuple(at for at in places if at not in cases or cases[at].status != Status.RUNNING)
        states = {at: each for at, each in state.cases if at in places}
        states |= {at: case.state for at, case in cases.items()}
        state = SurfaceState(peaks, nodes, met, checked, tuple(states.items()), state.turn + 1)
        worst, best = (self._pf_text(peak, cases) for peak in peaks[::2])
        answer = partial(self._answer, table, state, cases)
        return curves.findings_of(cases, state, f"Pf {best} to {worst},", answer)

    def unanswered(self, runs: TooFewRuns, status: Status) -> Surface:
        return self._surface(empty_fields(runs, status) | self.extremes({}))

    def _pf_text(self, peak: Peak, cases: Cases) -> str:
        """The Pf at a `peak`, for the progress line. One that was skipped has its last value."""
        case = cases.get(peak.position)
        pf = case.expected.pf if case else failure_probability(peak.beta)
        return f"{pf:.2e}" if pf > self.floor else f"under {self.floor:g}"

    def _grid(self, side: int) -> tuple[Position, ...]:
        """The nodes of a surface over two parameters. One over more parameters has none."""
        if len(self.family.ranges) > 2:
            return ()
        return tuple(itertools.product(np.linspace(0, 1, side).tolist(), repeat=2))

    def _searches(self, known: Knowledge) -> list[PeakSearch]:
        """The searches for the worst place and for the best, by the surrogates' means."""
        at, highest = cache(partial(self.fits_at, known.fits)), reliability_index(self.floor) + 0.5
        return [PeakSearch(known, at, highest, sign, 0.0) for sign in (-1, 1)]

    def _searched(
        self, known: Knowledge, before: Peaks, tries: Sequence[int], met: Sequence[Position] = ()
    ) -> Peaks:
        """Follow the peaks from `before`, and try the global search's starts of those numbers.

        Without any starts, a peak and its rival stay where they are if their goals were `met`.
        """
        peaks: Peaks = ()
        for by_means, pair in zip(self._searches(known), (before[:2], before[2:]), strict=True):
            if not tries and all(each.position in met for each in pair):
                peaks += pair
                continue
            by_band = replace(by_means, band=OPTIMISM)
            peak, rival = by_means.follow(pair[0]), by_band.follow(pair[1])
            starts = by_band.starts(rival, self.family.corners(), _STARTS) if tries else []
            starts = [start for k, start in enumerate(starts) if k in tries]
            # A rival that is less extreme than its peak is stuck at a local extreme.
            starts += [peak.position] * (by_band.sign * (peak.beta - rival.beta) > 0)
            rival = by_band.challenged(rival, starts)
            peaks += by_means.challenged(peak, [rival.position] * bool(tries)), rival
        return peaks

    def _checked(self, cases: Cases, before: tuple[Position, ...]) -> tuple[Position, ...]:
        """Choose the likeliest and the rarest place for the checks, or keep those from `before`."""
        betas = {at: reliability_index(case.pool.pf) for at, case in cases.items()}
        # Where Pf is over one half, a missed failure mode would add little to it.
        eligible = [at for at in betas if 0 <= betas[at] < reliability_index(self.floor)]
        eligible = eligible or [min(betas, key=lambda at: abs(betas[at]))]
        chosen = []
        for extreme in (min(eligible, key=betas.__getitem__), max(eligible, key=betas.__getitem__)):
            alike = (at for at in before if abs(betas[at] - betas[extreme]) < _MORE_EXTREME)
            chosen.append(min(alike, key=partial(distance, extreme), default=extreme))
        return tuple(dict.fromkeys(chosen))

    def _answer(
        self, table: "SurfaceCases", state: SurfaceState, cases: Cases, status: Status
    ) -> Surface:
        peaks, checked = state.peaks, state.checked
        if status in UNFINISHED:  # The intervals must allow for an extreme anywhere else.
            peaks = self._searched(table.known, peaks, range(_STARTS))
        cases = table.cases(peaks, state.nodes, checked) | cases
        cases = {at: case.refined(SHARED_SAMPLE) for at, case in cases.items()}
        # A step's small samples place an extreme inside the ranges only to about 1 % of its Pf.
        by_pf = sorted(cases, key=lambda at: cases[at].estimate.pf)
        for search, at in zip(self._searches(table.known), (by_pf[-1], by_pf[0]), strict=True):
            end = search.polished(at, cases[at]) if self.floor < cases[at].estimate.pf < 1 else at
            if end != at:
                cases[end] = cases[at].moved(search.at(end))
        reader = SurfaceReader(table, status, cases)
        extremes = self.extremes({at: reader.estimate(at) for at in cases})
        rarest, values = cases[checked[-1] if checked else by_pf[0]], self.family.values
        ends = (at for at in (by_pf[-1], by_pf[0]) if cases[at].pool.pf > self.floor)
        places = {f"At {parameter_text(values(at))}, ": cases[at] for at in ends}
        own = [*sign_notes(rarest, status, cases[by_pf[0]].estimate.pf)]
        fields = case_fields(rarest, status, own + scatter_notes(places, status))
        return self._surface(with_record(fields, surface=reader) | extremes)

    def _surface(self, fields: Fields) -> Surface:
        ranges: Any = {name: each.given for name, each in self.family.ranges.items()}
        return Surface(**fields, ranges=ranges, min_pf=self.floor)


@dataclass
class SurfaceCases:
    """Makes and caches one step's cases, from the `states` that the last step left."""

    question: SurfaceSweep
    known: Knowledge
    states: dict[Position, CaseState]
    _drafts: Cases = field(default_factory=dict)

    def cases(
        self,
        peaks: Peaks,
        nodes: Sequence[Position],
        checked: Sequence[Position],
        skipped: Sequence[Position] = (),
    ) -> Cases:
        """Return the cases at those places on small pools, each with the goal of its role.

        The `skipped` places are left out, unless they are checked.
        """
        worst, worse, best, better = (peak.position for peak in peaks)
        floor, found = self.question.floor, {}
        if worse not in skipped:
            most = max(self.draft(worst).expected.pf, floor)
            found[worse] = self.draft(worse).aiming(below=most, error_factor=1.0)
        if better not in skipped and (least := self.draft(best).expected.pf) > floor:
            found[better] = self.draft(better).aiming(above=least, error_factor=1.0)
        for at in (at for at in (worst, best, *nodes) if at not in skipped):
            is_audited = any(distance(at, each) < _AUDITED for each in checked)
            found[at] = self.draft(at).aiming(error_factor=1.0) if is_audited else self.draft(at)
        return found | {at: curves.with_checks(self.draft(at)) for at in checked}

    def draft(self, position: Position) -> Case:
        """Return the case at `position`, on a small pool and without checks."""
        if position not in self._drafts:
            self._drafts[position] = self.new(position, self.states)
        return self._drafts[position]

    def new(self, position: Position, states: Mapping[Position, CaseState]) -> Case:
        """Make the case at `position` anew. Its pool starts from the nearest of the `states`."""
        known, question = self.known, self.question
        nearest = min(states, key=partial(distance, position), default=position)
        state = states.get(nearest, CaseState())
        if nearest != position:
            state = structs.replace(state, stopping=curves.inherited_stop(state))
        goal = curves.unchecked_goal(known, question.floor)
        return known.case(question.fits_at(known.fits, position), goal, state)

    def down_to_floor(self, cases: Cases) -> Cases:
        """Add a case just above the floor if Pf falls under it, so that the checks can go there."""
        floor = self.question.floor
        for _ in range(_MOST_HALVINGS):
            pf = {at: case.pool.pf for at, case in cases.items()}
            above, below = ([at for at in pf if (pf[at] > floor) == side] for side in (True, False))
            rarest = max((reliability_index(pf[at]) for at in above), default=np.inf)
            if not below or rarest > reliability_index(floor) - _ABOVE_FLOOR:
                break
            start = min(above, key=pf.__getitem__)
            middle = tuple(np.mean([start, min(below, key=partial(distance, start))], 0).tolist())
            cases = cases | {middle: self.draft(middle)}
        return cases


@dataclass(frozen=True)
class SurfaceReader:
    """Implements `SurfaceSurrogates`, for a study that ended with this `status` and `cases`."""

    table: SurfaceCases
    status: Status
    cases: Cases

    @torch.no_grad()
    def estimate(self, position: Position, *, rough: bool = False) -> Estimate:
        # Converting a position to values and back can change its last digits.
        nearest = min(self.cases, key=partial(distance, position))
        case = self.cases[nearest]
        if distance(nearest, position) > 1e-9:
            case = self.table.new(position, {nearest: case.before})
        found = (case if rough else case.refined(SHARED_SAMPLE)).reported(self.status)
        (low, high), floor = found.interval, self.table.question.floor
        return Estimate(found.pf, (low * (high >= floor), max(high, floor)))
