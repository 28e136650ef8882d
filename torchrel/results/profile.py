"""The failure probability along an array of margins: where failure is likely, and by when."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.moments.estimate import Z_95


@dataclass(frozen=True, eq=False)
class Profile:
    """Failure probabilities along an array. Each tensor has the array's shape.

    The bands assume that the surrogate's errors are fully correlated between points, and add the
    sampling error.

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
    """Sum a profile over a weighted sample.

    Args:
        names: The names of the arrays.
        shape: Their shape.
        weights: The weights of the sample's N points.
        scores: The surrogate's μ/σ, in blocks of N × some members that follow the array's order.

    Returns:
        The profile. Its estimate counts the points with μ ≤ 0, the lower end of its band those with
        μ/σ ≤ −1.96, and the upper end those with μ/σ ≤ 1.96.
    """
    levels = (0.0, -Z_95, Z_95)
    failed = [torch.zeros_like(weights, dtype=torch.bool) for _ in levels]
    # The sums are of w and w². Dividing by the median weight keeps w² within the range of float32.
    unit = weights.median()
    moments = torch.stack([weights / unit, (weights / unit).square()]).float()
    own, first_failures = moments.new_zeros(2, len(levels), 2, math.prod(shape))
    start = 0
    for block in scores:
        end = start + block.shape[1]
        # Neighbouring members are alike, so at most points all members of a block fail or none
        # does. Only the other points are looked at member by member.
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
    """Return Pf and the ends of its band, in units of the median weight.

    `sums` has Σw and Σw² over the points that are expected to fail, are sure to, and may.
    """
    (pf, _), (low, low_variance), (high, high_variance) = sums
    # By the rule of three, a sample can miss a region of up to three points' weight.
    high = high + Z_95 * high_variance.sqrt() + 3
    return [pf, (low - Z_95 * low_variance.sqrt()).clamp(min=0), high]
