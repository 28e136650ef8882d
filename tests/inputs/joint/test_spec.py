import json
import math

import pytest
import torch
from scipy import stats

from torchrel.inputs import Copula, Discrete, Empirical, Gumbel, Inputs, Normal, RandomField
from torchrel.inputs.joint.spec import describe, difference, restore

A, B = Normal(mean=1, std=2), Gumbel(mean=1, std=2)


def stored(inputs):
    return json.loads(json.dumps(describe(inputs), allow_nan=False))


def custom(sigma):
    return Inputs({"a": stats.exp(stats.Normal(sigma=sigma))})


def test_restored_inputs_have_the_same_maps_bit_for_bit(mixed, u):
    again, x = restore(stored(mixed)), mixed.to_physical(3 * u)
    assert describe(again) == describe(mixed) == stored(mixed)
    assert torch.equal(again.to_physical(3 * u), x)
    assert torch.equal(again.to_normal(x), mixed.to_normal(x))


def test_the_way_in_which_equal_inputs_were_written_does_not_matter():
    one = Inputs({"a": A, "b": stats.t(5, 1), "c": 2}, {("b", "a"): 0.5})
    other = Inputs(
        {"a": Normal(mean=1.0, cov=2), "b": stats.t(loc=1.0, scale=1, df=5), "c": 2.0},
        [[1, 0.5], [0.5, 1]],
    )
    assert json.dumps(describe(one)) == json.dumps(describe(other))
    assert difference(stored(one), describe(other)) is None


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (Inputs({"a": A}), "list of inputs"),
        (Inputs({"b": B, "a": A}), "order of inputs"),
        (Inputs({"a": A, "b": A}), "against torchrel.Normal"),
        (Inputs({"a": A, "b": Gumbel(mean=1, std=2.000001)}), "std=2.000001"),
        (Inputs({"a": A, "b": 1}), "the constant 1"),
        (Inputs({"a": A, "b": stats.Normal()}), "custom"),
        (
            Inputs({"a": A, "b": B}, {("a", "b"): 0.2}),
            "correlation of 'a' and 'b' is 0 against 0.2",
        ),
    ],
)
def test_a_difference_is_named(other, words):
    assert words in difference(stored(Inputs({"a": A, "b": B})), stored(other))


def test_fingerprints_forgive_last_digits_and_nothing_more():
    nudged = stored(custom(1))
    entry = nudged["variables"][0]
    entry["quantiles"] = [math.nextafter(x, math.inf) for x in entry["quantiles"]]
    assert difference(stored(custom(1)), nudged) is None
    assert "input 'a'" in difference(stored(custom(1)), stored(custom(1.00001)))


def test_a_custom_distribution_with_a_stock_name_is_not_taken_for_the_stock_one():
    class Wider(type(stats.norm)):
        def _ppf(self, p):
            return 2 * super()._ppf(p)

    with pytest.raises(ValueError, match=r"'a' has a custom distribution.*inputs="):
        restore(stored(Inputs({"a": Wider(name="norm")()})))


@pytest.mark.parametrize(
    "change",
    [
        {"kind": "scipy.stats", "family": "describe"},
        {"kind": "scipy.stats", "family": "poisson"},
        {"kind": "torch.distributions", "family": "kl_divergence"},
        {"kind": "torch.distributions", "family": "Normal"},
        {"kind": "math", "family": "sqrt"},
        {"family": "Marginal"},
        {"family": "ScipyLaw"},
        {"parameters": {"mean": 1}},
        {"parameters": None},
        {"kind": "constant"},
    ],
)
def test_a_damaged_description_asks_for_the_inputs(change):
    spec = stored(Inputs({"a": A}))
    spec["variables"][0] |= change
    with pytest.raises(ValueError, match="inputs="):
        restore(spec)


def newer(states=(0.7, 0.3), last=5, length=1, marginal=A, end=3, tau=0.5, **more):
    variables = {
        "a": A,
        "b": B,
        "soil": Discrete(dict(zip(("sand", "clay"), states, strict=True))),
        "cars": stats.binom(4, 0.2),
        "table": stats.rv_discrete(values=([1, 5], [0.2, 0.8])),
        "measured": Empirical([1, 2, 3, 4, last], lower=-math.inf),
        "E": RandomField([[0, 0], [1, 1], [2, end]], marginal, length=(length, 2), variance=0.7),
    }
    return Inputs(variables | more, copula=Copula("student", ["b", "a"], tau=tau, df=3))


def test_the_newer_kinds_are_restored_with_the_same_arguments_for_g(u):
    inputs, again = newer(), restore(stored(newer()))
    assert difference(stored(inputs), describe(again)) is None
    for point in u[:5, : inputs.dim]:
        before, after = (each.arguments(each.to_physical(point)) for each in (inputs, again))
        assert repr(before) == repr(after)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"states": (0.6, 0.4)}, "states of input 'soil' is ['sand', 0.7] against ['sand', 0.6]"),
        ({"last": 6}, "entry 4 of the values of input 'measured' is 5.0 against 6.0"),
        ({"length": 1.1}, "length=[1.1, 2.0]"),
        ({"marginal": B}, "marginal of input 'E'"),
        ({"end": 4}, "entry 2 of the points"),
        ({"tau": 0.4}, "'tau': 0.4"),
        ({"cars": stats.binom(5, 0.2)}, "n=5"),
        ({"E": 1}, "RandomField on 3 points"),
    ],
)
def test_a_difference_in_a_newer_kind_is_named(change, words):
    assert words in difference(stored(newer()), stored(newer(**change)))


def test_a_function_is_recognised_by_its_values_and_must_be_passed_again():
    def spec(mean):
        return stored(Inputs({"a": A, "b": Normal(mean=mean, std=1)}))

    original = spec(lambda a: a / 10)
    assert difference(original, spec(lambda a: 0.1 * a)) is None
    assert "the mean of input 'b'" in difference(original, spec(lambda a: a.clip(max=9) / 10))
    assert "mean=f(a)" in difference(original, spec(0))
    with pytest.raises(ValueError, match=r"'b' has a function as a parameter.*inputs="):
        restore(original)
