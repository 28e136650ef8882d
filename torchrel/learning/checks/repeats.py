"""Decides whether to trust the runs that were given as data.

A surrogate that is fitted to hundreds of runs of an older model is sure of the old limit state, and
a few new runs cannot move it. So before a study ends, it runs g again at some of the given points.
Such a run is called a repeat here. Comparing a repeat with the given value involves no surrogate.
Their difference Δg moves the limit state by Δβ = Δg / |∇g| in standard normal space, and that
changes ln Pf by about (β + 1/β) Δβ. The given rows are trusted if this change is small beside rtol.

Throughout, a row is a position among all runs of the study.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from torchrel._base import Note, Status
from torchrel.learning.cases import Knowledge
from torchrel.learning.sources import row_words
from torchrel.learning.step import Findings
from torchrel.moments.estimate import reliability_index
from torchrel.pools import thinned
from torchrel.records.bounds import least_change
from torchrel.records.retold import Repeats
from torchrel.records.sameness import SAME_POINT, nearest, value_error

# Two relative changes of Pf, as fractions of rtol. A difference that causes less than `_NEGLIGIBLE`
# is ignored, being small beside the narrowest interval that a study reports. If noise or rounding
# could hide a bias above `_NOTEWORTHY`, more repeats are made, and then a note gives its size.
_NEGLIGIBLE, _NOTEWORTHY = 0.1, 0.5
# Each repeat is a paid run, so a study makes at most `_MOST_REPEATS`. Those prompted by an outlier
# of the fit, and those that average out noise, end earlier to leave some for the failure modes.
_MOST_FOR_OUTLIERS, _MOST_FOR_NOISE, _MOST_REPEATS = 4, 6, 8
# The significance level of each test: the chance that noise alone is taken for a changed model.
_FALSE_ALARM = 0.002
# The largest Δβ of a single repeat that is put down to rounding, and to noise of unknown size. The
# first would already change Pf by 15 %, so even a very round number excuses no more.
_MOST_ROUNDING, _MOST_UNKNOWN_NOISE = 0.05, 1.0
# Beyond that, the size of such noise is read from the residuals of this many runs nearby. The fit
# has used up some of their degrees of freedom, so half of them are counted.
_NEIGHBOURS = 20
# A limit state that is farther away than this, in standard normal space, does not affect Pf.
_REMOTE = 8.0
# This many points are sampled from each failure region, enough to show a mode with 2 % of Pf. The
# median of |∇g| needs fewer, so it takes every eighth.
_FAILURES, _SLOPE_STRIDE = 256, 8
# The finite difference step for |∇g|, in standard normal space. It is large, so that small-scale
# roughness of g averages out.
_SLOPE_STEP = 0.3
# A row stands for a failure mode without a repeat if it is much closer than any repeat to more than
# `_MODE_SHARE` of the sampled failures: by `_OTHER_MODE` in squared distance. Within a single mode,
# under 1 % of the failures gain that much from another repeat.
_OTHER_MODE, _MODE_SHARE = 6.0, 0.02
# In choosing repeats, a row's distance from the limit state is weighted by this factor, because two
# models may differ only near failure.
_OFF_LIMIT_STATE = 3.0
# If a run is an outlier of the fit, a given row within this distance of it may be the cause.
_BESIDE = 0.6


@dataclass(frozen=True)
class Recheck:
    """One step's test of the given rows that have repeats, and its choice of further repeats.

    Attributes:
        known: The step's runs and surrogates.
        findings: The question's conclusions from them. Their pools show where the failures lie.
        repeats: Which runs repeat a given row.
        y: The margins of all runs, n × m, in the form that the surrogates are fitted to.
    """

    known: Knowledge
    findings: Findings
    repeats: Repeats
    y: Tensor

    @property
    def contradicted(self) -> list[int]:
        """The rows, trusted until now, whose repeats differ by enough to change Pf."""
        repeats = {self.repeats.checks[row] for row in self._test[0]}
        # A declared size of the noise is in the margins' units, so for evidence it is estimated.
        noise = "estimate" if self.known.noisy else None
        for each in self.known.fits.estimand.evidence:
            sources = replace(self.known.sources, told=each.runs)
            known = replace(self.known, fits=each.fits, sources=sources, noise=noise)
            rows = replace(self, known=known, y=each.centred).contradicted
            repeats |= {self.repeats.checks[row] for row in rows}
        return [row for row in self._tried if self.repeats.checks[row] in repeats]

    def amended(self) -> Findings:
        """Add to the findings what the check of the given rows still needs.

        Returns:
            The findings, with a note on what is still unchecked. If repeats are due, their
            points are the first that are wanted, and the study is kept running.
        """
        findings, rows = self.findings, self._due()
        findings = replace(findings, notes=[*self._notes(rows), *findings.notes])
        if not rows:
            return findings
        wanted = [self.known.sources.told.u[rows], *findings.wanted]
        summary = f"{findings.summary}; checking the given runs"
        return replace(findings, status=Status.RUNNING, wanted=wanted, summary=summary)

    def _notes(self, due: Sequence[int]) -> Iterator[Note]:
        """Yield at most one note on what is still unchecked, if the rows `due` are to be rerun."""
        if due:
            text = (
                "The interval rests on given data that are not fully checked: "
                f"{row_words(sorted(due))} (counted from 0) should be run again. Go on with "
                "the study, or raise max_calls."
            )
            yield Note(text, warns=False)
        elif (self._unrepeated or self._tried) and not self._checked:
            yield Note(
                "The interval rests on given data that could not be checked: their points lie "
                "outside the bounds, or g failed there. Make sure that they came from this model."
            )
        elif self._is_unsure:
            bias = self._test[1]
            factor = f"{math.exp(bias):.3g}" if bias < math.log(100) else "100 or more"
            text = (
                "Given runs that were run again agree with g only within their noise or rounding. "
                f"If they came from another model, Pf may be off by a factor of up to {factor}, "
                "which the interval does not include."
            )
            yield Note(text, warns=False)

    @cached_property
    def _tried(self) -> list[int]:
        """The trusted rows that have a repeat, even if that run failed."""
        return sorted(self.repeats.checks.keys() - {*self.known.sources.set_aside})

    @cached_property
    def _checked(self) -> list[int]:
        """One trusted row for each repeat that gave a value. A table may hold a point twice."""
        checks, checked = self.repeats.checks, {*self.known.sources.checked}
        return list({checks[row]: row for row in self._tried if row in checked}.values())

    @cached_property
    def _unrepeated(self) -> list[int]:
        """The fitted given rows at whose points the study itself has not run g."""
        told, data = self.known.sources.told, self.known.data
        rows = [row for row in self.known.sources.fitted if told.origins[row] == "given"]
        own = data.u[[origin != "given" for origin in data.origins]]
        if not (rows and len(own)):
            return rows
        apart = (nearest(told.u[rows], own)[0] > SAME_POINT).tolist()
        return [row for row, far in zip(rows, apart, strict=True) if far]

    @cached_property
    def _test(self) -> tuple[list[int], float]:
        """Compare the repeats with the given values, one by one and on average.

        Returns:
            The rows that are contradicted. If there are none, also the largest change of ln Pf that
            a bias of the given rows could cause without having shown.
        """
        rows, told = self._checked, self.known.sources.told
        observed = told.observations()
        old, new = observed[rows], observed[[self.repeats.checks[row] for row in rows]]
        differences = least_change((old.least, old.most), (new.least, new.most))
        if not differences.any():
            return [], 0.0
        (count, width), slope = differences.shape, self._slope
        # For each margin, the difference that would change ln Pf by 1. A margin that is far from
        # failing in all runs may differ by more: by a fraction of its clearance from failure.
        scale = slope / self._sensitivity
        clearance = self._off_level(self.known.sources.fitted).amin(0) - _REMOTE * slope
        scale = scale.maximum(clearance / self.known.rtol).clamp(min=1e-300)
        # The tests are two-sided, and the significance level is shared among the margins.
        negligible, tail = _NEGLIGIBLE * self.known.rtol * scale, _FALSE_ALARM / (2 * width)

        # Rounding of the values and of the points, and noise, explain a difference up to `excused`
        # in a single repeat, and up to `error` in the mean of all repeats.
        offsets = slope.new_tensor([[self.repeats.offsets[row]] for row in rows])
        rounding = slope.new_tensor(value_error(told.y[rows].numpy())) + offsets * slope
        excused = rounding.minimum(_MOST_ROUNDING * slope)
        if isinstance(noise := self.known.noise, float):  # A z test. Both values are noisy.
            scatter = math.sqrt(2) * noise * stats.norm.isf(tail)
            excused, error = excused + scatter, torch.full_like(slope, scatter / math.sqrt(count))
        else:
            if noise:
                excused = self._scatter(rows, tail).maximum(_MOST_UNKNOWN_NOISE * slope)
            error = excused.expand_as(differences).mean(0)
            if count > 1:  # A t test. Differences that agree with one another are not by chance.
                error = stats.t.isf(tail, count - 1) * differences.std(0) / math.sqrt(count)
        outliers = (differences.abs() > negligible + excused).any(1)
        mean = differences.mean(0).abs()
        if outliers.any() or (mean > negligible + error).any():
            # If only the mean is too large, all the rows are contradicted together.
            return [row for k, row in enumerate(rows) if outliers[k] or not outliers.any()], 0.0
        # Without noise, the bias is no larger than about the largest difference.
        bound = mean + error if noise else differences.abs().amax(0).minimum(mean + error)
        return [], float((bound / scale).max())

    def _scatter(self, rows: list[int], tail: float) -> Tensor:
        """The difference (rows × margins) that two runs exceed with the probability `tail`."""
        fits, fitted = self.known.fits, list(self.known.sources.fitted)
        u, residuals = self.known.sources.told.u, self.y[fitted]
        for subsystem, margin in zip(fits.subsystems, fits.margins, strict=True):
            smooth = margin.band(u[fitted], u.new_zeros(1, 1))[0]
            residuals[:, subsystem.columns] = self.y[fitted][:, subsystem.columns] - smooth
        count = min(_NEIGHBOURS, len(fitted))
        near = torch.cdist(u[rows], u[fitted]).topk(count, largest=False).indices
        # The median is not swayed by the few residuals that a changed model would enlarge.
        deviation = residuals.nan_to_num(0).abs()[near].median(1).values / 0.6745
        return math.sqrt(2) * stats.t.isf(tail, count / 2) * deviation

    @property
    def _is_unsure(self) -> bool:
        """Whether noise or rounding could still hide a bias that matters."""
        return self._test[1] > _NOTEWORTHY * self.known.rtol

    def _due(self) -> list[int]:
        """Choose the given rows to repeat now.

        One is repeated at once, so that few runs are wasted on a surrogate of the wrong model. The
        others wait until the study would end, since it is then known where the failures lie.
        """
        sources, u = self.known.sources, self.known.sources.told.u
        count = len({self.repeats.checks[row] for row in self._tried})
        # A point outside the bounds cannot be run again. Projection onto them would move it.
        points = u[self._unrepeated]
        moved = (self.known.fits.domain.project(points) - points).norm(dim=1)
        rows = [self._unrepeated[k] for k in (moved < SAME_POINT).nonzero()[:, 0].tolist()]
        if not rows or count >= _MOST_REPEATS:
            return []

        def neighbours(of: Sequence[int], reach: float) -> list[int]:
            """For each of those runs, the nearest given row, if within reach and not repeated."""
            every = [*self._tried, *rows]
            placed = self.known.fits.domain.circles.embedded
            distances, places = nearest(placed(u[list(of)]), placed(u[every]))
            return [every[k] for k in places[distances < reach].tolist() if k >= len(self._tried)]

        # A second repeat beside a contradicted row tells a typing error from another model.
        due = neighbours(sources.contradicted, math.inf) if sources.contradicted else []
        if sources.outliers and count < _MOST_FOR_OUTLIERS:
            due += neighbours(sources.outliers, _BESIDE)[:1]
        if self.findings.status != Status.RUNNING:
            due += self._near_failures(rows)
        elif not (count or due):
            due = self._near_failures(rows)[:1]
        return list(dict.fromkeys(due))[: _MOST_REPEATS - count]

    def _near_failures(self, rows: list[int]) -> list[int]:
        """Choose from `rows` so that each failure mode has a repeat near its limit state.

        This is a greedy k-medoids search on points sampled from the failure regions, in which the
        rows that have a repeat already are the first medoids. Each pick is the row that most
        reduces the mean squared distance from a sampled failure to its nearest medoid.
        """
        every, done = [*self._checked, *rows], len(self._checked)
        # Each row's distance from the nearest limit state, in standard normal space.
        depths = (self._off_level(every) / self._slope).nan_to_num(torch.inf)
        # A changed model would most likely give the same bound again.
        runs = replace(self.known.sources.told.observations(), y=self.y)[every]
        depth = depths.masked_fill(self.known.fits.is_censored(runs), torch.inf).amin(1)
        distances = self.known.fits.domain.circles.distances
        costs = distances(self.known.sources.told.u[every], self._failures[0]).square()
        costs += (_OFF_LIMIT_STATE * depth.clamp(max=_REMOTE)).square().unsqueeze(1)
        position = costs.new_tensor(every)
        chosen = torch.arange(len(every), device=costs.device) < done
        # A table may join the runs of two models, and another may have been told since the last
        # repeat. So the later half of the rows, the earlier half and such new rows each get one.
        latest = max((self.repeats.checks[row] for row in self._tried), default=-1)
        groups = [position > position.median(), position <= position.median(), position > latest]
        least = _MOST_FOR_NOISE if self._is_unsure or self.known.sources.contradicted else 0
        picks: list[int] = []
        while done + len(picks) < min(_MOST_REPEATS, len(every)):
            so_far = torch.cat([costs.amax(0, True), costs[chosen]]).amin(0)
            gains = (so_far - costs).clamp(min=0)
            useful = (gains > _OTHER_MODE).to(gains).mean(1) > _MODE_SHARE
            # A group without a repeat goes first, then further repeats to average out noise or to
            # confirm a contradiction, and then failure modes without a repeat.
            lacking = (group for group in groups if group.any() and not (group & chosen).any())
            eligible = next(lacking, ~chosen if done + len(picks) < least else useful)
            if not eligible.any():
                break
            picks.append(int(gains.mean(1).masked_fill(~eligible, -1).argmax()))
            chosen[picks[-1]] = True
        return [every[k] for k in picks]

    @cached_property
    def _failures(self) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Sample the failure region of each Pf that the question is now working on.

        Returns:
            All sampled points. And for each Pf, a few of its points with a randomly displaced copy
            of them, for finite differences. All are in the surrogates' coordinates.
        """
        points, moves = [], []
        for focus in self.findings.focus:
            pool, fits, draws = focus.pool, focus.fits, focus.fits.domain.draws
            u = pool.u[thinned((pool.weights.log() + pool.log_plausibility).softmax(0), _FAILURES)]
            some = u[::_SLOPE_STRIDE]
            steps = _SLOPE_STEP * draws.normal(draws.generator("slopes"), len(some))
            points.append(fits.locate(u))
            moves.append((fits.locate(some), fits.locate(some + steps)))
        return torch.cat(points), moves

    @cached_property
    def _slope(self) -> Tensor:
        """For each margin, the median |∇g| at the sampled failures, in standard normal space.

        If the question has several Pf, the smallest slope counts, as it gives the strictest test.
        It is 0 if the surrogate is a classifier, which knows no slope, so any difference counts.
        """
        fits, slope = self.known.fits, torch.zeros_like(self.y[0])
        for subsystem, margin in zip(fits.subsystems, fits.margins, strict=True):
            changes = []
            for ends in self._failures[1]:
                start, end = (margin.band(u, u.new_zeros(1, 1))[0] for u in ends)
                changes.append((end - start).abs().median(0).values.nan_to_num(0, 0))
            # The median of |∇g · z| for a standard normal z is 0.6745 |∇g|.
            slope[subsystem.columns] = torch.stack(changes).amin(0) / (0.6745 * _SLOPE_STEP)
        return slope

    @property
    def _sensitivity(self) -> float:
        """|d ln Pf / dβ| for the question's smallest Pf. β + 1/β is a close upper bound of it."""
        beta = reliability_index(min(focus.pool.pf for focus in self.findings.focus))
        beta = min(max(beta, 1.0), _REMOTE)
        return beta + 1 / beta

    def _off_level(self, rows: Sequence[int]) -> Tensor:
        """Return each margin's distance from failure in those runs, in the units of g.

        Failure is at 0, except for a tail, where it is at any level in the range being learnt.
        """
        levels = [focus.fits.level for focus in self.findings.focus]
        y = self.y[list(rows)]
        return (y - y.clamp(min(levels), max(levels))).abs()
