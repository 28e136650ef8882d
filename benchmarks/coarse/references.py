"""Compute the failure probabilities that `pairs.py` has as numbers, with no surrogate."""

import numpy as np
from scipy import optimize, stats

import torchrel as tr
from benchmarks import harness
from benchmarks.coarse.pairs import UNSEEN, pier


def of_pier() -> float:
    """The velocity at which the pier fails, by root finding, on a grid of the other two inputs."""
    pair, periods = pier(), np.linspace(-4, 4.4, 43)
    strengths, weights = np.polynomial.hermite_e.hermegauss(5)

    def margin(*u: float) -> float:
        return pair.g(**pair.inputs.arguments(pair.inputs.to_physical(np.array(u))))

    scores = [[optimize.brentq(margin, -1, 12, (p, s), 1e-3) for s in strengths] for p in periods]
    given_period = stats.norm.sf(scores) @ weights / weights.sum()
    return float(np.trapezoid(given_period * stats.norm.pdf(periods), periods))


def main() -> None:
    harness.use_one_thread()
    for make in UNSEEN:
        found = tr.simulate(make().g, make().inputs, rtol=0.007, vectorized=True, seed=0)
        print(f"{make.__name__}: {found.pf:.4e}, within {found.interval}", flush=True)
    print(f"pier: {of_pier():.4e}")


if __name__ == "__main__":
    main()
