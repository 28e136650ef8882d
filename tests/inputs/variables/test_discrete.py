import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from torchrel.inputs import Discrete, Inputs, Normal
from torchrel.inputs.derived.features import PhysicalFeatures
from torchrel.inputs.joint.inputs import joint_of

Z = np.linspace(-7, 7, 2801) + 1e-4
STANDARD = Normal(mean=0, std=1)


@pytest.mark.parametrize(
    "reference",
    [
        stats.poisson(3),
        stats.poisson(1e5),
        stats.binom(10, 0.3, loc=-2),
        stats.bernoulli(1e-3),
        stats.randint(2, 9),
        stats.geom(0.01),
        stats.dlaplace(0.8),
        stats.poisson_binom([0.1, 0.5, 0.6]),
        stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5])),
        stats.rv_discrete(values=([1, 5], [0.2, 0.8]))(loc=3),
    ],
)
def test_a_scipy_distribution_maps_as_its_own_quantile_function(reference):
    inputs, z = Inputs({"n": reference}), Z[np.abs(Z) < 6]
    x = inputs.to_physical(z[:, None])
    np.testing.assert_array_equal(x[:, 0], reference.ppf(special.ndtr(z)))
    assert torch.equal(inputs.to_physical(inputs.to_normal(x)), x)
    np.testing.assert_allclose(inputs.log_density(x), reference.logpmf(x[:, 0].numpy()), atol=1e-8)


@pytest.mark.parametrize("loc", [1.1, 0.1, -0.7, 1e6 + 0.3, 3])
@pytest.mark.parametrize(
    ("family", "shapes"), [(stats.binom, (4, 0.01)), (stats.poisson, (2,)), (stats.dlaplace, (1,))]
)
def test_a_shift_keeps_every_state(family, shapes, loc):
    counts = np.arange(-100, 100)
    counts = counts[family.pmf(counts, *shapes) > 1e-19]
    for shifted in (family(*shapes, loc=loc), family(*shapes, loc)):
        (states,) = joint_of(Inputs({"n": shifted})).discrete
        assert states.law.labels == tuple(counts + loc)
        assert states.law.probabilities == pytest.approx(
            family.pmf(counts, *shapes), rel=1e-9, abs=0
        )


def test_a_rare_state_far_from_the_likely_ones_is_kept():
    class Outlier(stats.rv_discrete):
        def _pmf(self, k):
            return (k < 2) * (1 - 1e-6) / 2 + (k == 500) * 1e-6

    (states,) = joint_of(Inputs({"n": Outlier(a=0, b=500)()})).discrete
    assert states.law.labels == (0, 1, 500) and states.law.probabilities[-1] == pytest.approx(1e-6)


def test_huge_states_stay_floats():
    (states,) = joint_of(
        Inputs({"n": stats.rv_discrete(values=([1e22, 3e23], [0.5, 0.5]))})
    ).discrete
    assert [type(label) for label in states.law.labels] == [float, float]


def test_scipy_s_random_variables_are_taken_too():
    if not hasattr(stats, "Binomial"):
        pytest.skip("needs SciPy 1.16")
    (states,) = joint_of(Inputs({"n": stats.Binomial(n=4, p=0.3)})).discrete
    np.testing.assert_allclose(states.law.probabilities, stats.binom(4, 0.3).pmf(range(5)))


def test_rare_states_at_both_ends_keep_their_probability():
    inputs = Inputs({"x": STANDARD, "n": Discrete({3: 1e-15, 1: 1e-12, 2: 1.0, 9: 0})})
    (states,) = joint_of(inputs).discrete
    assert (states.column, states.law.labels) == (1, (1, 2, 3))
    np.testing.assert_allclose(special.ndtr(states.law.edges * [1, -1]), [1e-12, 1e-15], rtol=1e-9)
    np.testing.assert_allclose(
        special.ndtr(states.law.representatives * [1, 1, -1]), [5e-13, 0.5, 5e-16], rtol=1e-9
    )


