"""Pf without a surrogate, for discrete inputs with so few joint states that all can be run."""

from torchrel.learning.cases import Case
from torchrel.moments.estimate import Estimate
from torchrel.pools import Domain, Strata


def finite_states(domain: Domain, noisy: bool) -> Strata | None:
    """Return the inputs' joint states, or None if running them all would not give the exact Pf.

    That is so if an input is continuous, if g is `noisy`, or if `domain` has bounds.
    """
    strata = domain.draws.strata
    inexact = noisy or domain.bounds or not strata or strata.free(domain.draws.dim)
    return None if inexact else strata


def exact_estimate(case: Case) -> Estimate | None:
    """Add up the probabilities of the states at which `case` fails.

    Returns:
        The exact Pf, or None unless all inputs are discrete and each joint state has been run. A
        state without a value counts only towards the interval's upper end, unless `on_error` is
        "failure".
    """
    if (states := finite_states(case.fits.domain, case.known.noisy)) is None:
        return None
    data, on_error = case.data, case.known.on_error
    masks = data.succeeded, ~data.succeeded, case.assessment.failing & data.succeeded
    valued, crashed, failing = (states.shares(data.u, mask.to(data.u)) > 0 for mask in masks)
    if not (valued | crashed).all():
        return None
    high = float(states.probabilities[failing | ~valued].sum())
    low = high if on_error == "failure" else float(states.probabilities[failing].sum())
    return Estimate(low, (low, high))
