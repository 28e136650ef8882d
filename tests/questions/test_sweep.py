"""`sweep`, against curves in closed form, and the inputs that depend on a parameter."""

import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees
from torchrel.inputs.parametric.family import Family
from torchrel.inputs.parametric.hull import Embedding

CAPACITY = tr.Inputs({"C": tr.LogNormal(mean=1, cov=0.25)})
SPREAD = math.sqrt(math.log1p(0.25**2))
FRAGILITY = stats.lognorm(SPREAD, scale=math.exp(-(SPREAD**2) / 2))
ONE = tr.Normal(mean=0, std=1)


def never(**_):
    pytest.fail("g was run")


@cache
def fragility():
    return tr.sweep(lambda C, a: C - a, CAPACITY, {"a": (0.1, 3)}, min_pf=1e-6, rtol=0.1, seed=0)


@pytest.mark.parametrize("intensity", [0.33, 0.47, 0.8, 1.3, 3])
def test_a_fragility_curve_is_the_distribution_of_the_capacity(intensity):
    found, truth = fragility().at(intensity), FRAGILITY.cdf(intensity)
    assert fragility().converged and found.interval[1] <= 1.15 * found.pf
    assert_agrees(found, truth)


def test_under_the_floor_a_curve_says_only_that():
    assert fragility().at(0.12).interval == (0, 1e-6) and "below 1e-06" in repr(fragility())


def test_g_is_never_called_outside_the_range_nor_the_curve_read_there():
    curve = fragility()
    assert curve.X[:, 1].min() >= 0.1 and curve.X[:, 1].max() <= 3
    assert (curve.values[0], curve.values[-1]) == (0.1, 3)
    assert repr(pickle.loads(pickle.dumps(curve))) == repr(curve)
    with pytest.raises(ValueError, match="wider range"):
        curve.at(3.1)


def test_a_curve_integrates_over_a_hazard():
    hazard = math.sqrt(math.log1p(0.3**2))
    beta = (math.log(1 / 0.4) + (hazard**2 - SPREAD**2) / 2) / math.hypot(SPREAD, hazard)
    total = fragility().integrate(tr.LogNormal(mean=0.4, cov=0.3))
    assert_agrees(total, stats.norm.sf(beta))
    assert total.interval[1] < 1.25 * total.interval[0]
    states = fragility().integrate(tr.Discrete({0.5: 0.9, 1.0: 0.1}))
    assert states.pf == pytest.approx(0.9 * fragility().at(0.5).pf + 0.1 * fragility().at(1).pf)


def test_beyond_its_range_a_curve_may_go_on_to_where_it_was_heading():
    C, a = np.linspace(0.3, 2, 12), np.resize([0.3, 0.4, 0.5], 12)
    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        short = tr.sweep(
            never, CAPACITY, {"a": (0.3, 0.5)}, data=({"C": C, "a": a}, C - a), max_calls=12, seed=0
        )
    assert short.integrate(tr.Uniform(lower=0.25, upper=0.5)).interval[1] < FRAGILITY.cdf(0.5)
    with pytest.warns(tr.ReliabilityWarning, match="outside the range"):
        assert short.integrate(tr.Uniform(lower=0.3, upper=0.7)).interval[1] > 0.5


def test_a_deviation_can_be_swept_and_its_directory_resumed(tmp_path):
    def inputs(s):
        return tr.Inputs({"R": tr.Normal(mean=10, std=s), "S": tr.Normal(mean=5, std=1)})

    options = {"directory": tmp_path, "rtol": 0.2, "seed": 0}
    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        tr.sweep(lambda R, S: R - S, inputs, {"s": (1, 2)}, max_calls=11, **options)
    curve = tr.sweep(lambda R, S: R - S, inputs, {"s": (1, 2)}, batch_size=4, **options)
    found = curve.at(1.37)
    assert_agrees(found, stats.norm.sf(5 / math.hypot(1.37, 1)))
    assert found.interval[1] < 1.5 * found.interval[0]
    assert curve.origins.count("stored") == 11
    with tr.Study.load(tmp_path) as study:
        assert torch.equal(study.data[0], curve.X)
        with pytest.raises(ValueError, match="Repeat that call"):
            study.ask()
    with pytest.raises(ValueError, match="ranges of their parameters have changed"):
        tr.sweep(never, inputs, {"s": (1, 3)}, **options)


def test_a_point_of_any_member_gives_g_the_same_arguments_through_the_hull():
    def inputs(t, rho):
        variables = {
            "a": tr.Gumbel(mean=t, cov=0.2),
            "b": tr.Weibull(mean=3, cov=0.3),
            "area": t**2,
            "c": tr.Normal(mean=lambda a: a + t, std=1),
            "case": tr.Discrete({"dry": 1 - t / 20, "wet": t / 20}),
            "e": tr.Uniform(lower=-t, upper=t),
        }
        return tr.Inputs(variables, {("a", "b"): rho})

    family = Family(inputs, {"t": (1, 9), "rho": (0.1, 0.6), "idle": (-1, 1)})
    member = family.at((0.3, 0.9, 0.25))
    embedding = Embedding(member, family.hull)
    u = torch.from_numpy(np.random.default_rng(0).normal(size=(50, 5)))
    x = family.hull.inputs.to_physical(embedding(u))
    assert member.names[-1] == "idle" and torch.allclose(x, member.to_physical(u), atol=1e-8)
    back, elsewhere = embedding.inverse(x, embedding(u))
    assert torch.allclose(back[:, :3], u[:, :3], atol=1e-6) and not elsewhere.any()
    assert Embedding(family.at((0.9, 0.9, 0.25)), family.hull).inverse(x, embedding(u))[1].all()


@pytest.mark.parametrize(
    ("inputs", "ranges", "options", "message"),
    [
        (CAPACITY, {"a": (3, 1)}, {}, "lower end first"),
        (CAPACITY, {"a": 3}, {}, "must be a pair"),
        (CAPACITY, (1, 3), {}, "dict by name"),
        (CAPACITY, dict.fromkeys("abcdefghi", (1, 3)), {}, "up to 8 parameters"),
        (CAPACITY, {"a": (1, 3), "b": range(1, 4)}, {}, "Choice and range are for design"),
        (CAPACITY, {"a": (1, 3), "b": (1, 3)}, {"min_pf": 1}, "min_pf"),
        (CAPACITY, {"C": (1, 3)}, {}, "say what the parameter sets"),
        (CAPACITY, {"a": (1, 3)}, {"min_pf": 0}, "min_pf"),
        (CAPACITY, {"a": (1, 3)}, {"bounds": {"a": (1.5, None)}}, "beyond its bounds"),
        (lambda t: CAPACITY, {"a": (1, 3)}, {}, "Name its arguments as the ranges"),
        (lambda a: {"C": ONE}, {"a": (1, 3)}, {}, "must return a torchrel.Inputs"),
        (lambda C: CAPACITY, {"C": (1, 3)}, {}, "does not change with"),
        (lambda a: tr.Inputs({"C": tr.LogNormal(mean=a, cov=0.1)}), {"a": (0, 3)}, {}, "all over"),
        (
            lambda a: tr.Inputs({"E": tr.RandomField([0.0, 1.0], ONE, length=a)}),
            {"a": (1, 1.1)},
            {},
            "scale it inside g",
        ),
    ],
)
def test_bad_arguments_are_refused_before_any_run(inputs, ranges, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.sweep(never, inputs, ranges, **options)
