"""Chooses which runs to fit, if too many arrive at once."""

import torch
from torch import Tensor

from torchrel.models.gp import slopes

# The time of a fit grows with the cube of its runs. So if more than `_MOST_NEW_ROWS` arrive at
# once, only `_CHOSEN_ROWS` of them are fitted, and two more for each input.
_MOST_NEW_ROWS, _CHOSEN_ROWS = 400, 200
# Every run adds to what is known of the size of g's scatter. If Pf counts that, this many are
# fitted, which gives its standard deviation within about 2 %.
_ROWS_FOR_SCATTER = 1000


def informative(u: Tensor, nearness: Tensor, *, for_scatter: bool = False) -> Tensor:
    """Choose the runs to fit: all of them, or of many a well-spread subset that favours failure.

    Args:
        u: The runs' points in standard normal space, n × k.
        nearness: n numbers that are smallest for the runs nearest to failure.
        for_scatter: Whether the size of g's scatter is to be learnt from them too.

    Returns:
        The indices of the chosen runs, in increasing order.
    """
    n, dim = u.shape
    count = _ROWS_FOR_SCATTER if for_scatter else _CHOSEN_ROWS + 2 * dim
    if n <= max(_MOST_NEW_ROWS, count):
        return torch.arange(n, device=u.device)
    if for_scatter:  # A choice by the values themselves would favour runs that scattered low.
        nearness = u @ slopes(u, nearness)
    # This is farthest-point sampling. A run's distance from the earlier picks is weighted by its
    # rank in `nearness`, so that the picks lie more densely near failure.
    weights = (nearness.argsort().argsort() + count / 4) ** -0.5
    gaps, chosen = torch.full_like(u[:, 0], 1e3), []
    for _ in range(count):
        chosen.append(int((gaps * weights).argmax()))
        gaps = gaps.minimum((u - u[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen, device=u.device).unique()
