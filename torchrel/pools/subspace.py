"""Importance sampling in many inputs, along the few directions in which the surrogate slopes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.pools.draws import Draws
from torchrel.pools.importance import ImportancePool, MixtureState, sample_state
from torchrel.pools.pool import Predict

# From this many inputs on, fitting a mixture in all of them would take most of a step's time.
MANY_INPUTS = 64
# The directions are the principal axes of the gradients at this many points of the pool, which is
# several for each axis. The latest failed runs are added, in case the pool has missed their mode.
_POINTS, _FAILURES = 64, 16
# An axis is kept if the gradients along it are this share of those along the first. A weaker one
# hardly changes where g fails. The limit on their number keeps the mixture's fit quick.
_LEAST_SHARE, _MOST_AXES = 0.1, 10


@dataclass(frozen=True)
class SubspacePool(ImportancePool):
    """A pool whose mixture lies in a subspace. In all other directions it is standard normal.

    The weights are exact whatever the subspace, so a poor one costs only sampling variance.
    """

    def _oriented(
        self,
        predict: Predict,
        draws: Draws,
        generator: np.random.Generator,
        state: MixtureState,
        failed: Tensor,
    ) -> MixtureState:
        if state.slabs:  # The components for a conditional probability have their own directions.
            return state
        drawn = sample_state(state, draws, generator, _POINTS, failed)[0].cpu()
        u, rows = torch.cat([drawn, failed[-_FAILURES:]]), []
        with torch.inference_mode(False), torch.enable_grad():
            u = u.clone().requires_grad_()
            for points in predict(u, torch.full_like(u[:, 0], 1 / len(u)).detach()).margins:
                (slopes,) = torch.autograd.grad(points.mean.sum(), u, retain_graph=True)
                # Each becomes a unit vector, which is shortened far from the limit state.
                lengths = slopes.norm(dim=1).hypot(points.mean.detach() / 2).clamp(min=1e-300)
                rows.append((slopes / lengths.unsqueeze(1)).nan_to_num(0))
        _, sizes, axes = torch.linalg.svd(torch.cat(rows), full_matrices=False)
        axes = axes[sizes >= _LEAST_SHARE * sizes[0]][:_MOST_AXES]
        components = axes[:0]
        if state.axes and state.components:
            # The last step's components are projected onto the new axes.
            turn, old = draws.tensor(state.axes) @ axes.T, len(state.axes)
            before = draws.tensor(state.components)
            centres, shares, widths, radial = before.split([old, 1, old, 1], 1)
            widths = (1 + (widths.square() - 1) @ turn.square()).sqrt()
            components = torch.cat([centres @ turn, shares, widths, radial], 1)
        listed = (tuple(map(tuple, part.tolist())) for part in (components, axes))
        return MixtureState(next(listed), growth=state.growth, axes=next(listed))
