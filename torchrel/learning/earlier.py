"""Runs that were given as data: whether to believe them, and which of them to fit.

A surrogate fitted to hundreds of runs of an older model is sure of the old limit state, and a few
new runs cannot move it. So a study runs some given points again before it ends. Comparing two
values at one point involves no surrogate, and the slope of g turns their difference into a shift
of the limit state, and so into a change of Pf.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from torchrel._base.status import Status
from torchrel.learning.cases import Knowledge
from torchrel.learning.sources import unconfirmed_notes
from torchrel.learning.step import Findings
from torchrel.moments.estimate import reliability_index
from torchrel.pools.mixture import thinned
from torchrel.records.data import Evaluations
from torchrel.records.retold import Repeats
from torchrel.records.sameness import SAME_POINT, nearest, value_error

# A fit costs the cube of its rows. Of more new rows than the first number, it takes the second
# number, and two more for each input.
_MOST_NEW_ROWS, _CHOSEN_ROWS = 400, 200

# Changes of Pf, as fractions of rtol. The first is small beside the narrowest interval that a study
# reports. A bias that may exceed the second is worth further repeats, and then a note.
_NEGLIGIBLE, _NOTEWORTHY = 0.1, 0.5
# The most given rows that are run again. The first number limits the repeats that only follow up a
# surprising run, and the second those that only average out noise.
_MOST_ON_SUSPICION, _MOST_FOR_NOISE, _MOST_REPEATS = 4, 6, 8
# The chance that noise alone is taken for a difference, in one test.
_FALSE_ALARM = 0.002
# Shifts of the limit state, in β. Rounding excuses no more than the first, which would already
# change Pf by 15 %. Noise of unknown size excuses up to the second in a single run.
_MOST_ROUNDING, _MOST_UNKNOWN_NOISE = 0.05, 1.0
# A margin that stays this many of its standard deviations from zero has no bearing on Pf.
_REMOTE = 8.0
# The points drawn from each failure region, and every how many of them the slope is taken at.
_FAILURES, _SLOPE_STRIDE = 256, 8
# The step for that slope, in standard normal space. It is wide enough to span a rough g's wiggles.
_SLOPE_STEP = 0.3
# A row is worth a repeat of its own if it is nearer, by this squared distance, to this fraction of
# Pf than any repeated row is. Within one mode, under 1 % of the failures gain that much.
_OTHER_MODE, _MODE_SHARE = 6.0, 0.02
# A row's distance from the limit state counts this many times, since a model may differ only there.
_OFF_LIMIT_STATE = 3.0
# A surprising run casts suspicion on a given row within this distance.
_BESIDE = 0.6


def distrusted(told: Evaluations, repeats: Repeats, contradicted: Sequence[int]) -> list[int]:
    """List the given rows that the contradictions rule out.

    Args:
        told: All runs.
        repeats: Which of them check a given row.
        contradicted: The given rows that had another value when they were run again.

    Returns:
        The rows of one contradicted point alone, since that may be a typing error. With more
        points, the data come from another model, and all given rows are returned but those of
        tables told afterwards.
    """
    if len({repeats.checks[row] for row in contradicted}) < 2:
        return list(contradicted)
    last = max(max(row, repeats.checks[row]) for row in contradicted)
    end = next((row for row in range(last, len(told)) if told.origins[row] != "given"), len(told))
    return [row for row in range(end) if told.origins[row] == "given"]


@dataclass(frozen=True)
class Recheck:
    """One step's judgement of the given rows that were run again, and its choice of further ones.

    Attributes:
        known: The step's runs and surrogates.
        findings: What the question made of them. Its pools show where Pf lies.
        repeats: Which runs check a given row.
        y: The margins of all runs, n × m, as the surrogates see them.
        noise: The study's option of that name.
    """

    known: Knowledge
    findings: Findings
    repeats: Repeats
    y: Tensor
    noise: float | str | None

    @property
    def contradicted(self) -> list[int]:
        """The believed rows whose repeats differ by enough to matter, singly or on average."""
        repeats = {self.repeats.checks[row] for row in self._judgement[0]}
        return [row for row in self._tried if self.repeats.checks[row] in repeats]

    def amended(self) -> Findings:
        """Return the findings with the repeats that are still due, and with notes on any doubt."""
        findings, rows = self.findings, self._due()
        bias = self._judgement[1] if self._is_unsure else 0.0
        notes = unconfirmed_notes(
            rows, bias, unchecked=bool((self._open or self._tried) and not self._checked)
        )
        findings = replace(findings, notes=notes)
        if not rows:
            return findings
        wanted = [self.known.sources.told.u[rows], *findings.wanted]
        summary = f"{findings.summary}; checking the given runs"
        return replace(findings, status=Status.RUNNING, wanted=wanted, summary=summary)

    @cached_property
    def _tried(self) -> list[int]:
        """The believed rows that were run again."""
        return sorted(self.repeats.checks.keys() - {*self.known.sources.set_aside})

    @cached_property
    def _checked(self) -> list[int]:
        """One believed row for each repeat that gave a value. A table may hold a point twice."""
        checks, checked = self.repeats.checks, {*self.known.sources.checked}
        return list({checks[row]: row for row in self._tried if row in checked}.values())

    @cached_property
    def _open(self) -> list[int]:
        """The fitted given rows at whose points the study itself has not run g."""
        told, data = self.known.sources.told, self.known.data
        rows = [row for row in self.known.sources.fitted if told.origins[row] == "given"]
        own = data.u[[origin != "given" for origin in data.origins]]
        if not (rows and len(own)):
            return rows
        apart = (nearest(told.u[rows], own)[0] > SAME_POINT).tolist()
        return [row for row, far in zip(rows, apart, strict=True) if far]

    @cached_property
    def _judgement(self) -> tuple[list[int], float]:
        """The contradicted rows, and the change of ln Pf that the repeats leave possible."""
        rows, told = self._checked, self.known.sources.told
        differences = told.y[[self.repeats.checks[row] for row in rows]] - told.y[rows]
        if not differences.any():
            return [], 0.0
        (count, width), slope = differences.shape, self._slope
        # For each margin, the difference that would change Pf by a factor of e.
        scale = slope / self._sensitivity
        clearance = self._off_level(self.known.sources.fitted).amin(0) - _REMOTE * slope
        scale = scale.maximum(clearance / self.known.rtol).clamp(min=1e-300)
        negligible, tail = _NEGLIGIBLE * self.known.rtol * scale, _FALSE_ALARM / (2 * width)

        offsets = slope.new_tensor([[self.repeats.offsets[row]] for row in rows])
        rounding = slope.new_tensor(value_error(told.y[rows].numpy())) + offsets * slope
        excused = rounding.minimum(_MOST_ROUNDING * slope)
        if isinstance(self.noise, float):
            scatter = math.sqrt(2) * self.noise * stats.norm.isf(tail)
            excused, error = excused + scatter, torch.full_like(slope, scatter / math.sqrt(count))
        else:
            excused = _MOST_UNKNOWN_NOISE * slope if self.noise else excused
            error = excused.expand_as(differences).mean(0)
            if count > 1:
                error = stats.t.isf(tail, count - 1) * differences.std(0) / math.sqrt(count)
        outliers = (differences.abs() > negligible + excused).any(1)
        mean = differences.mean(0).abs()
        if outliers.any() or (mean > negligible + error).any():
            return [row for k, row in enumerate(rows) if outliers[k] or not outliers.any()], 0.0
        # Without noise, the bias is no larger than about the largest difference.
        bound = mean + error if self.noise else differences.abs().amax(0).minimum(mean + error)
        return [], float((bound / scale).max())

    @property
    def _is_unsure(self) -> bool:
        return self._judgement[1] > _NOTEWORTHY * self.known.rtol

    def _due(self) -> list[int]:
        """Choose the given rows to run again now.

        One is due at once, so that few runs are chosen by a wrong surrogate. The others wait until
        the study would end, when it is known where Pf lies.
        """
        sources, u = self.known.sources, self.known.sources.told.u
        count = len({self.repeats.checks[row] for row in self._tried})
        moved = (self.known.fits.domain.project(u[self._open]) - u[self._open]).norm(dim=1)
        rows = [self._open[k] for k in (moved < SAME_POINT).nonzero()[:, 0].tolist()]
        if not rows or count >= _MOST_REPEATS:
            return []

        def neighbours(of: Sequence[int], reach: float) -> list[int]:
            """The nearest given row to each of those runs, unless it is too far or was tried."""
            every = [*self._tried, *rows]
            distances, places = nearest(u[list(of)], u[every])
            return [every[k] for k in places[distances < reach].tolist() if k >= len(self._tried)]

        due = neighbours(sources.contradicted, math.inf) if sources.contradicted else []
        odd = [sources.fitted[k] for margin in self.known.fits.margins for k in margin.odd_rows]
        if odd and count < _MOST_ON_SUSPICION:
            due += neighbours(odd, _BESIDE)[:1]
        if self.findings.status != Status.RUNNING:
            due += self._near_failures(rows)
        elif not (count or due):
            due = self._near_failures(rows)[:1]
        return list(dict.fromkeys(due))[: _MOST_REPEATS - count]

    def _near_failures(self, rows: list[int]) -> list[int]:
        """Choose from `rows` so that a repeat lies near the limit state in each part of Pf.

        This is a greedy k-medoids search on points drawn from the failure regions.
        """
        every, done = [*self._checked, *rows], len(self._checked)
        depth = (self._off_level(every) / self._slope).nan_to_num(torch.inf).amin(1)
        costs = torch.cdist(self.known.sources.told.u[every], self._failures[0]).square()
        costs += (_OFF_LIMIT_STATE * depth.clamp(max=_REMOTE)).square().unsqueeze(1)
        position = costs.new_tensor(every)
        chosen = torch.arange(len(every), device=costs.device) < done
        # A table may join the runs of two models, and another may have been told since the last
        # repeat. So the newer half, the older half and the latest rows each get one.
        latest = max((self.repeats.checks[row] for row in self._tried), default=-1)
        groups = [position > position.median(), position <= position.median(), position > latest]
        least = _MOST_FOR_NOISE if self._is_unsure or self.known.sources.contradicted else 0
        picks: list[int] = []
        while done + len(picks) < min(_MOST_REPEATS, len(every)):
            so_far = torch.cat([costs.amax(0, True), costs[chosen]]).amin(0)
            gains = (so_far - costs).clamp(min=0)
            useful = (gains > _OTHER_MODE).to(gains).mean(1) > _MODE_SHARE
            lacking = (group for group in groups if group.any() and not (group & chosen).any())
            eligible = next(lacking, ~chosen if done + len(picks) < least else useful)
            if not eligible.any():
                break
            picks.append(int(gains.mean(1).masked_fill(~eligible, -1).argmax()))
            chosen[picks[-1]] = True
        return [every[k] for k in picks]

    @cached_property
    def _failures(self) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Points drawn from the failure regions of all cases, in the space of the fits.

        With them, for each case, some of its points and the same points moved by a random step.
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
        """For each margin, |∇g| in standard normal space at the failures, in the flattest case.

        It is 0 where the surrogate knows only the sign of g, so that any difference counts.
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
        """|d ln Pf / dβ| in the rarest case, which is just under β + 1/β."""
        beta = reliability_index(min(focus.pool.pf for focus in self.findings.focus))
        beta = min(max(beta, 1.0), _REMOTE)
        return beta + 1 / beta

    def _off_level(self, rows: Sequence[int]) -> Tensor:
        """How far each margin of those runs is from the nearest level at which a case fails."""
        levels = [focus.fits.level for focus in self.findings.focus]
        y = self.y[list(rows)]
        return (y - y.clamp(min(levels), max(levels))).abs()


def informative(u: Tensor, nearness: Tensor) -> Tensor:
    """Choose the runs to fit: all of them, or of many a well spread set that favours failure.

    Args:
        u: The runs' points, n × k.
        nearness: n numbers that order the runs from the limit state outwards.

    Returns:
        The indices of the chosen runs, in rising order.
    """
    n, dim = u.shape
    count = _CHOSEN_ROWS + 2 * dim
    if n <= max(_MOST_NEW_ROWS, count):
        return torch.arange(n, device=u.device)
    # Each pick is the run farthest from those before it, with distances weighted by rank.
    weights = (nearness.argsort().argsort() + count / 4) ** -0.5
    gaps, chosen = torch.full_like(u[:, 0], 1e3), []
    for _ in range(count):
        chosen.append(int((gaps * weights).argmax()))
        gaps = gaps.minimum((u - u[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen, device=u.device).unique()
