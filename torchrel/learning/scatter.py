"""How the scatters of several margins go together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import HOST, Subsystem
from torchrel.models.adapters.scatter import Scatter


@dataclass(frozen=True, eq=False)
class JointScatter:
    """The `scatters` of a study's m `subsystems`, with None for one that has none.

    They are jointly normal, with the correlations of their residuals. Each is a combination of m
    independent coordinates, which join the inputs' in standard normal space.
    """

    subsystems: Sequence[Subsystem]
    scatters: Sequence[Scatter | None]

    def __len__(self) -> int:
        return len(self.subsystems)

    @cached_property
    @torch.inference_mode(False)
    def _root(self) -> Tensor:
        """The square root of the correlation matrix.

        The symmetric root changes little from step to step, and ties each coordinate most closely
        to its own subsystem.
        """
        root = torch.eye(len(self), dtype=torch.float64, device=HOST)
        found = {k: each for k, each in enumerate(self.scatters) if each is not None}
        if len(found) > 1:
            residuals = normalize(torch.stack([each.residuals for each in found.values()]))
            values, vectors = torch.linalg.eigh(residuals @ residuals.T)
            rows = torch.tensor(list(found), device=HOST)
            root[rows.unsqueeze(1), rows] = vectors * values.clamp(min=0).sqrt() @ vectors.T
        return root

    def own(self, subsystem: Subsystem, x: Tensor) -> Tensor:
        """Replace the last m coordinates of `x` by the z of a `subsystem`, or of a part of one."""
        column = subsystem.columns[0]
        row = next(k for k, each in enumerate(self.subsystems) if column in each.columns)
        z = x[:, -len(self) :] @ self._root[row].to(x)
        return torch.cat([self.without(x), z.unsqueeze(1)], 1)

    def without(self, x: Tensor) -> Tensor:
        """Drop the last m coordinates of `x`."""
        return x[:, : -len(self)]
