"""Running g again at a few stored points, to see whether its values have changed."""

import numpy as np
from scipy import spatial, stats

from torchrel.evaluation.driver.failures import Rerun
from torchrel.records.bounds import BY_KIND, extent, least_change
from torchrel.records.ledger import Ledger, Run
from torchrel.records.outcomes import RunGradient
from torchrel.records.points import Array
from torchrel.study.loop import Loop

# Two points are always run. If a linear fit explains less of g's variance than this, g may be the
# minimum of several failure modes, and an edit of one shows only in its own direction. Smooth
# models of one mode, such as a truss or an oscillator, reach 0.93; three orthogonal modes, 0.7.
_LINEAR_FIT = 0.9
# More points are then added, until all runs near the limit state lie within 45° of one of them in
# standard normal space. The limit bounds the cost in many dimensions, where few directions do.
_SAME_DIRECTION, _MOST_POINTS = 0.7, 6
# With noise, the points are run for up to `_MOST_ROUNDS` rounds. g is accepted once the p-value of
# the differences exceeds `_PLAUSIBLE`, and refused once it falls below `_FALSE_ALARM`.
_MOST_ROUNDS, _PLAUSIBLE, _FALSE_ALARM = 6, 0.1, 2e-5
# A gradient has changed if it differs by this fraction of its norm. An inexact adjoint scatters by
# less.
_OTHER_GRADIENT = 0.15


class ChangedError(ValueError):
    """A model gives other values than the stored ones."""


def compare_with_stored(loop: Loop, ledger: Ledger, rerun: Rerun, tolerance: float) -> str:
    """Run g at the most revealing stored points, and say in a sentence what that showed.

    Args:
        ledger: The study's runs of the model that `rerun` calls: g, or a coarse one.
        tolerance: The difference that counts as none, as a fraction of a margin's typical size.

    Raises:
        ChangedError: The values have changed. If g fails at all the points, its own exception.
    """
    runs = [run for run in ledger.repeatable() if run.origin != "given"]
    if not runs:
        return "There was no successful run to compare with."
    y = np.stack([run.y for run in runs if run.y is not None])
    typical = np.quantile(np.abs(y), 0.75, axis=0).clip(min=1e-100)
    declared = 0.0 if isinstance(loop.options.noise, str) else loop.options.noise or 0.0
    gaps: dict[int, list[Array]] = {row: [] for row in _revealing_rows(ledger, runs, y)}
    calls, first_gap = 0, ""
    for repeats in range(1, _MOST_ROUNDS + 1):
        for row in list(gaps):
            attempt, calls = rerun(runs[row].x), calls + 1
            if attempt.outcome.error is not None:
                del gaps[row]  # Some solvers fail at random, so one failure proves no change.
                continue
            try:
                new = attempt.outcome.arranged(ledger.margins)
            except ValueError:
                was, now = ledger.margins, attempt.outcome.margins
                raise _refusal(loop, f"Its margins were {was}, and are now {now}.") from None
            entries = (y[row], runs[row].kinds), (new.values, new.kinds)
            gaps[row].append(least_change(*(extent(*each) for each in entries)) / typical)
            gap = np.abs(gaps[row][-1])
            if gap.max() > tolerance and not first_gap:
                name = (ledger.margins or ())[column := int(gap.argmax())]
                before, after = (_text(values, kinds, column) for values, kinds in entries)
                first_gap = f"At {attempt.point}, {name} was {before} and is now {after}."
            is_repeated = repeats > 1 and np.ptp(gaps[row], axis=0).max() < _FALSE_ALARM * gap.max()
            if is_repeated and gap.max() > tolerance and loop.options.noise is None:
                raise _refusal(loop, first_gap)  # Noise would not give the same difference twice.
            if not first_gap and _has_other_gradient(loop, runs[row].gradient, new.gradient):
                raise ValueError(
                    f"The gradient of g has changed since it made the runs in {loop.directory}, at "
                    f"{attempt.point}. Give their values to a new directory, by data=(X, y)."
                )
        if not gaps:
            raise attempt.error("g fails at stored points where it succeeded before")
        chance = _chance(np.array(list(gaps.values())), declared / typical) if first_gap else 1.0
        if chance < _FALSE_ALARM:
            raise _refusal(loop, first_gap)
        if chance > _PLAUSIBLE:
            break
    caveat = " g is noisy, so a change below about 5 standard deviations of its noise can hide."
    return (
        f"{calls} run(s) at stored points, which are not counted as calls, showed no change in its "
        f"values.{caveat if first_gap else ''}"
    )


