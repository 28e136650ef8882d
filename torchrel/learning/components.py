"""Each margin's own failure probability, which the system's pool may say little about."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel._base.devices import to_device
from torchrel.learning.fits import Fits
from torchrel.models.adapters.posteriors import Posterior, model_on
from torchrel.models.arrays.members import Extreme
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.moments.estimate import Z_95, Estimate, allowing
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools.mixture import thinned
from torchrel.pools.pool import Pool
from torchrel.records.data import Evaluations
from torchrel.results.profile import Profile, profile_of
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.probes import unreached

# Components are by-products, and not worth a finer sample than this.
_LEAST_COV = 0.01
# Up to this many margins each get a pool. More share one.
_MOST_POOLS = 64
# A profile reads every member at a sample of that pool. The sample shrinks, within these limits, to
# keep the pairs of a member and a point to a few seconds' work. The bands allow for its size.
_PROFILE_PAIRS, _FEWEST_POINTS, _MOST_POINTS = 2**29, 2**12, 2**14
# The pairs of one block: 8 MB, which the allocator reuses where it would map larger blocks anew.
_BLOCK_PAIRS = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Components(Mapping[str, Estimate]):
    """By the margins' names. An estimate is made when it is first asked for."""

    data: Evaluations
    fits: Fits
    assessment: Assessment
    kind: Pool[Any]
    sampling_cov: float
    _estimates: dict[int, Estimate] = field(default_factory=dict)
    _profiles: dict[tuple[str, ...], Profile] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.data.margins)

    def __iter__(self) -> Iterator[str]:
        return iter(self.data.margins)

    def __contains__(self, name: object) -> bool:
        return name in self.data.margins

    def __repr__(self) -> str:
        return f"<Estimates of {len(self):,} margins: {self.data.margins}>"

    def __getitem__(self, name: str) -> Estimate:
        if name not in self:
            raise KeyError(name)
        column = self.data.margins.index(name)
        if len(self) > _MOST_POOLS:
            every = self._every
            pf, low, high = (float(part[column]) for part in (every.pf, every.low, every.high))
            return Estimate(pf, (low, high))
        if column not in self._estimates:
            self._estimates[column] = self._alone(column)
        return self._estimates[column]

    def likeliest(self, count: int) -> dict[str, Estimate]:
        """Those with the largest Pf, from one sample for all."""
        every = self._every
        return {
            self.data.margins[k]: Estimate(
                float(every.pf[k]), (float(every.low[k]), float(every.high[k]))
            )
            for k in every.pf.topk(count).indices.tolist()
            if every.pf[k] > 0
        }

    def member(self, column: int) -> MarginSurrogate:
        owner, place = self._places[:, column].tolist()
        return self.fits.margins[owner].member(place)

    def profile(self, names: tuple[str, ...]) -> Profile:
        arrays = {output.name: output for output in self.data.outputs if output.is_array}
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
    def _every(self) -> Profile:
        return self._profile((), (len(self),), [range(len(self))])

    @cached_property
    def _places(self) -> Tensor:
        """2 × m: a subsystem that has each margin, and its place there."""
        places = self.fits.subsystems[0].columns.new_zeros(2, len(self))
        for k, subsystem in enumerate(self.fits.subsystems):
            places[0, subsystem.columns] = k
            places[1, subsystem.columns] = torch.arange(
                len(subsystem.columns), device=places.device
            )
        return places

    def _alone(self, column: int) -> Estimate:
        margin, failed = self.member(column), self.data.y[:, column] <= 0
        pool = self._pool([self.fits.extended(margin.posterior)], failed)
        alone = replace(
            self.assessment, pool=pool, uncertainty=[self.fits.uncertainty_of(margin)],
            sample=VARIANCE_SAMPLE, least_variance=0.0,
        )  # fmt: skip
        if failed.any() or pool.predicts_failure:
            return alone.estimate
        return allowing(alone.estimate, unreached(self.assessment.own)[1])

    def _pool(self, posteriors: Sequence[Posterior], failed: Tensor) -> PoolPosterior:
        """For those in series. `failed` marks the runs at which one of them did."""
        system, draws = System.of([[k] for k in range(len(posteriors))]), self.fits.domain.draws
        discount = self.assessment.pool.discount_below
        predict = partial(PoolPosterior.of, system, posteriors, discount_below=discount)
        state = None
        for step in range(2):
            pool, state = self.kind.draw(predict, draws, state, step, self.data.u[failed])
        cov = max(self.sampling_cov, _LEAST_COV)
        return self.kind.refine(predict, draws, state, len(self.data), pool, cov)[0]

    def _profile(
        self, names: tuple[str, ...], shape: tuple[int, ...], arrays: list[range]
    ) -> Profile:
        columns = torch.stack(
            [torch.arange(a.start, a.stop, device=self.data.y.device) for a in arrays]
        )
        owners = self._places[0, columns].unique().tolist()
        failed = (self.data.y[:, columns.flatten()] <= 0).any(1)
        pool = self._pool([self._least(owner) for owner in owners], failed)
        # Thinned to the points at which any of them may fail.
        hopeful = torch.stack([Z_95 - points.mean / points.std for points in pool.margins]).amax(0)
        chance = torch.special.ndtr(hopeful).clamp(min=1e-300)
        count = min(max(_PROFILE_PAIRS // columns.numel(), _FEWEST_POINTS), _MOST_POINTS)
        taken = thinned(pool.weights * chance, count)
        weights = (pool.weights @ chance) / (count * chance[taken])
        u = self.fits.locate(pool.u[taken])
        scorers = {owner: self.fits.margins[owner].scorer(u) for owner in owners}

        def scores(block: Tensor) -> Tensor:
            owner, place = self._places[:, block]
            parts = [scorers[k](place[owner == k]) for k in owner.unique().tolist()]
            if len(parts) == 1:
                return parts[0]
            return torch.cat(parts, 1)[:, owner.argsort(stable=True).argsort()]

        blocks = columns.split(_BLOCK_PAIRS // count, 1)
        joined = (reduce(torch.minimum, map(scores, block)) for block in blocks)
        return profile_of(names, shape, weights, joined)

    def _least(self, owner: int) -> Posterior:
        """Of that subsystem's margins, also where the subsystem needs them all to fail."""
        fitted = self.fits.margins[owner].fitted
        if isinstance(fitted, ArraySurrogate) and fitted.extreme.sign < 0:
            return self.fits.extended(Extreme(fitted.extreme.members, 1))
        return self.fits.posteriors[owner]


@dataclass(frozen=True, eq=False, repr=False)
class Models(Mapping[str, Model]):
    """Each margin's BoTorch model, built when it is asked for."""

    components: Components

    def __len__(self) -> int:
        return len(self.components)

    def __iter__(self) -> Iterator[str]:
        return iter(self.components)

    def __repr__(self) -> str:
        return f"<Models of {len(self):,} margins: {self.components.data.margins}>"

    def __getitem__(self, name: str) -> Model:
        if name not in self.components:
            raise KeyError(name)
        margin = self.components.member(self.components.data.margins.index(name))
        with torch.inference_mode(False):
            return model_on(margin.fitted.model(), self.components.fits.domain.draws.device)
