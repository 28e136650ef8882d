"""Weighted candidate points: Monte Carlo, Latin hypercube, adaptive importance sampling.

The packages above this one use the names here.
"""

# This module only gathers names, so it uses none of its imports.
# ruff: noqa: F401

from torchrel.moments.points import thinned
from torchrel.pools.domain import Domain
from torchrel.pools.draws import Draws
from torchrel.pools.importance import (
    NEAR_ENOUGH,
    ImportancePool,
    MixtureState,
    fitted_state,
    sample_state,
)
from torchrel.pools.mixture import PLAIN_SHARE, clusters, fit_mixture, tempered
from torchrel.pools.plain import GrowthState, LatinHypercubePool, MonteCarloPool, PlainPool
from torchrel.pools.pool import Pool
from torchrel.pools.strata import Strata
