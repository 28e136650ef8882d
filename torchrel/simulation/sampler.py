"""Draws weighted samples from the pool's mixtures, and runs g on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.inputs import joint_of
from torchrel.pools import Domain, MixtureState, fitted_state, sample_state, tempered
from torchrel.simulation.margin import SystemMargin


@dataclass(frozen=True)
class Batch:
    """N points in standard normal space, their weights φ / (N q), and the system's margins."""

    u: Tensor
    weights: Tensor
    margins: Tensor

    @staticmethod
    def joined(batches: "list[Batch]") -> "Batch":
        """All points of the `batches`, with their weights as they are."""
        return Batch(*(torch.cat([getattr(b, f.name) for b in batches]) for f in fields(Batch)))

    def where(self, mask: Tensor) -> "Batch":
        """The points that `mask` selects, on the host."""
        rows = mask.nonzero()[:, 0]
        return to_device(Batch(self.u[rows], self.weights[rows], self.margins[rows]), HOST)

    def unsafe(self) -> "Batch":
        """The points that fail or whose sign is open, on the host."""
        return self.where(~(self.margins > 0))


class Sampler:
    """The source of all batches of one simulation.

    Args:
        margin: The user's g.
        domain: The inputs and the random numbers.
        show: Is called after each batch.

    Attributes:
        usual: The size of a batch that is drawn to fit a mixture to.
        least: The effective number of points that such a fit needs to place its centres.
    """

    def __init__(
        self, margin: SystemMargin, domain: Domain, usual: int, show: Callable[[], None]
    ) -> None:
        self.margin, self.domain, self.usual, self._show = margin, domain, usual, show
        self.least = usual / 16
        self._generator = domain.draws.generator("simulation")
        # A search scales the coordinates, so it cannot keep them at the discrete inputs' states.
        self._draws = {True: domain.draws, False: replace(domain.draws, strata=None)}

    def draw(
        self, state: MixtureState | None, size: int, scale: float = 1.0, stratified: bool = False
    ) -> Batch:
        """Sample the mixture of `state`, or for None the inputs, and run g at `scale` times u."""
        draws = self._draws[stratified]
        if state is None:
            u = draws.quasi_normal(self._generator, size)
            weights = u.new_full((size,), 1 / size)
        else:
            no_anchors = draws.tensor([]).view(0, draws.dim)
            u, weights = sample_state(state, draws, self._generator, size, no_anchors)
        batch = Batch(u, weights, self.margin(scale * u))
        self._show()
        return batch

    def fit(self, wanted: Batch, stratified: bool = False) -> MixtureState:
        """Fit a mixture to the `wanted` points, as in the cross-entropy method."""
        draws, weights, is_open = self._draws[stratified], wanted.weights, wanted.margins.isnan()
        # A large region without values must not crowd out the failures.
        if 0 < (known := float(weights[~is_open].sum())) < (lost := float(weights[is_open].sum())):
            weights = torch.where(is_open, weights * (known / lost), weights)
        weights = tempered(weights.log(), min(self.least, math.ceil(len(weights) / 2)))[0]
        u = joint_of(self.domain.inputs).snap(wanted.u) if draws.strata else wanted.u
        return fitted_state(u, weights, draws, self._generator)