def _has_other_gradient(loop: Loop, old: RunGradient | None, new: RunGradient | None) -> bool:
    """Whether two gradients at one point differ, in the entries that both have."""
    if old is None or new is None:
        return False
    space = loop.ledger.space
    _, here, there = np.intersect1d(old.columns, new.columns, return_indices=True)
    scales = space.spread[list(map(space.names.index, space.inputs.random_names))]
    change = np.nansum(((new.rows[there] - old.rows[here]) * scales) ** 2)
    return bool(change > _OTHER_GRADIENT**2 * np.nansum((old.rows[here] * scales) ** 2))


def _text(values: Array, kinds: np.ndarray | None, column: int) -> str:
    bound = None if kinds is None else BY_KIND.get(int(kinds[column]))
    text = f"{values[column]:.6g}"
    return f"{bound.__name__}({text})" if bound else text


def _revealing_rows(ledger: Ledger, runs: list[Run], y: Array) -> list[int]:
    """The runs at which an edit that matters to Pf would show. `runs` has the likeliest first."""
    assert ledger.margins is not None
    u = ledger.space.to_normal(ledger.array(run.x for run in runs)).numpy()
    least = np.stack([y[:, each.span].min(1) for each in ledger.margins.outputs], axis=1)
    distance = np.abs(least / np.abs(least).max(0).clip(min=1e-100)).min(1)  # From g = 0.
    # An input at its median, or two at the same quantile, can hide a new factor or a swap.
    is_special = np.diff(np.sort(np.abs(u)), prepend=0).min(1) < 1e-9
    # Where g is flat or a bound, as a clipped or pass/fail margin is, only a change of side shows.
    is_flat = stats.rankdata(distance, "min") < stats.rankdata(distance, "max")
    is_flat |= [run.kinds is not None and run.kinds.all() for run in runs]
    most = [extent(own, run.kinds)[1].min() for own, run in zip(y, runs, strict=True)]
    fails = np.flatnonzero(np.array(most) <= 0)
    safe = np.setdiff1d(np.arange(len(u)), fails)
    if (~is_flat).sum() < 2 and len(fails) and len(safe):
        lengths, neighbours = spatial.KDTree(u[safe]).query(u[fails])
        closest = np.argsort(lengths)[:2]
        return [*fails[closest], *safe[neighbours[closest]]]
    count = max(2, (~(is_flat | is_special)).sum() // 2)
    near = np.sort(np.lexsort((distance, is_special, is_flat))[:count])
    directions = u[near] / np.linalg.norm(u[near], axis=1, keepdims=True).clip(min=1e-100)
    basis = np.c_[u, np.ones(len(u))]
    residuals = least - basis @ np.linalg.lstsq(basis, least, rcond=None)[0]
    is_linear = (residuals.var(0) <= (1 - _LINEAR_FIT) * least.var(0))[np.ptp(least, 0) > 0].all()
    chosen = [0]
    while len(chosen) < min(len(near), 2 if is_linear else _MOST_POINTS):
        cosines = (directions @ directions[chosen].T).max(1)
        cosines[chosen] = np.inf
        if len(chosen) > 1 and cosines.min() > _SAME_DIRECTION:
            break
        chosen.append(int(cosines.argmin()))
    return near[chosen].tolist()


def _chance(gaps: Array, declared: Array) -> float:
    """The probability that noise alone gives differences this large, by an F test.

    Args:
        gaps: New minus stored values, points × repeats × margins. The margins are pooled, and
            count as one, since their noise may be fully correlated.
        declared: The standard deviation of each margin's noise, or zeros if it was not given.
    """
    points, repeats, _ = gaps.shape
    signal = np.square(gaps.mean(1)).sum(1).mean() / (1 + 1 / repeats)
    variance = np.square(declared).sum()
    by_declared = stats.chi2.sf(points * signal / variance, points) if variance else 0.0
    # The declared noise alone never refuses g, since the real noise may be larger. Repeats show it.
    undecided = max(by_declared, _FALSE_ALARM)
    if repeats == 1:
        return undecided
    scatter = max(gaps.var(1, ddof=1).sum(1).mean(), variance, 1e-100)
    by_repeats = stats.f.sf(signal / scatter, points, points * (repeats - 1))
    # So few repeats give a weak estimate, so a declared level counts once they have confirmed it.
    if repeats == _MOST_ROUNDS and scatter <= 1.5 * variance:
        return stats.chi2.sf(points * signal / scatter, points)
    return min(by_repeats, undecided) if variance else by_repeats


def _refusal(loop: Loop, evidence: str) -> ValueError:
    return ChangedError(
        f"g has changed since it made the runs in {loop.directory}. {evidence} The stored runs are "
        "untouched. Give the changed model a new directory, or restore the old one. In a new "
        "directory the old runs still save calls, if you pass "
        f"coarse=Study.load({str(loop.directory)!r}).data. If you know that the difference does "
        "not matter, pass assume_unchanged=True."
    )
