"""Adaptive importance sampling: a pool that follows the failures which the surrogate predicts."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel._base import State, check_count
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.design import wide_design
from torchrel.pools.draws import Draws
from torchrel.pools.mixture import Mixture, effective_size, fit_mixture, tempered
from torchrel.pools.pool import Pool, Predict
from torchrel.pools.slabs import fit_slabs, sample_slabs

# The initial design has at least the first number of points, and the second number more than there
# are inputs. That determines a plane, with some points over to show how far g departs from it.
_LEAST_DESIGN, _DESIGN_BEYOND_PLANE = 10, 5
# A step's pool has a base size and more points for each input. That gives Pf within a few per
# cent, which is enough to pick the next run and to tell when a final sample is worth drawing.
_BASE_SIZE, _SIZE_PER_INPUT = 2400, 100
# Its size is capped, since the cost of each point also grows with the inputs. But the mixture needs
# several points for each input to place its centres, so this many for each override the cap.
_LARGEST_STEP, _LEAST_PER_INPUT = 9000, 30
# A step draws its pool at most this often. If the mixture still fits badly, the next step goes on.
_MOST_ROUNDS = 4
# If a refitted mixture still finds few failures in this round, the failure region must be thin.
# The pool then doubles in each round, up to this many times its usual size, which bounds the time.
_GROWING_ROUND, _MOST_GROWTH = 2, 16
# A smaller Pf lies beyond the mixture's farthest centres, so a larger sample would not refine it.
_NEGLIGIBLE = 1e-18
# The limits of a final sample, in points and in coordinates. It takes seconds at this size.
_MOST_POINTS, _MOST_VALUES = 4_000_000, 40_000_000
# A final sample is drawn this many times as large as seems needed, and is accepted if its sampling
# error is at most `NEAR_ENOUGH` times the aim. Both make a second draw unlikely.
_SPARE, NEAR_ENOUGH = 1.2, 1.15
# From this size on, a sample consists of this many independent replicates, whose scatter measures
# its error.
_REPLICATED, _REPLICATES = 2**15, 16
# Up to this growth, a sample is kept and gets more replicates. For more, it is drawn anew with
# larger replicates, because the error of Sobol points can then fall faster than 1 / √N.
_MOST_EXTENSION = 4
# For the same reason, a new sample is at most this many times as large as the last. If it needs to
# be larger still, the mixture is first refitted, to an effective number of this many failures.
_MOST_AT_ONCE, _REFIT_FAILURES = 6, 600
# The mixture seldom samples this far from all of its centres, so a run that failed there becomes a
# centre itself, an anchor. There are at most this many anchors, and together they get this share of
# the other components' points, which costs little if they find nothing.
_ANCHOR_DISTANCE, _ANCHORS, _ANCHOR_SHARE = 2.0, 8, 0.07
# The numerator of a conditional probability gets this many times as many points as the denominator,
# since about half of them fall on the safe side.
_FOR_NUMERATOR = 2.0


class MixtureState(State, frozen=True):
    """The sampling distribution that one step hands to the next."""

    components: tuple[tuple[float, ...], ...] = ()
    """A row for each component of the `Mixture`: its centre, share, widths and radial width."""
    by_state: tuple[float, ...] = ()
    """The share of Pf in each joint state of the discrete inputs."""
    growth: int = 1
    """How many times its usual size the pool must be to hold enough points that may fail."""
    axes: tuple[tuple[float, ...], ...] = ()
    """If the mixture lies in a subspace: orthonormal rows that span it, as its coordinates."""
    slabs: tuple[tuple[float, ...], ...] = ()
    """For a conditional probability, the rows of `fit_slabs` in place of `components`."""


@dataclass(frozen=True)
class ImportancePool(Pool[MixtureState]):
    """Adaptive importance sampling on the surrogate, from a mixture of normal distributions.

    The mixture is refitted at each step to the points that the surrogate thinks may fail. So the
    pool reaches rare events with a few thousand points.

    Args:
        size: The number of points in each step's pool. By default it is 2,400 and 100 more for
            each input, up to 9,000; and from 300 inputs on, 30 for each. The final estimate takes
            a fresh sample, as large as `rtol` needs.
    """

    size: int | None = None
    is_fixed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("The pool's size", self.size, 1000)

    def design_size(self, dim: int) -> int:
        return max(_LEAST_DESIGN, dim + _DESIGN_BEYOND_PLANE)

    def design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """A wide design. Replacements lie closer to the origin, where a solver fails less often."""
        generator = draws.generator("design", attempt)
        design = wide_design(draws, generator, count)
        if draws.dim == 1 and attempt > 1:  # On a line, every attempt would give the same points.
            design *= generator.uniform(0.5, 1)
        return design[1:] * 0.6 if attempt else design

    def draw(
        self, predict: Predict, draws: Draws, state: MixtureState | None, step: int, failed: Tensor
    ) -> tuple[PoolPosterior, MixtureState]:
        """Draw from the last step's mixture and refit it. Repeat while it finds too few failures.

        The mixture is fitted to the density of the inputs times the probability of failure, as in
        the cross-entropy method. Where too few points carry that target, it is tempered.
        """
        generator = draws.generator("pool", step)
        state = self._oriented(predict, draws, generator, state or MixtureState(), failed)
        dim = len(state.axes) or draws.dim
        usual = min(_BASE_SIZE + _SIZE_PER_INPUT * dim, _LARGEST_STEP)
        size = self.size or max(usual, _LEAST_PER_INPUT * dim)
        # The effective sample size that a fit needs to place its centres. A pool that is too small
        # to reach that makes do with a sixteenth of its size.
        least, growth = min(150 + 6 * dim, size / 16), state.growth
        for attempt in range(1, _MOST_ROUNDS + 1):
            pool = predict(*sample_state(state, draws, generator, growth * size, failed))
            if isinstance(pool, ConditionalPool):
                state, is_enough = _conditional_state(pool, least, draws, generator)
                if is_enough:
                    break
                continue
            weights, is_enough = tempered(pool.weights.log() + pool.log_plausibility, least)
            # The effective number of points that may fail, whatever their importance weights.
            failing = effective_size(pool.log_plausibility)
            # Near a sharp edge of the failure region, tempering the whole target would flatten the
            # density of the inputs long before it softened that edge. So if few points may fail,
            # the probability of failure is tempered first, by itself.
            if not is_enough and pool.predicts_failure and failing < 1.5 * least:
                softened = tempered(pool.log_plausibility, 1.5 * least)[0].clamp(min=1e-300)
                weights = tempered(pool.weights.log() + softened.log(), least)[0]
                growth = min(2 * growth, _MOST_GROWTH) if attempt >= _GROWING_ROUND else growth
            elif growth > 1 and failing >= 4 * least:
                growth //= 2
            state = fitted_state(pool.u, weights, draws, generator, growth, state.axes)
            if is_enough:
                break
        return pool, state

    def _oriented(
        self,
        predict: Predict,
        draws: Draws,
        generator: np.random.Generator,
        state: MixtureState,
        failed: Tensor,
    ) -> MixtureState:
        """The last step's `state`, in the coordinates in which this step fits its mixture."""
        return state

    def refine(
        self,
        predict: Predict,
        draws: Draws,
        state: MixtureState,
        step: int,
        pool: PoolPosterior,
        cov: float,
    ) -> tuple[PoolPosterior, MixtureState]:
        """Draw a fresh sample, and enlarge it until its sampling error is about `cov`."""
        generator, proposal, no_runs = draws.generator("final", step), state, pool.u[:0].clone()
        most = min(_MOST_POINTS, _MOST_VALUES // draws.dim, draws.largest_pool())

        def replicated(size: int, count: int) -> PoolPosterior:
            """`count` independent samples of `size` points, weighted to give their average."""
            u = torch.empty(count, size, draws.dim, dtype=torch.float64, device=draws.device)
            weights = u.new_empty(count, size)
            for k in range(count):
                u[k], weights[k] = sample_state(proposal, draws, generator, size, no_runs)
            return replace(predict(u.flatten(0, 1), weights.flatten() / count), replicates=count)

        while pool.pf > _NEGLIGIBLE and pool.sampling_cov > NEAR_ENOUGH * cov:
            size, count = len(pool.u), pool.replicates
            if size >= most:
                break
            growth = min((pool.sampling_cov / cov) ** 2, most / size)
            if count > 1 and growth <= _MOST_EXTENSION:
                more = max(math.ceil((growth - 1) * count), _REPLICATES // 2)
                pool = pool.joined(replicated(size // count, more))
                continue
            if count > 1 and growth > _MOST_AT_ONCE and isinstance(pool, ConditionalPool):
                proposal = _conditional_state(pool, _REFIT_FAILURES, draws, generator)[0]
            elif count > 1 and growth > _MOST_AT_ONCE:
                weights = tempered(pool.weights.log() + pool.log_plausibility, _REFIT_FAILURES)[0]
                proposal = fitted_state(pool.u, weights, draws, generator, axes=state.axes)
            limit = size * _MOST_AT_ONCE if size >= _REPLICATED else _REPLICATED
            size = int(min(size * growth * _SPARE, limit, most))
            count = _REPLICATES if size >= _REPLICATED else 1
            del pool  # Two large samples need not be in memory together.
            pool = replicated(math.ceil(size / count), count)
        return pool, state


def sample_state(
    state: MixtureState, draws: Draws, generator: np.random.Generator, size: int, failed: Tensor
) -> tuple[Tensor, Tensor]:
    """`size` points and their weights, from the mixture of `state` and anchors at `failed` runs."""
    if state.axes:
        axes, within = draws.tensor(state.axes), Draws(draws.seed, len(state.axes), draws.device)
        in_subspace = MixtureState(state.components)
        along, weights = sample_state(in_subspace, within, generator, size, failed @ axes.T)
        u, axes = draws.normal(generator, size).to(draws.device), axes.to(draws.device)
        return u.addmm_(along - u @ axes.T, axes), weights
    rows, dim, strata = draws.tensor(state.slabs or state.components), draws.dim, draws.strata
    rows = rows if state.slabs else rows.reshape(-1, 2 * dim + 2)
    rows = torch.cat([rows, _anchors(rows, failed)])
    # Discrete inputs with few states are stratified, and the mixture covers only the others.
    free = strata.free(dim) if strata else list(range(dim))
    if state.slabs:
        u, weights = sample_slabs(rows, free, draws, generator, size)
    elif free:
        centres, shares, widths, radial = rows.split([dim, 1, dim, 1], 1)
        mixture = Mixture(centres[:, free], shares[:, 0], widths[:, free], radial[:, 0])
        u, weights = mixture.sample(Draws(draws.seed, len(free), draws.device), generator, size)
    else:
        u = torch.empty(size, 0, dtype=torch.float64, device=draws.device)
        weights = u.new_full((size,), 1 / size)
    if strata is None:
        return u, weights
    return strata.joined(u, weights, draws.tensor(state.by_state or strata.probabilities))


def _anchors(rows: Tensor, failed: Tensor) -> Tensor:
    """Further `MixtureState.components`: unit normals at failed runs that no centre is near.

    They keep a failure mode in the pool once a run has shown it, however small it seems.
    """
    dim = failed.shape[1]
    if len(rows):
        failed = failed[torch.cdist(failed, rows[:, :dim]).amin(1) > _ANCHOR_DISTANCE]
    centres = failed[failed.norm(dim=1).argsort()[:_ANCHORS]]
    anchors = torch.cat([centres, centres.new_ones(len(centres), rows.shape[1] - dim)], 1)
    anchors[:, dim] = _ANCHOR_SHARE * (float(rows[:, dim].sum()) or 1.0) / max(len(centres), 1)
    return anchors


def _conditional_state(
    pool: ConditionalPool, least: float, draws: Draws, generator: np.random.Generator
) -> tuple[MixtureState, bool]:
    """Fit components to both sums of a conditional probability, tempered to `least` points each.

    Returns:
        The state, and whether the pool had enough points without tempering.
    """
    aims, enough = zip(*(tempered(pool.drawn.log() + t, least) for t in pool.targets), strict=True)
    numerator, denominator = (fit_slabs(pool.u, each, pool.normals, generator) for each in aims)
    numerator[:, draws.dim] *= _FOR_NUMERATOR
    rows = torch.cat([numerator, denominator]).round(decimals=6).tolist()
    by_state = draws.strata.shares(pool.u, (aims[0] + aims[1]) / 2).tolist() if draws.strata else ()
    return MixtureState(by_state=tuple(by_state), slabs=tuple(map(tuple, rows))), all(enough)


def fitted_state(
    u: Tensor,
    weights: Tensor,
    draws: Draws,
    generator: np.random.Generator,
    growth: int = 1,
    axes: tuple[tuple[float, ...], ...] = (),
) -> MixtureState:
    """The state with a mixture fitted to the points `u`, whose target `weights` sum to one."""
    within = u @ draws.tensor(axes).T if axes else u
    parts = list(vars(fit_mixture(within, weights, generator)).values())
    # Rounding keeps the stored state short. It biases nothing, since the importance weights are
    # computed from the rounded mixture.
    rows = torch.column_stack(parts).round(decimals=3).tolist()
    by_state = draws.strata.shares(u, weights).tolist() if draws.strata else ()
    return MixtureState(tuple(map(tuple, rows)), tuple(by_state), growth, axes)
