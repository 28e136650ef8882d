"""Failure probabilities of expensive models from few runs.

The names in `__all__`, here and in the four modules that it lists, are public; docs/api.md has
them all. Every other name and module path is internal.
"""

from torchrel import _preload  # noqa: F401

# isort: split
from torchrel import acquisition, moments, plots, problems
from torchrel._base import ReliabilityWarning
from torchrel.acquisition.selection import Criterion
from torchrel.analysis import analyze, design, exceedance, lifetime, simulate, sweep, verify
from torchrel.evaluation.solver.external import ExternalSolver
from torchrel.inputs import (
    Beta,
    Choice,
    Copula,
    Discrete,
    Empirical,
    Exponential,
    Gamma,
    Gumbel,
    Inputs,
    LogNormal,
    Normal,
    RandomField,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchrel.learning.method import Method, paper_method
from torchrel.models import Kriging
from torchrel.models.selection.choice import AutoKriging
from torchrel.models.selection.fixed import FixedKriging
from torchrel.pools import ImportancePool, LatinHypercubePool, MonteCarloPool
from torchrel.records.bounds import AtLeast, AtMost
from torchrel.results import (
    Curve,
    Design,
    Lifetime,
    Result,
    Simulation,
    Surface,
    Tail,
    Verification,
)
from torchrel.stopping.interval_stop import IntervalStop
from torchrel.stopping.paper_stops import EFFStop, UStop, VariationStop
from torchrel.study.coarse import Coarse
from torchrel.study.study import Study

__version__ = "0.2.0"

__all__ = [  # noqa: RUF022 (they are grouped by topic)
    # Questions, and their answers
    "analyze", "exceedance", "sweep", "design", "lifetime", "verify",
    "Study", "ExternalSolver", "Coarse",
    "Result", "Tail", "Curve", "Surface", "Design", "Lifetime", "Verification",
    "ReliabilityWarning",
    # Sizes in stock
    "Choice",
    # Sampling a cheap g
    "simulate", "Simulation",
    # What a run can say
    "AtLeast", "AtMost",
    # Inputs
    "Inputs", "Normal", "LogNormal", "Gumbel", "Weibull", "Gamma", "Exponential", "Uniform", "Beta",
    "TruncatedNormal", "Discrete", "Empirical", "RandomField", "Copula",
    # A method and its parts
    "Method", "paper_method", "Kriging", "AutoKriging", "FixedKriging", "Criterion",
    "ImportancePool", "MonteCarloPool", "LatinHypercubePool",
    "IntervalStop", "VariationStop", "UStop", "EFFStop",
    # Modules, and the release
    "acquisition", "moments", "plots", "problems", "__version__",
]  # fmt: skip
