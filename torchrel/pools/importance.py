"""A pool that follows the surrogate's plausible failures, down to the rarest."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchrel.inputs.checks import check_count
from torchrel.models.surrogates import Memory
from torchrel.moments.pool import Outlook
from torchrel.pools.design import wide_design
from torchrel.pools.draws import Draws, Look
from torchrel.pools.mixture import Mixture, fit_mixture, tempered

_MOST_ROUNDS = 4
# Beyond the reach of the mixture, where more points would refine nothing.
_NEGLIGIBLE = 1e-18
_MOST_POINTS, _MOST_VALUES = 4_000_000, 40_000_000
_ANCHORS, _ANCHOR_SHARE = 8, 0.07


@dataclass(frozen=True)
class ImportancePool:
    """Adaptive importance sampling on the surrogate, with exact mixture weights.

    Args:
        size: The points of each step's pool. By default 4,000 and 100 more for each input.
            The final estimate takes a fresh sample, as large as `rtol` needs.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("The pool's size", self.size, 1000)

    def _design_size(self, dim: int) -> int:
        return max(10, dim + 5)

    def _design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Wide at first. Stand-ins for runs that failed lie closer, where solvers cope better."""
        generator = draws.generator("design", attempt)
        design = wide_design(draws, generator, count)
        if draws.dim == 1 and attempt > 1:  # On a line, every design has the same points.
            design *= generator.uniform(0.5, 1)
        return design[1:] * 0.6 if attempt else design

    def _survey(
        self, look: Look, draws: Draws, memory: Memory, step: int, failures: Tensor
    ) -> tuple[Outlook, Memory]:
        """Draw from the last step's mixture, and again from a refitted one while it fits badly."""
        size = self.size or 4000 + 100 * draws.dim
        generator = draws.generator("pool", step)
        mixture = _recalled(draws, memory)
        for _ in range(_MOST_ROUNDS):
            outlook = look(*_anchored(mixture, failures).sample(draws, generator, size))
            target = outlook.weights.log() + outlook.log_plausibility
            weights, whole = tempered(target, min(150 + 6 * draws.dim, size / 10))
            mixture = fit_mixture(outlook.u, weights, generator)
            if whole:
                break
        return outlook, {name: values.tolist() for name, values in vars(mixture).items()}

    def _refine(
        self, look: Look, draws: Draws, memory: Memory, step: int, outlook: Outlook, cov: float
    ) -> tuple[Outlook, Memory]:
        """A fresh sample, large enough for a sampling coefficient of variation of `cov`."""
        mixture, generator = _recalled(draws, memory), draws.generator("final", step)
        most = min(_MOST_POINTS, _MOST_VALUES // draws.dim, draws.largest_pool())
        size = len(outlook.u)
        while size < most and outlook.pf > _NEGLIGIBLE and outlook.sampling_cov > cov:
            size = int(min(size * 1.2 * min(outlook.sampling_cov / cov, 12) ** 2, most))
            outlook = look(*mixture.sample(draws, generator, size))
        return outlook, memory


def _recalled(draws: Draws, memory: Memory) -> Mixture:
    centres, shares, widths = (draws.tensor(memory.get(part.name, [])) for part in fields(Mixture))
    return Mixture(centres.reshape(-1, draws.dim), shares, widths.reshape(-1, 2))


def _anchored(mixture: Mixture, failures: Tensor) -> Mixture:
    """With small components at evaluated failures that no centre is near, so that none is lost."""
    if len(mixture.centres):
        failures = failures[torch.cdist(failures, mixture.centres).amin(1) > 2]
    anchors = failures[failures.norm(dim=1).argsort()[:_ANCHORS]]
    share = _ANCHOR_SHARE * (float(mixture.shares.sum()) or 1.0) / max(len(anchors), 1)
    return Mixture(
        torch.cat([mixture.centres, anchors]),
        torch.cat([mixture.shares, anchors.new_full((len(anchors),), share)]),
        torch.cat([mixture.widths, anchors.new_ones(len(anchors), 2)]),
    )
