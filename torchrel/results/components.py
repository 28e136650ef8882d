"""Each margin's own failure probability and model, computed when they are asked for.

The pool of a system concentrates on its likeliest failures, and may hold no point at which a given
margin fails. So the estimates here draw pools of their own.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel._base import HOST, Subsystem, to_device
from torchrel.learning.cases import Case
from torchrel.learning.fits import Fits
from torchrel.models.adapters.posteriors import Posterior, model_on
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.moments.estimate import Z_95, Estimate, with_missed_mode
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools import Pool, thinned
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.results.profile import Profile, profile_of
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.probes import unexplored

# Components are by-products, so their sampling error (coefficient of variation) is not brought
# below this.
_LEAST_COV = 0.01
# Up to this many margins, each gets a pool of its own. More margins share one pool.
_MOST_POOLS = 64
# A profile predicts every member at a subsample of the shared pool. Its size is chosen, between the
# two limits, to keep the number of member-point pairs at `_PROFILE_PAIRS`, which is a few seconds'
# work. The bands allow for the sampling error.
_PROFILE_PAIRS, _FEWEST_POINTS, _MOST_POINTS = 2**29, 2**12, 2**14
# The member-point pairs of one block. They take 8 MB, which the allocator reuses, whereas it would
# map larger blocks anew each time.
_BLOCK_PAIRS = 2**20


T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class ByMargin(Mapping[str, T]):
    """A read-only dict by the margins' `names`, which computes a value when it is looked up.

    `compute` takes the margin's column, and `what` names the values when the dict is printed.
    """

    names: Margins
    compute: Callable[[int], T]
    what: str

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __repr__(self) -> str:
        return f"<{self.what} of {len(self):,} margins: {self.names}>"

    def __getitem__(self, name: str) -> T:
        if name not in self:
            raise KeyError(name)
        return self.compute(self.names.index(name))


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """Computes each margin's estimate and model, and the profiles along arrays of margins.

    It keeps the parts of a `Case` that it needs and not the case itself, which holds the user's
    functions and so could not be pickled.
    """

    data: Evaluations
    fits: Fits
    assessment: Assessment
    pool_kind: Pool[Any]
    sampling_cov: float
    _estimates: dict[int, Estimate] = field(default_factory=dict)
    _profiles: dict[tuple[str, ...], Profile] = field(default_factory=dict)

    @staticmethod
    def of(case: Case) -> "Components":
        """Return the components of the system that `case` is about."""
        pool_kind = case.known.parts.pool
        return Components(case.data, case.fits, case.assessment, pool_kind, case.sampling_cov)

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        """Each margin's own Pf, by its name."""
        return ByMargin(self.data.margins, self._estimate, "Estimates")

    @property
    def models(self) -> Mapping[str, Model]:
        """Each margin's BoTorch model, by its name."""
        return ByMargin(self.data.margins, self._model, "Models")

    def _estimate(self, column: int) -> Estimate:
        if len(self.data.margins) > _MOST_POOLS:
            return self._from_shared_pool(column)
        if column not in self._estimates:
            self._estimates[column] = self._from_own_pool(column)
        return self._estimates[column]

    @torch.inference_mode(False)
    def _model(self, column: int) -> Model:
        return model_on(self.member(column).fitted.model(), self.fits.domain.draws.device)

    def likeliest(self, count: int) -> dict[str, Estimate]:
        """Return the estimates of the `count` margins with the largest Pf, from the shared pool."""
        pf = self._all_members.pf
        columns = [k for k in pf.topk(count).indices.tolist() if pf[k] > 0]
        return {self.data.margins[k]: self._from_shared_pool(k) for k in columns}

    def member(self, column: int) -> MarginSurrogate:
        """Return the surrogate of the margin in that `column` of `y`."""
        owner, place = self._places[:, column].tolist()
        return self.fits.margins[owner].member(place)

    def profile(self, names: tuple[str, ...]) -> Profile:
        """Return the profile along the arrays with these `names`, as `Result.profile` describes."""
        arrays = {output.name: output for output in self.data.margins.outputs if output.is_array}
        names = names or tuple(arrays)
        if not names or not set(names) <= arrays.keys():
            raise ValueError(
                f"A profile needs the names of arrays that g returns, and those are: "
                f"{', '.join(arrays) or 'none'}. Got {', '.join(map(repr, names)) or 'none'}."
            )
        if len({arrays[name].shape for name in names}) > 1:
            shapes = ", ".join(f"{name} {arrays[name].shape}" for name in names)
            raise ValueError(f"Only arrays of one shape can be joined, not {shapes}. Name one.")
        if names not in self._profiles:
            found = self._profile(names, arrays[names[0]].shape, [arrays[n].columns for n in names])
            self._profiles[names] = to_device(found, self.fits.domain.draws.device)
        return self._profiles[names]

    @cached_property
    def _all_members(self) -> Profile:
        """The profile over all margins, as if they were one array."""
        return self._profile((), (len(self.data.margins),), [range(len(self.data.margins))])

    @cached_property
    def _places(self) -> Tensor:
        """2 × m: for each margin, the number of a subsystem that has it, and its position there."""
        places = self.fits.subsystems[0].columns.new_zeros(2, len(self.data.margins))
        for k, subsystem in enumerate(self.fits.subsystems):
            places[0, subsystem.columns] = k
            places[1, subsystem.columns] = torch.arange(len(subsystem.columns), device=HOST)
        return places

    def _from_shared_pool(self, k: int) -> Estimate:
        found = self._all_members
        return Estimate(float(found.pf[k]), (float(found.low[k]), float(found.high[k])))

    def _from_own_pool(self, column: int) -> Estimate:
        """Estimate one margin's Pf. If nothing suggests that it fails, give only an upper bound."""
        own = Subsystem(self.data.margins[column], torch.tensor([column], device=HOST))
        fits = self.fits.in_series([own], [self.member(column)])
        failed = self.data.observations().margins(column).most <= 0
        pool = self._pool(fits.posteriors[:1], failed)
        alone = replace(
            self.assessment, pool=pool, uncertainty=fits.uncertainty[:1], sample=VARIANCE_SAMPLE
        )
        if failed.any() or pool.predicts_failure:
            return alone.estimate
        return with_missed_mode(alone.estimate, unexplored(self.assessment.local)[1])

    def _pool(self, posteriors: Sequence[Posterior], failed: Tensor) -> PoolPosterior:
        """Draw a pool for the series system of `posteriors`.

        `failed` marks the runs that fail it.
        """
        system, draws = System.of([[k] for k in range(len(posteriors))]), self.fits.domain.draws
        discount = self.assessment.pool.discount_below

        def predict(u: Tensor, weights: Tensor) -> PoolPosterior:
            pool = PoolPosterior.of(system, posteriors, u, weights, discount)
            return self.fits.estimand.weigh(self.fits, pool)

        state = None
        for step in range(2):
            pool, state = self.pool_kind.draw(predict, draws, state, step, self.data.u[failed])
        cov = max(self.sampling_cov, _LEAST_COV)
        return self.pool_kind.refine(predict, draws, state, len(self.data), pool, cov)[0]

    def _profile(
        self, names: tuple[str, ...], shape: tuple[int, ...], arrays: list[range]
    ) -> Profile:
        """Compute a profile. Each of `arrays` holds the columns of one array of that `shape`."""
        columns = torch.stack([torch.arange(a.start, a.stop, device=HOST) for a in arrays])
        owners = self._places[0, columns].unique().tolist()
        failed = (self.data.observations().most[:, columns.flatten()] <= 0).any(1)
        pool = self._pool([self._minimum_of(owner) for owner in owners], failed)
        # Subsample the pool, in proportion to the chance that any member fails if the surrogates
        # are at the lower ends of their 95 % bands.
        pessimistic = torch.stack([Z_95 - points.mean / points.std for points in pool.margins])
        chance = torch.special.ndtr(pessimistic.amax(0)).clamp(min=1e-300)
        count = min(max(_PROFILE_PAIRS // columns.numel(), _FEWEST_POINTS), _MOST_POINTS)
        taken = thinned(pool.weights * chance, count)
        weights = (pool.weights @ chance) / (count * chance[taken])
        located = enumerate(self.fits.margins_at(pool.u[taken]))
        scorers = {owner: margin.scorer(x) for owner, (margin, x) in located if owner in owners}

        def scores(block: Tensor) -> Tensor:
            owner, place = self._places[:, block]
            parts = [scorers[k](place[owner == k]) for k in owner.unique().tolist()]
            if len(parts) == 1:
                return parts[0]
            return torch.cat(parts, 1)[:, owner.argsort(stable=True).argsort()]

        blocks = columns.split(_BLOCK_PAIRS // count, 1)
        joined = (reduce(torch.minimum, map(scores, block)) for block in blocks)
        return profile_of(names, shape, weights, joined)

    def _minimum_of(self, owner: int) -> Posterior:
        """The posterior of the least margin of subsystem `owner`, even of a parallel one."""
        margin = self.fits.margins[owner]
        if isinstance(fitted := margin.fitted, ArraySurrogate) and fitted.extreme.sign < 0:
            least = replace(margin, fitted=replace(fitted, posterior=fitted.extreme.least()))
            return self.fits.in_series([self.fits.subsystems[owner]], [least]).posteriors[0]
        return self.fits.posteriors[owner]
