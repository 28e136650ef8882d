"""Pf without a surrogate, where g has so few values that each can be run."""

from torch import Tensor

from torchrel.moments.estimate import Estimate
from torchrel.pools.domain import Domain
from torchrel.pools.strata import Strata
from torchrel.records.data import Evaluations


def finite_states(domain: Domain, noisy: bool) -> Strata | None:
    """The joint states, if no input is continuous and all of them can be run."""
    strata = domain.draws.strata
    inexact = noisy or domain.bounds or not strata or strata.free(domain.draws.dim)
    return None if inexact else strata


def sum_over_states(
    states: Strata, data: Evaluations, failed: Tensor, on_error: str
) -> Estimate | None:
    """None until each state has been run. `failed` marks the runs at which g fails."""
    masks = data.succeeded, ~data.succeeded, failed
    valued, crashed, failing = (states.shares(data.u, mask.to(data.u)) > 0 for mask in masks)
    if not (valued | crashed).all():
        return None
    high = float(states.probabilities[failing | ~valued].sum())
    low = high if on_error == "failure" else float(states.probabilities[failing].sum())
    return Estimate(low, (low, high))
