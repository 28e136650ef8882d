import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchrel import inputs as ti
from torchrel.inputs import Discrete, Inputs, Normal, Uniform
from torchrel.inputs.derived.features import PhysicalFeatures
from torchrel.inputs.derived.notes import failure_notes

H = Uniform(lower=1, upper=2)
U = torch.cartesian_prod(torch.linspace(-2, 2, 3), torch.linspace(-8, 8, 17)).double()


@pytest.mark.parametrize(
    ("family", "keywords"),
    [
        (ti.Normal, {"mean": lambda H: 5 + np.sqrt(H), "std": 0.4}),
        (ti.Normal, {"mean": lambda H: -H, "cov": lambda H: H / 10}),
        (ti.LogNormal, {"mean": 3, "cov": lambda H: H / 2}),
        (ti.Gumbel, {"mean": lambda H: H, "std": lambda H: H**2}),
        (ti.Weibull, {"mean": lambda H: H, "cov": lambda H: 10 ** (3 * H - 5.5)}),
        (ti.Gamma, {"mean": lambda H: H, "std": 0.5}),
        (ti.Exponential, {"mean": lambda H: H}),
        (ti.Exponential, {"mean": 1, "std": lambda H: H}),
        (ti.Uniform, {"lower": 0, "upper": lambda H: H}),
        (ti.Uniform, {"mean": lambda H: H, "cov": 0.1}),
        (ti.Beta, {"mean": 0.4, "std": 0.1, "upper": lambda H: H}),
        (ti.TruncatedNormal, {"mean": lambda H: H, "std": 0.9, "lower": 0}),
        (ti.TruncatedNormal, {"mean": lambda H: H, "std": 0.4, "lower": -1, "upper": 2.5}),
    ],
)
def test_each_point_has_the_family_with_that_point_s_parameters(family, keywords):
    inputs = Inputs({"H": H, "T": family(**keywords)})
    x = inputs.to_physical(U)
    for h in x[:, 0].unique().tolist():
        numbers = {key: v(h) if callable(v) else v for key, v in keywords.items()}
        fixed, rows = Inputs({"H": H, "T": family(**numbers)}), x[:, 0] == h
        torch.testing.assert_close(x[rows], fixed.to_physical(U[rows]), rtol=1e-6, atol=1e-9)
        rows &= U[:, 1].abs() <= 5
        torch.testing.assert_close(inputs.to_normal(x[rows]), U[rows], rtol=0, atol=1e-6)
        density = inputs.log_density(x[rows])
        torch.testing.assert_close(density, fixed.log_density(x[rows]), rtol=0, atol=1e-5)
    far = inputs.to_physical(4.5 * U)
    assert far.isfinite().all() and inputs.to_normal(far).isfinite().all()


def chain():
    variables = {
        "c": Normal(mean=lambda b, a: a + b, std=lambda k: k),
        "b": Normal(mean=lambda a: 2 * a, std=1),
        "k": 3,
        "a": Normal(mean=1, std=1),
    }
    return Inputs(variables)


def test_a_chain_declared_backwards_is_its_multivariate_normal():
    x = chain().to_physical(torch.randn(50, 3, generator=torch.Generator().manual_seed(0)))
    reference = stats.multivariate_normal([3, 2, 1], [[19, 7, 3], [7, 5, 2], [3, 2, 1]])
    np.testing.assert_allclose(chain().log_density(x), reference.logpdf(x[:, [0, 1, 3]]))


