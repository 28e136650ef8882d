"""Where along an array of margins failure is likely, and by when."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.moments.estimate import Z_95


@dataclass(frozen=True, eq=False)
class Profile:
    """Failure probabilities along an array. Each tensor has the array's shape.

    The bands take the surrogate's errors to be alike at all points, and add the sampling error.

    Attributes:
        names: The arrays. Several are joined member by member, and fail where any does.
        pf: Each member's own failure probability, with its 95 % band from `low` to `high`.
        cumulative: The probability that any member up to this one fails, with its band from
            `cumulative_low` to `cumulative_high`. For an array over time, that is the
            probability of failure up to each instant.
    """

    names: tuple[str, ...]
    pf: Tensor
    low: Tensor
    high: Tensor
    cumulative: Tensor
    cumulative_low: Tensor
    cumulative_high: Tensor


def profile_of(
    names: tuple[str, ...], shape: tuple[int, ...], weights: Tensor, scores: Iterable[Tensor]
) -> Profile:
    """From a sample's N `weights`, and blocks (N × some members) of μ/σ in the array's order."""
    levels = (0.0, -Z_95, Z_95)
    failed = [torch.zeros_like(weights, dtype=torch.bool) for _ in levels]
    # Relative weights keep the squares within float32.
    unit = weights.median()
    moments = torch.stack([weights / unit, (weights / unit).square()]).float()
    own, first_failures = moments.new_zeros(2, len(levels), 2, math.prod(shape))
    start = 0
    for block in scores:
        end = start + block.shape[1]
        # Neighbouring members are alike, so at most points all of a block fail or none does.
        least, largest = block.amin(1), block.amax(1)
        everywhere = largest <= -Z_95
        mixed = ((least <= Z_95) & ~everywhere).nonzero()[:, 0]
        common, of_mixed = moments @ everywhere.float().unsqueeze(1), moments[:, mixed]
        in_doubt = block[mixed].float()
        for k, level in enumerate(levels):
            own[k, :, start:end] = common.addmm(of_mixed, in_doubt.clone().le_(level))
            new = ((least <= level) & ~failed[k]).nonzero()[:, 0]
            first = (block[new] <= level).max(1).indices
            first_failures[k].index_add_(1, start + first, moments[:, new])
            failed[k][new] = True
        start = end
    members, so_far = _banded(own.double()), _banded(first_failures.double().cumsum(2))
    so_far[1] = so_far[1].cummax(0).values
    return Profile(names, *((unit * part).clamp(max=1).view(shape) for part in (*members, *so_far)))


def _banded(sums: Tensor) -> list[Tensor]:
    """From Σw and Σw² over the points that fail, are sure to, and may."""
    (pf, _), (low, low_variance), (high, high_variance) = sums
    # A sample can miss a region of up to three points' weight.
    high = high + Z_95 * high_variance.sqrt() + 3
    return [pf, (low - Z_95 * low_variance.sqrt()).clamp(min=0), high]
