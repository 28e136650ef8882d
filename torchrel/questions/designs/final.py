"""The design that is reported: the optimum, moved until its whole intervals meet the targets.

The search aims each margin's estimate at its target, on small samples. But a target is met only if
the unsafe end of the interval meets it too, so the last adjustment is made here, on large samples.
Listed values cannot be adjusted. Their intervals are narrowed instead, or else they are rejected.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from torchrel._base import Status
from torchrel.inputs import Family, Position
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState
from torchrel.moments.estimate import Estimate, meets, reliability_index, with_missed_mode
from torchrel.pools import thinned
from torchrel.questions.designs.search import DesignSearch, Optimum, Track
from torchrel.questions.requirements import Limit, Requirement

# In units of β. The design is moved by at most `_MOST_ALLOWANCE` for the width of an interval,
# since a wider one says little about where to go. `_SPARE` is added for the optimiser's own error,
# and doubles in each of up to `_MOST_ROUNDS` rounds.
_MOST_ALLOWANCE, _SPARE, _MOST_ROUNDS = 0.5, 0.003, 4
# A shortfall of less than this in β may be an error of the small samples, so the design is adjusted
# on the large ones before it is called infeasible.
_DOUBTED = 0.1
# The probes search for modes down to this fraction of the target Pf, so no interval is reported to
# end below that.
_PROBED = 0.1
# If sizes are too close to a target to call, rtol is divided by this before they are rejected. The
# next size may cost a tenth more, and this takes about half as many runs again.
_SHARPER = 3
# An output that was seen changes with a parameter if, at most of `_COMPARED` points, its prediction
# moves by `_SURE` standard deviations of the surrogate plus `_NOTABLE` times its own spread.
_COMPARED, _SURE, _NOTABLE = 256, 4.0, 0.1


@dataclass(frozen=True)
class FinalDesign:
    """The adjusted optimum of one step, computed on demand.

    Attributes:
        family: The inputs as a function of the parameters.
        search: The step's search.
        best: The optimum that it found.
        near: By column, the cases of the margins that may govern at `best`.
        adjusts: Whether the continuous parameters may move.
    """

    family: Family
    search: DesignSearch
    best: Optimum
    near: dict[int, Case]
    adjusts: bool = True

    @property
    def solution(self) -> Optimum:
        """The design after its adjustment."""
        return self._polished[0]

    @cached_property
    def whole(self) -> Case:
        """The case of all margins in series, or of the user's system, at `solution`."""
        return self.search.whole(self.solution.position).refined(SHARED_SAMPLE)

    @cached_property
    def followed(self) -> tuple[int, ...]:
        """The margins that the next step would follow, with any that turns out to govern here."""
        return self.search.followed(self.solution.position, final=True)

    @property
    def unmet(self) -> list[Case]:
        """The cases at `solution` that need more runs."""
        rtol = self.search.known.rtol
        running = [case for case in self.cases.values() if case.status == Status.RUNNING]
        return [case for case in running if case.goal.rtol == rtol or _is_close(case)]

    @property
    def is_safe(self) -> bool:
        """Whether each margin's whole interval meets its target."""
        return all(map(_is_safe, self.cases.values()))

    @property
    def is_close(self) -> bool:
        """Whether no margin's whole interval misses its target, but some interval contains it."""
        cases = self.cases.values()
        return not self.is_safe and all(_is_safe(case) or _is_close(case) for case in cases)

    @property
    def is_rejected(self) -> bool:
        """Whether more runs would not show that these sizes are safe, though the search chose them.

        Sizes are kept if a region without values leaves them undecided, as it would any others.
        """
        if not self.family.stock or self.best.track.shortfall or self.unmet or self.is_safe:
            return False
        return all(case.status != Status.UNDECIDED for case in self.near.values())

    def sharpened(self) -> "FinalDesign":
        """Return it with a smaller rtol for each margin that leaves its sizes too close to call.

        That is not done where g scatters, since the runs would then grow as 1 / rtol².
        """
        known = self.search.known
        if not self.family.stock or known.fits.scatter or self.unmet or not self.is_close:
            return self
        close = [column for column in self.near if _is_close(self.cases[column])]
        sharper = {column: self.near[column].aiming(rtol=known.rtol / _SHARPER) for column in close}
        return replace(self, near=self.near | sharper)

    @property
    def status(self) -> Status:
        """The status of a study whose search is complete."""
        if self.unmet or self.followed != self.search.columns:
            return Status.RUNNING
        if self.changing_evidence:
            return Status.UNDECIDED
        if False in self.verdicts(Status.CONVERGED):
            return Status.INFEASIBLE
        # A region without values does not matter if the target is met even with all of it unsafe.
        open_ = {case.status for case in self.cases.values() if not _is_safe(case)}
        return min(open_ & {Status.UNDECIDED, Status.POOL_TOO_SMALL}, default=Status.CONVERGED)

    @cached_property
    def changing_evidence(self) -> tuple[str, str] | None:
        """The names of an output that was seen and of a parameter that changes it, if there is one.

        The search holds the evidence's likelihood fixed, so it would then miss the optimum.
        """
        family, position, pool = self.family, self.best.position, self.best.limits[0].pool
        for output in self.search.known.fits.estimand.evidence:
            ((subsystem, margin),) = output.fits.outputs
            u = pool.u[thinned(pool.weights, _COMPARED)]
            for k, parameter in enumerate(family.ranges):
                line = map(family.snapped, family.along(position, k, (position[k], 0.0, 0.5, 1.0)))
                points = (self.search.at(each).locate(u) for each in line)
                (mean, std), *others = map(margin.posterior.marginals, points)
                excess = ((m - mean).abs() - _SURE * (s + std) for m, s in others)
                if any(each.median() > _NOTABLE * mean.std() for each in excess):
                    return subsystem.name, parameter
        return None

    @cached_property
    def _polished(self) -> tuple[Optimum, dict[int, Case]]:
        """The adjusted design, and the cases of `near` there.

        Each case keeps the same large sample throughout, so that its interval changes only with the
        design and not by chance.
        """
        solution = self.best
        cases = {column: case.refined(SHARED_SAMPLE) for column, case in self.near.items()}
        # The search lowered its targets by the shortfall that it began with. Restore them.
        aims = [replace(limit, beta=limit.requirement.beta) for limit in self.best.limits]
        moves = self.adjusts and self.family.continuous and solution.track.shortfall < _DOUBTED
        for turn in range(_MOST_ROUNDS if cases and moves else 0):
            spare, position = _SPARE * 2**turn, solution.position
            limits = [self._cautious(limit, cases, position, spare) for limit in aims]
            solution = self.search.descend(limits, Track(solution.position))
            at = self.search.at(solution.position)
            for each in (each for each in self.search.requirements if each.column in cases):
                cases[each.column] = cases[each.column].moved(each.at(at))
            met = all(map(_is_safe, cases.values()))
            # An interval that is far too wide needs more runs, and moving the design would not
            # help.
            if met or not all(case.is_nearly_met for case in cases.values()):
                break
        return solution, cases

    @cached_property
    def cases(self) -> dict[int, Case]:
        """By column, the case of each followed margin at `solution`, on its final pool."""
        search, (solution, near) = self.search, self._polished
        return {
            each.column: near.get(each.column)
            or search.margin(each, solution.position, CaseState()).refined(SHARED_SAMPLE)
            for each in search.requirements
        }

    def _cautious(
        self, limit: Limit, cases: dict[int, Case], position: Position, spare: float
    ) -> Limit:
        """Put `limit` on its case's large sample, with a reserve for the width of the interval.

        Its slack is then zero where the interval's unsafe end clears the target by `spare`.
        """
        case = cases.get(limit.requirement.column)
        if case is None or limit.reserve:
            return limit
        if (least := reliability_index(case.estimate.interval[1]) - limit.beta) > _MOST_ALLOWANCE:
            return limit
        limit = replace(limit, pool=case.pool)
        allowance = limit.slack(self.search.at(position), 0.0) - least
        return replace(limit, reserve=min(max(allowance, 0.0), _MOST_ALLOWANCE) + spare)

    def estimate(self, requirement: Requirement, status: str) -> Estimate:
        """Return the estimate of one `requirement`, as an answer with this `status` reports it."""
        case = self.cases[requirement.column]
        found, probed = case.reported(status), _PROBED * case.goal.below
        return with_missed_mode(found, probed) if found.interval[1] < probed else found

    def declared(self, requirement: Requirement, status: str) -> Estimate:
        """Return that estimate without undeclared scatter, which only the search counts."""
        counted, case = self.estimate(requirement, status), self.cases[requirement.column]
        if not (self.search.known.scatter_is_in_doubt and counted.interval[0]):
            return counted
        # Scatter adds to a small Pf, so an excess over `counted` is an error of the other sample.
        smooth = case.reading(with_scatter=False).estimate
        low, high = map(min, smooth.interval, counted.interval)
        return Estimate(min(smooth.pf, counted.pf), (low, high))

    def verdicts(self, status: Status) -> list[bool | None]:
        """Return whether each requirement meets its target, or None where that is undecided."""
        verdicts = []
        for each in self.search.requirements:
            met = meets(self.estimate(each, status), each.beta, status)
            # If a target is missed only with undeclared scatter, the verdict is left open.
            if met is False and meets(self.declared(each, status), each.beta, status) is not False:
                met = None
            verdicts.append(met)
        return verdicts


def _is_safe(case: Case) -> bool:
    """Whether the whole interval of `case` meets its target."""
    return case.estimate.interval[1] <= case.goal.below


def _is_close(case: Case) -> bool:
    """Whether the interval of `case` contains its target."""
    low, high = case.estimate.interval
    return low <= case.goal.below < high
