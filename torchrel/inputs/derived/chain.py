"""The chain rule, from derivatives in the physical inputs to those in a surrogate's coordinates."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base.arrays import on_host
from torchrel.inputs.derived.features import PhysicalFeatures
from torchrel.inputs.joint.inputs import Inputs, joint_of


class ChainRule:
    """Converts points and gradients to standard normal space or to scaled physical values.

    A periodic input counts as an ordinary one in both. Its sine and cosine cannot serve as
    coordinates, since g has a derivative only along the circle, and none normal to it.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    @cached_property
    def features(self) -> PhysicalFeatures:
        """The map from standard normal space to the scaled physical values."""
        return PhysicalFeatures(self._inputs)

    @cached_property
    def fields(self) -> list[tuple[int, Tensor]]:
        """For each random field, the column of its first term and its modes (points × terms)."""
        joint = joint_of(self._inputs)
        first = (joint.random_names.index(terms[0]) for terms in joint.terms.values())
        return list(zip(first, (on_host(law.modes) for law in joint.fields.values()), strict=True))

    @cached_property
    def _spreads(self) -> list[float]:
        return [self.features.scale_of(name)[1] for name in self._inputs.random_names]

    def to_features(self, gradients: Tensor) -> Tensor:
        """Convert derivatives in physical units (… × k) to those in the scaled values."""
        return gradients * gradients.new_tensor(self._spreads)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def to_normal(self, u: Tensor, gradients: Tensor) -> Tensor:
        """Convert the derivatives of m margins (n × m × k) to standard normal space, at `u`.

        A result is NaN if it depends on a derivative that is NaN, as it can for dependent inputs.
        """
        scaled = self.to_features(gradients)
        if self.features.is_identity:
            return scaled
        points = u.unsqueeze(1).expand_as(scaled).clone().requires_grad_()
        features, unknown = self.features(points), scaled.isnan()
        # Unequal weights keep the paths of several unknown derivatives from cancelling.
        weights = torch.linspace(1, 2, u.shape[1], dtype=u.dtype, device=u.device).log1p()
        known, touched = (
            torch.autograd.grad(features, points, seed, retain_graph=True)[0]
            for seed in (scaled.nan_to_num(0), unknown * weights)
        )
        return known.masked_fill(unknown | (touched != 0), math.nan)
