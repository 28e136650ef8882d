"""Where the solver gives no answer: scattered accidents, or a region."""

import math

from torchrel.models.classifier import fit_classifier
from torchrel.models.surrogates import Fitted, Memory
from torchrel.records.data import Evaluations

# A region has to explain the failed runs this many nats better than chance does.
_LEAST_EVIDENCE = 2.0
_BLURS = (1e-2, 0.3)


def crash_region(data: Evaluations, on_error: str, memory: Memory) -> tuple[Fitted | None, Memory]:
    """A classifier that is negative where runs fail, or None if they fail nowhere in particular."""
    n, crashed = len(data), int((~data.succeeded).sum())
    if on_error == "failure" and crashed:
        return fit_classifier(data.u, data.succeeded, memory)
    if crashed < 2:
        return None, {}
    fitted, memory = fit_classifier(data.u, data.succeeded, memory, _BLURS)
    # The evidence of one unknown rate of failure everywhere, under a uniform prior.
    by_chance = math.lgamma(crashed + 1) + math.lgamma(n - crashed + 1) - math.lgamma(n + 2)
    return fitted if memory["log_evidence"] > by_chance + _LEAST_EVIDENCE else None, memory
