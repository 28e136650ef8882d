"""A model with a closed-form Pf, and coarse models of it."""

from scipy import stats

import torchrel as tr

INPUTS = tr.Inputs({"R": tr.Normal(mean=10, std=1), "S": tr.Normal(mean=6, std=1), "t": 1.0})
PF = stats.norm.sf(4 / 2**0.5)
QUICK = {"rtol": 0.2, "seed": 0}


def g(R, S, t):
    """It fails where R t ≤ S, but is curved, so that a plane does not explain it."""
    return (R * t - S) * (1 + 0.1 * (R + S - 16) ** 2 / (4 + abs(R + S - 16)))


def rough(R, S, t):
    """Its own Pf is four times that of g."""
    return 0.9 * g(R, S, t) - 0.6 + 0.03 * (S - 6)


COARSE = tr.Coarse(rough, cost=0.05)


class Counted:
    """A model that keeps the points at which it was called."""

    def __init__(self, model):
        self.model, self.points = model, []

    def __call__(self, **x):
        self.points.append(x)
        return self.model(**x)


def never(**_):
    raise SystemExit("No run was to be made.")
