"""The gradients of predictions, against finite differences and against g's own."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests import analyses
from tests.analyses import PLANE


@cache
def mixed():
    """Inputs that autograd cannot transform, with a constant and a discrete one among them."""
    variables = {
        "a": tr.Gamma(mean=4, std=0.6),
        "fixed": 1.5,
        "b": stats.fisk(12),
        "n": tr.Discrete({1: 0.4, 2: 0.6}),
        "c": tr.Normal(mean=lambda a, n: np.sqrt(a) / n, std=0.2),
        "d": tr.Uniform(lower=0, upper=1),
    }
    inputs = tr.Inputs(variables, {("a", "b"): 0.4})
    X = inputs.sample(25, seed=0)
    a, _, b, _, c, d = X.T
    data = X, a - b * c - d + torch.sin(5 * a)
    return analyses.quietly(lambda **_: None, inputs, data=data, max_calls=len(X))


def from_rough_data(margins=lambda y: y, **options):
    """A g that the runs do not resolve, which leaves the surrogate a wide band."""
    X = PLANE.sample(24, seed=0).clamp(-2.5, 2.5)
    y = 0.5 + torch.sin(3 * X[:, 0]) * torch.cos(3 * X[:, 1]) - 0.3 * X[:, 1]
    return analyses.from_data(X, margins(y), **options)


KINDS = {
    "one margin": from_rough_data,
    "bounds": lambda: from_rough_data(bounds={"x1": (-2.5, 2.5)}),
    "system": lambda: from_rough_data(lambda y: {"a": y, "b": 2 - 1.5 * y}, system="series"),
    "array": lambda: from_rough_data(lambda y: {"s": y[:, None] + torch.linspace(0, 1, 12)}),
    "own model": analyses.own_model,
}


def slope(predict, x, direction, step=1e-3):
    return (predict(x + step * direction) - predict(x - step * direction)) / (2 * step)


@pytest.mark.parametrize("kind", KINDS)
def test_each_part_of_a_prediction_has_the_gradient_of_its_finite_differences(kind):
    result = KINDS[kind]()

    def predict(part, x):
        return getattr(result.predict(x), part).view(len(x), -1).sum(1)

    # Elsewhere the chance of failure would have no gradient to compare.
    x = 1.5 * PLANE.sample(4000, seed=1)
    x = x[(predict("probability", x) - 0.5).abs().argsort()[:20]].requires_grad_()
    for part in ("value", "low", "high", "probability"):
        (gradient,) = torch.autograd.grad(predict(part, x).sum(), x)
        slopes = [slope(partial(predict, part), x.detach(), e) for e in torch.eye(2).double()]
        expected = torch.stack(slopes, 1)
        errors = (gradient - expected).norm(dim=1) / expected.norm(dim=1)
        # A difference is wrong at the odd point whose step crosses a kink of the surrogate.
        assert errors.quantile(0.75) < 0.02, part


@pytest.mark.parametrize("name", "abcd")
def test_gradients_pass_through_inputs_that_autograd_cannot_transform(name):
    result = mixed()
    columns = dict(zip(result.inputs.names, result.inputs.sample(5, seed=1).T, strict=True))

    def predict(column):
        return result.predict(columns | {name: column}).value

    x = columns[name].clone().requires_grad_()
    predict(x).sum().backward()
    expected = slope(predict, columns[name], 1)
    assert expected.abs().max() > 0
    assert torch.allclose(x.grad, expected, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x[None], list])
def test_the_gradient_of_a_linear_model_is_its_own_in_physical_units(form):
    x = torch.tensor([280.0, 200, 0.5], requires_grad=True)
    analyses.linear().predict(form(x)).value.sum().backward()
    assert x.grad.tolist() == pytest.approx([1, -1, 0], abs=0.1)


def test_a_prediction_needs_no_gradients_unless_its_points_do():
    x = torch.zeros(1, 2)
    assert not analyses.own_model().predict(x).value.requires_grad
    with torch.no_grad():
        assert not analyses.own_model().predict(x.requires_grad_()).value.requires_grad


def test_a_derivative_that_does_not_exist_is_refused_and_the_value_still_given():
    result = mixed()
    x = result.X[:2].clone().requires_grad_()
    value = result.predict(x).value
    assert torch.allclose(value, result.predict(x.detach()).value)
    with pytest.raises(ValueError, match=r"no derivative in 'fixed'.*as a dict"):
        value.sum().backward()
    columns = dict(zip(result.inputs.names, result.X[:2].T, strict=True))
    with pytest.raises(ValueError, match="no derivative in 'n'"):
        result.predict(columns | {"n": x[:, 3]}).value.sum().backward()
    with pytest.raises(ValueError, match="on a bound"):
        result.predict(columns | {"d": torch.ones(2, requires_grad=True)}).value.sum().backward()
    with pytest.raises(ValueError, match="first derivatives only"):
        torch.autograd.grad(result.predict(columns | {"a": x[:, 0]}).value[0], x, create_graph=True)
