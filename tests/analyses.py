"""Results that several test modules read, each computed once, and exact surrogates."""

import math
import warnings
from dataclasses import dataclass
from functools import cache

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchrel as tr
from torchrel.explain.explanation import explain
from torchrel.explain.sample import Sample
from torchrel.explain.view import View
from torchrel.moments.systems import System
from torchrel.pools.draws import Draws

PLANE = tr.Inputs.standard_normal(2)
AWKWARD = ("$R_{$", "<b>σ</b>", "_a\x1b[2J")


def quietly(g, inputs, seed=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ReliabilityWarning)
        return tr.analyze(g, inputs, seed=seed, **options)


def from_data(X, y, **options):
    """With the budget spent on the data, g is never called."""
    return quietly(lambda x1, x2: None, PLANE, data=(X, y), max_calls=len(X), **options)


@cache
def linear():
    """g = R − S − dead has mean 100 and deviation √(30² + 20² − 2 · 0.3 · 30 · 20)."""
    variables = {
        "R": tr.Normal(mean=300, std=30),
        "dead": 50,
        "S": tr.Normal(mean=150, std=20),
        "idle": tr.Uniform(lower=0, upper=1),
    }
    inputs = tr.Inputs(variables, {("R", "S"): 0.3})
    return quietly(lambda R, dead, S, idle: R - S - dead, inputs)


@cache
def series():
    """Two half-spaces at 2.5 and 2.8, in very different units and with awkward names."""
    inputs = tr.Inputs({name: tr.Normal(mean=0, std=1) for name in AWKWARD[:2]})
    study = tr.Study(inputs, system="series", seed=0)
    while not study.done:
        X = study.ask(4)
        study.tell(X, {AWKWARD[2]: 1e9 * (2.5 - X[:, 0]), "$<i>$": 1e-3 * (2.8 - X[:, 1])})
    return study.result()


@cache
def four_branch():
    return quietly(tr.problems.get("four_branch_6").g, PLANE, vectorized=True)


@cache
def one_input():
    return quietly(lambda x1: math.expm1(3 * (2.5 - x1)), tr.Inputs.standard_normal(1))


@cache
def pass_or_fail():
    """The sign of 3 − x1 − x2, at pairs of points across its limit state."""
    along, across = torch.cartesian_prod(torch.arange(-3.0, 4), torch.tensor([-2, -0.1, 0.1, 2])).T
    X = torch.stack([1.5 + across + along, 1.5 + across - along], 1)
    return from_data(X, -across.sign())


@cache
def crashing(on_error="failure"):
    """g = 2.5 − x1 on a grid, where runs give no value beyond x2 = 2.25."""
    side = torch.arange(-4, 4.1, 1.0)
    X = torch.cartesian_prod(side, torch.tensor([-4, -2, 0, 1, 2, 2.5, 3, 4]))
    return from_data(X, torch.where(X[:, 1] > 2.25, torch.nan, 2.5 - X[:, 0]), on_error=on_error)


@cache
def own_model():
    def build(X, Y):
        model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-4), input_transform=Normalize(2))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    side = torch.linspace(-4, 4, 5)
    X = torch.cartesian_prod(side, side)
    method = tr.Method(build, tr.MonteCarloPool(2000), "u", tr.UStop())
    return from_data(X, 2 - 0.6 * X[:, 0] - 0.8 * X[:, 1], method=method)


@cache
def no_failure():
    return quietly(lambda x1, x2: 1.0, PLANE, method=tr.Method(pool=tr.MonteCarloPool(1000)))


@cache
def always_fails():
    return quietly(lambda x1, x2: -1.0, PLANE, max_calls=16)


@cache
def no_estimate():
    return tr.Study(PLANE, seed=0).result()


EVERY_KIND = [
    *(linear, series, four_branch, one_input, pass_or_fail, crashing, own_model),
    *(no_failure, always_fails, no_estimate),
]


@dataclass
class Exact:
    """A surrogate that is g itself, a function of standard normal space."""

    g: object

    def marginals(self, u):
        return self.g(u), torch.full_like(u[:, 0], 1e-9)

    def covariance_with(self, columns):
        return lambda rows: rows.new_zeros(len(rows), len(columns))


def explain_exactly(margins, inputs, beta=3.0, cut_sets=None):
    names = [f"g{k + 1}" for k in range(len(margins))]
    system = System.of(cut_sets or [[k] for k in range(len(margins))])
    view = View(system, names, [Exact(g) for g in margins])
    draws = Draws(0, inputs.dim, torch.device("cpu"))
    width = 1 + min(1, 2 / math.sqrt(inputs.dim))
    u = width * draws.normal(draws.generator("test"), 20_000)
    weights = torch.softmax(-0.5 * u.square().sum(1) * (1 - width**-2), 0)
    return explain(view, Sample(u, weights, view.means(u)), inputs, draws, beta, ())
