"""The public names, which `torchrel` loads from here when the first of them is used."""

# `from torchrel import plots` would ask `torchrel` for the name, which would load this module.
import torchrel.acquisition as acquisition
import torchrel.moments as moments
import torchrel.plots as plots
import torchrel.problems as problems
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
    # Modules
    "acquisition", "moments", "plots", "problems",
]  # fmt: skip
