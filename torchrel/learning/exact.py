"""Pf without a surrogate, for discrete inputs with so few joint states that all can be run."""

from torch import Tensor

from torchrel.moments.estimate import Estimate
from torchrel.pools.domain import Domain
from torchrel.pools.strata import Strata
from torchrel.records.data import Evaluations


def finite_states(domain: Domain, noisy: bool) -> Strata | None:
    """Return the inputs' joint states, or None if running them all would not give the exact Pf.

    That is so if an input is continuous, if g is `noisy`, or if `domain` has bounds.
    """
    strata = domain.draws.strata
    inexact = noisy or domain.bounds or not strata or strata.free(domain.draws.dim)
    return None if inexact else strata


def sum_over_states(
    states: Strata, data: Evaluations, failed: Tensor, on_error: str
) -> Estimate | None:
    """Add up the probabilities of the states that fail.

    Args:
        states: The inputs' joint states.
        data: The runs.
        failed: Whether the system fails at each run.
        on_error: The study's option. Unless it is "failure", a state without a value counts only
            towards the interval's upper end.

    Returns:
        The exact Pf, or None until every state has been run.
    """
    masks = data.succeeded, ~data.succeeded, failed
    valued, crashed, failing = (states.shares(data.u, mask.to(data.u)) > 0 for mask in masks)
    if not (valued | crashed).all():
        return None
    high = float(states.probabilities[failing | ~valued].sum())
    low = high if on_error == "failure" else float(states.probabilities[failing].sum())
    return Estimate(low, (low, high))
