"""A pool that follows the surrogate's plausible failures, down to the rarest."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel._base.checks import check_count
from torchrel._base.state import State
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.design import wide_design
from torchrel.pools.draws import Draws
from torchrel.pools.mixture import Mixture, fit_mixture, tempered
from torchrel.pools.pool import Pool, Predict

# An initial design determines a plane, with some points over to tell how far g departs from it.
_LEAST_DESIGN, _DESIGN_BEYOND_PLANE = 10, 5
# Beyond this, a step's pool would cost more than it tells. But it keeps so many points for each
# input, of which the mixture needs a few to place its centres.
_LARGEST_STEP, _LEAST_PER_INPUT = 9000, 30
# A step redraws at most this often; a mixture that still fits badly goes on in the next.
_MOST_ROUNDS = 4
# From this round on, a thin failure region is at fault, and the pool doubles up to a limit.
_GROWING_ROUND, _MOST_GROWTH = 2, 8
# Beyond the reach of the mixture, where more points would refine nothing.
_NEGLIGIBLE = 1e-18
# A final sample takes seconds at this size.
_MOST_POINTS, _MOST_VALUES = 4_000_000, 40_000_000
# It is drawn this much larger than seems needed, and is kept if its error is within this factor of
# the aim.
_SPARE, NEAR_ENOUGH = 1.2, 1.15
# From this size on, a sample consists of independent replicates, whose scatter measures its error.
_REPLICATED, _REPLICATES = 2**15, 16
# A sample grows by at most this factor at once, since the error of Sobol points can fall faster
# than 1 / √N. If that will not do, the mixture is first refitted to the sample's many failures.
_MOST_AT_ONCE, _REFIT_FAILURES = 6, 600
# Evaluated failures this far from every centre get components of their own, few and small.
_ANCHOR_DISTANCE, _ANCHORS, _ANCHOR_SHARE = 2.0, 8, 0.07


class MixtureState(State, frozen=True):
    """A `Mixture`, and how to sample it."""

    components: tuple[tuple[float, ...], ...] = ()
    """For each its centre, share, widths and radial width, in one row."""
    by_state: tuple[float, ...] = ()
    """The share of failure in each joint state of the discrete inputs."""
    growth: int = 1
    """How many times the usual size a pool needs, to hold enough points that may fail."""


@dataclass(frozen=True)
class ImportancePool(Pool[MixtureState]):
    """Adaptive importance sampling on the surrogate, with exact mixture weights.

    Args:
        size: The points of each step's pool. By default 4,000 and 100 more for each input,
            up to 9,000; and from 300 inputs on, 30 for each. The final estimate takes a fresh
            sample, as large as `rtol` needs.
    """

    size: int | None = None
    is_fixed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("The pool's size", self.size, 1000)

    def design_size(self, dim: int) -> int:
        return max(_LEAST_DESIGN, dim + _DESIGN_BEYOND_PLANE)

    def design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Wide at first. Stand-ins for runs that failed lie closer, where solvers cope better."""
        generator = draws.generator("design", attempt)
        design = wide_design(draws, generator, count)
        if draws.dim == 1 and attempt > 1:  # On a line, every design has the same points.
            design *= generator.uniform(0.5, 1)
        return design[1:] * 0.6 if attempt else design

    def draw(
        self,
        predict: Predict,
        draws: Draws,
        state: MixtureState | None,
        step: int,
        failures: Tensor,
    ) -> tuple[PoolPosterior, MixtureState]:
        """Draw from the last step's mixture, and again from a refitted one while it fits badly."""
        dim = draws.dim
        size = self.size or max(min(4000 + 100 * dim, _LARGEST_STEP), _LEAST_PER_INPUT * dim)
        generator = draws.generator("pool", step)
        state, least = state or MixtureState(), min(150 + 6 * dim, size / 16)
        growth = state.growth
        for attempt in range(1, _MOST_ROUNDS + 1):
            mixture = _anchored(_rebuilt(draws, state), failures)
            pool = predict(*_sample(mixture, state, draws, generator, growth * size))
            target = pool.weights.log() + pool.log_plausibility
            weights, whole = tempered(target, least)
            # Tempering alone would flatten the density too, long before a sharp region's edge.
            blurred, many = tempered(pool.log_plausibility, 1.5 * least)
            if not (whole or many) and pool.predicts_failure:
                weights = tempered(pool.weights.log() + blurred.clamp(min=1e-300).log(), least)[0]
                growth = min(2 * growth, _MOST_GROWTH) if attempt >= _GROWING_ROUND else growth
            elif growth > 1 and tempered(pool.log_plausibility, 4 * least)[1]:
                growth //= 2
            state = _fitted(pool.u, weights, draws, generator, growth)
            if whole:
                break
        return pool, state

    def refine(
        self,
        predict: Predict,
        draws: Draws,
        state: MixtureState,
        step: int,
        pool: PoolPosterior,
        cov: float,
    ) -> tuple[PoolPosterior, MixtureState]:
        """A fresh sample, large enough for a sampling coefficient of variation of about `cov`."""
        generator, size, proposal = draws.generator("final", step), len(pool.u), state
        most = min(_MOST_POINTS, _MOST_VALUES // draws.dim, draws.largest_pool())
        while size < most and pool.pf > _NEGLIGIBLE and pool.sampling_cov > NEAR_ENOUGH * cov:
            growth = _SPARE * (pool.sampling_cov / cov) ** 2
            if size >= _REPLICATED and growth > _MOST_AT_ONCE:
                target = pool.weights.log() + pool.log_plausibility
                proposal = _fitted(pool.u, tempered(target, _REFIT_FAILURES)[0], draws, generator)
            limit = _REPLICATED if size < _REPLICATED else size * _MOST_AT_ONCE
            size = int(min(size * growth, limit, most))
            count = _REPLICATES if size >= _REPLICATED else 1
            del pool  # Two large samples need not be in memory together.
            pool = predict(*_replicated(proposal, draws, generator, size // count, count))
            pool = replace(pool, replicates=count)
        return pool, state


def _replicated(
    state: MixtureState, draws: Draws, generator: np.random.Generator, size: int, count: int
) -> tuple[Tensor, Tensor]:
    """`count` independent samples of `size` points as one, whose weights give their mean."""
    mixture = _rebuilt(draws, state)
    u = torch.empty(count, size, draws.dim, dtype=torch.float64, device=draws.device)
    weights = u.new_empty(count, size)
    for k in range(count):
        u[k], weights[k] = _sample(mixture, state, draws, generator, size)
    return u.flatten(0, 1), weights.flatten() / count


def _sample(
    mixture: Mixture, state: MixtureState, draws: Draws, generator: np.random.Generator, size: int
) -> tuple[Tensor, Tensor]:
    if (strata := draws.strata) is None:
        return mixture.sample(draws, generator, size)
    if free := strata.free(draws.dim):
        mixture = replace(mixture, centres=mixture.centres[:, free], widths=mixture.widths[:, free])
        u, weights = mixture.sample(Draws(draws.seed, len(free), draws.device), generator, size)
    else:
        u = torch.empty(size, 0, dtype=torch.float64, device=draws.device)
        weights = u.new_full((size,), 1 / size)
    return strata.joined(u, weights, draws.tensor(state.by_state or strata.probabilities))


def _fitted(
    u: Tensor, weights: Tensor, draws: Draws, generator: np.random.Generator, growth: int = 1
) -> MixtureState:
    parts = list(vars(fit_mixture(u, weights, generator)).values())
    # The state is written as text at every step, and any mixture gives exact weights.
    rows = torch.column_stack(parts).round(decimals=3).tolist()
    by_state = draws.strata.shares(u, weights).tolist() if draws.strata else ()
    return MixtureState(tuple(map(tuple, rows)), tuple(by_state), growth)


def _rebuilt(draws: Draws, state: MixtureState) -> Mixture:
    rows, dim = draws.tensor(state.components).reshape(-1, 2 * draws.dim + 2), draws.dim
    return Mixture(rows[:, :dim], rows[:, dim], rows[:, dim + 1 : -1], rows[:, -1])


def _anchored(mixture: Mixture, failures: Tensor) -> Mixture:
    """With small components at evaluated failures that no centre is near, so that none is lost."""
    if len(mixture.centres):
        failures = failures[torch.cdist(failures, mixture.centres).amin(1) > _ANCHOR_DISTANCE]
    anchors = failures[failures.norm(dim=1).argsort()[:_ANCHORS]]
    share = _ANCHOR_SHARE * (float(mixture.shares.sum()) or 1.0) / max(len(anchors), 1)
    return Mixture(
        torch.cat([mixture.centres, anchors]),
        torch.cat([mixture.shares, anchors.new_full((len(anchors),), share)]),
        torch.cat([mixture.widths, torch.ones_like(anchors)]),
        torch.cat([mixture.radial, anchors.new_ones(len(anchors))]),
    )