def test_features_are_affine_in_the_values_and_have_their_gradient():
    u = torch.randn(20, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    features, x = PhysicalFeatures(chain()), chain().to_physical(u)[:, [0, 1, 3]]
    spreads = x.diff(dim=0) / features(u).diff(dim=0)
    torch.testing.assert_close(spreads, spreads[:1].expand(19, 3))
    assert spreads[0].tolist() == pytest.approx([19**0.5, 5**0.5, 1], rel=0.1)
    assert torch.autograd.gradcheck(features, u[:2].requires_grad_())


def test_a_function_gets_a_discrete_parent_as_declared():
    variables = {
        "soil": Discrete({"sand": 0.5, "clay": 0.5}),
        "µ": Discrete({0: 0.5, 1: 0.5}),
        "c": Normal(mean=lambda soil, µ: np.where(soil == "clay", np.array([7, 9])[µ], 1), std=1),
    }
    x = Inputs(variables).to_physical([[1, 1, 0], [1, -1, 0], [-1, 1, 0]])
    assert x[:, 2].tolist() == [9, 7, 1]


def test_a_value_outside_its_conditional_support_is_nan_in_its_own_column():
    inputs = Inputs({"H": H, "T": Uniform(lower=0, upper=lambda H: H)})
    found = inputs.to_normal([[1.2, 1.5], [1.6, 1.5], [math.nan, 1.0]]).isnan()
    assert found.tolist() == [[False, True], [False, False], [True, False]]


def test_a_parameter_that_is_impossible_only_far_out_ends_no_study_and_gets_a_note():
    inputs = Inputs({"H": Normal(mean=6, std=1), "T": Normal(mean=lambda H: np.sqrt(H), std=1)})
    u = torch.tensor([[-7.0, 1.0], [3.0, 1.0]], dtype=torch.float64)
    x = inputs.to_physical(u)
    assert 1 < x[0, 1] < 2 and x[1, 1] == 4
    torch.testing.assert_close(inputs.to_normal(x), u)
    (note,) = failure_notes(inputs, u, torch.tensor([1.0, 3.0]))
    assert note.warns and "25 % of the failures, 'T' has an impossible" in note.text
    assert not failure_notes(inputs, u, torch.tensor([0.0, 3.0]))


@pytest.mark.parametrize(
    ("mean", "std", "error", "message"),
    [
        (0, lambda H: H - 1.5, ValueError, r"'T' has an impossible parameter at H = 1\.5.*std"),
        (lambda H: np.log(H - 1.1), 1, ValueError, "at H = 1.0.*mean of a Normal must be finite"),
        (lambda h: h, 1, ValueError, "mean of 'T' takes 'h'.*'H'"),
        (lambda T: T, 1, ValueError, "cycle: 'T' needs 'T'"),
        (lambda V: V, 1, ValueError, "cycle: '[TV]' needs '[TV]' needs"),
        (lambda H: math.sqrt(H), 1, ValueError, "mean of 'T' failed.*np.sqrt"),
        (lambda H: np.max(H), 1, ValueError, "each entry alone"),
        (lambda H: None, 1, ValueError, "mean of 'T' failed"),
        (np.sqrt, 1, TypeError, "by name"),
        (lambda H: H, None, ValueError, "either std or cov"),
        (lambda H: H, "1", TypeError, "must be a number"),
    ],
)
def test_a_bad_function_is_refused_with_the_cause(mean, std, error, message):
    with pytest.raises(error, match=message):
        Inputs({"H": H, "T": Normal(mean=mean, std=std), "V": Normal(mean=lambda T: T, std=1)})


def test_a_conditional_input_has_no_correlation_or_quantile_of_its_own():
    period = Normal(mean=lambda H: H, cov=0.1)
    assert repr(period) == "Normal(mean=f(H), cov=0.1)"
    with pytest.raises(ValueError, match="'T' has functions as parameters"):
        Inputs({"H": H, "T": period}, {("H", "T"): 0.2})
    with pytest.raises(ValueError, match="no quantiles of its own"):
        period.quantile(0.5)


@pytest.mark.parametrize("mean", [0.5, lambda H: 0.5])
def test_an_infinite_bound_of_a_beta_is_not_replaced_by_the_default(mean):
    with pytest.raises(ValueError, match="upper bound of a Beta must be finite"):
        ti.Beta(mean=mean, std=0.1, upper=np.inf)