def test_snapping_changes_no_value_and_no_other_column():
    inputs = Inputs({"x": STANDARD, "n": stats.poisson(2)})
    u = torch.tensor(np.c_[Z, Z])
    snapped = joint_of(inputs).snap(u)
    assert torch.equal(snapped, inputs.to_normal(inputs.to_physical(u)))
    assert len(snapped[:, 1].unique()) == len(inputs.to_physical(u)[:, 1].unique())


def test_g_gets_each_value_exactly_as_declared():
    variables = {
        "bolts": Discrete({np.int64(4): 0.5, 6: 0.5}),
        "t": Discrete({0.1: 0.5, 0.3: 0.5}),
        "wet": Discrete({True: 0.2, False: 0.8}),
        "soil": Discrete(pd.Series({"sand": 0.6, "clay": 0.4})),
        "cars": stats.poisson(0.1),
    }
    inputs = Inputs(variables)
    x = inputs.to_physical(torch.tensor([[1.0] * 5, [-1.0] * 5]))
    expected = {"bolts": 6, "t": 0.3, "wet": True, "soil": "clay", "cars": 0}
    assert repr(inputs.arguments(x[0].float())) == repr(expected)
    assert inputs.arguments(x)["soil"].tolist() == ["clay", "sand"]
    assert inputs.to_normal(pd.DataFrame([expected])).isfinite().all()


def test_words_are_read_in_any_case_and_others_are_named():
    joint = joint_of(Inputs({"soil": Discrete({"sand": 0.6, "clay": 0.4})}))
    assert joint.encode("soil", [" Clay", "sand", 1]).tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="'silt' is not a state of 'soil'"):
        joint.encode("soil", ["silt"])


@pytest.mark.parametrize("value", [1.5, 0, 3, math.nan, math.inf])
def test_a_value_that_is_no_state_has_no_score(value):
    assert Inputs({"n": Discrete({1: 0.7, 2: 0.3})}).to_normal([value]).isnan().all()


def test_the_surrogate_sees_the_value_on_a_scale_that_rarity_does_not_blow_up():
    inputs = Inputs({"n": Discrete({0: 0.9, 1: 0.0999, 10: 1e-4})})
    u = torch.tensor(Z[:, None], requires_grad=True)
    features = PhysicalFeatures(inputs)(u)
    torch.testing.assert_close(features / features.max(), inputs.to_physical(u) / 10)
    assert 1 < features.max() < 5
    assert not torch.autograd.grad(features.sum(), u)[0].any()


def test_moments_and_quantiles_are_those_of_the_table():
    variable = Discrete({1: 0.7, 2: 0.2, 5: 0.1})
    assert (variable.mean, variable.std) == pytest.approx((1.6, 1.2))
    assert variable.quantile([0.1, 0.7, 0.7001, 0.9, 0.95]).tolist() == [1, 1, 2, 2, 5]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Discrete({1: 70, 2: 30}), ValueError, "add up to 1, not 100"),
        (lambda: Discrete({1: 1.2, 2: -0.2}), ValueError, "2 in a Discrete is negative"),
        (lambda: Discrete({1: 1.0}), ValueError, "plain number"),
        (lambda: Discrete({}), ValueError, "add up to 1"),
        (lambda: Discrete([1, 2]), TypeError, "takes a dict"),
        (lambda: Discrete({(1, 2): 0.5, 3: 0.5}), TypeError, "numbers or strings"),
        (lambda: Discrete({"none": 0.5, 0: 0.5}), TypeError, "all numbers or all strings"),
        (lambda: Discrete({math.nan: 0.5, 3: 0.5}), ValueError, "finite"),
        (lambda: Discrete({1: lambda x: x, 3: 0.5}), TypeError, "must be numbers"),
        (lambda: Discrete({2**60: 0.5, 2**60 + 1: 0.5}), ValueError, "same in float64"),
        (lambda: Inputs({"n": stats.zipf(2)}), ValueError, "'n'.*too many"),
        (lambda: Inputs({"n": stats.poisson(-1)}), ValueError, "rejects"),
        (
            lambda: Inputs({"n": stats.poisson(1), "x": STANDARD}, {("n", "x"): 0.3}),
            ValueError,
            "'n' is discrete.*functions of it",
        ),
    ],
)
def test_bad_states_are_refused_with_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()
