import math
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.simulated_cuda import SimulatedCuda
from torchrel.inputs import (
    Beta,
    Choice,
    Exponential,
    Family,
    Gamma,
    Inputs,
    LogNormal,
    Normal,
    Uniform,
)
from torchrel.inputs.derived.features import PhysicalFeatures
from torchrel.inputs.joint.inputs import joint_of
from torchrel.inputs.joint.spec import describe, restore


def test_constants_have_a_physical_column_but_no_normal_one():
    inputs = Inputs({"a": 7, "b": Normal(mean=1, std=2), "c": np.float64(0)})
    assert (inputs.names, inputs.random_names, inputs.dim) == (("a", "b", "c"), ("b",), 1)
    assert inputs.to_physical(torch.tensor([[3.0]])).tolist() == [[7, 7, 0]]
    assert inputs.to_normal([7, 7, 0]).tolist() == [3]
    assert inputs.to_normal([8, 7, 0]).isnan().all()


def test_standard_normal_inputs_map_to_a_copy_of_the_point():
    inputs, u = Inputs.standard_normal(2), torch.tensor([[1.5, -40.0]], dtype=torch.float64)
    assert inputs.names == ("x1", "x2")
    assert inputs.to_physical(u).tolist() == inputs.to_normal(u).tolist() == u.tolist()
    assert inputs.to_physical(u).data_ptr() != u.data_ptr()
    assert inputs.to_normal([math.inf, 0]).isnan().tolist() == [True, False]


@pytest.mark.parametrize("shape", [(), (0,), (6,), (2, 3)])
def test_the_maps_invert_each_other_for_any_batch_shape(mixed, u, shape):
    u = u[: math.prod(shape)].reshape(*shape, mixed.dim)
    x = mixed.to_physical(u)
    assert x.shape == (*shape, len(mixed.names))
    assert mixed.log_density(x).shape == shape
    torch.testing.assert_close(mixed.to_normal(x), u, rtol=0, atol=1e-8)


def test_a_large_set_of_points_maps_as_its_parts_do():
    inputs = Inputs({"a": LogNormal(mean=1, cov=0.3), "b": 2, "c": Exponential(mean=1)})
    u = torch.linspace(-5, 5, 200_000, dtype=torch.float64).reshape(10, -1, 2)
    for function in (inputs.to_physical, PhysicalFeatures(inputs)):
        torch.testing.assert_close(function(u), torch.stack([function(part) for part in u]))
    torch.testing.assert_close(inputs.to_normal(inputs.to_physical(u)), u)


def test_correlated_inputs_stay_finite_when_every_coordinate_is_37_deviations_out(mixed, u):
    assert mixed.to_physical(37 * u.sign()).isfinite().all()


@pytest.mark.parametrize("bad", [-1.0, math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("name", ["lognormal", "gamma", "beta", "truncated", "torch_icdf"])
def test_a_value_outside_the_support_is_nan_in_its_own_column(mixed, u, name, bad):
    x = mixed.to_physical(u[0])
    x[mixed.names.index(name)] = bad
    assert mixed.to_normal(x).isnan().tolist() == [other == name for other in mixed.random_names]
    density = mixed.log_density(x)
    assert density.isnan() if math.isnan(bad) else density.isneginf()


@pytest.mark.parametrize(
    ("marginal", "bound"),
    [
        (Uniform(lower=0, upper=1), 0),
        (Uniform(lower=0, upper=1), 1),
        (Beta(mean=0.2, std=0.05, lower=0.1, upper=0.3), 0.3),
        (Exponential(mean=3), 0),
        (LogNormal(mean=3, cov=0.1), 0),
        (Gamma(mean=3, cov=0.2), 0),
        (stats.pareto(3), 1),
    ],
)
def test_a_point_on_a_bound_is_far_out_but_finite_and_maps_back(marginal, bound):
    inputs = Inputs({"x": marginal})
    u = inputs.to_normal([bound])
    assert 8 <= u.abs().item() < 40
    assert inputs.to_physical(u).item() == pytest.approx(bound, abs=0.1)


def test_the_density_of_correlated_normals_is_the_multivariate_normal(u):
    inputs = Inputs({"a": Normal(mean=1, std=2), "b": Normal(mean=-1, std=3)}, {("a", "b"): 0.5})
    reference = stats.multivariate_normal([1, -1], [[4, 3], [3, 9]])
    np.testing.assert_allclose(inputs.log_density(u[:, :2]), reference.logpdf(u[:, :2]))


def test_the_density_is_the_normal_density_over_the_jacobian_of_the_map(mixed, u):
    random = [mixed.names.index(name) for name in mixed.random_names]
    u, step = u[:5] / 2, 1e-5 * torch.eye(mixed.dim, dtype=torch.float64)
    change = mixed.to_physical(u[:, None] + step) - mixed.to_physical(u[:, None] - step)
    expected = stats.norm.logpdf(u).sum(1) - (change[..., random] / 2e-5).logdet().numpy()
    np.testing.assert_allclose(mixed.log_density(mixed.to_physical(u)), expected, atol=1e-6)


def test_a_table_of_points_is_matched_by_column_name():
    table = pd.DataFrame({"x2": [2.0], "x1": [1.0]})
    assert Inputs.standard_normal(2).to_normal(table).tolist() == [[1, 2]]


def test_pickled_inputs_map_alike(mixed, u):
    x = mixed.to_physical(3 * u)
    assert torch.equal(pickle.loads(pickle.dumps(mixed)).to_physical(3 * u), x)


def test_nothing_depends_on_the_default_device(mixed, u):
    x = mixed.to_physical(3 * u)
    with torch.device("meta"):
        inputs = restore(describe(mixed))
        assert torch.equal(inputs.to_physical(3 * u), x)
        results = inputs.to_normal(x), inputs.log_density(x), PhysicalFeatures(inputs)(u)
    assert all(result.device == u.device for result in results)


def test_cuda_gives_what_the_cpu_gives(mixed, u, cuda):
    x = mixed.to_physical(u)
    maps = mixed.to_physical, PhysicalFeatures(mixed), mixed.to_normal, mixed.log_density
    for function, points in zip(maps, (u, u, x, x), strict=True):
        torch.testing.assert_close(function(points.cuda()).cpu(), function(points))


def test_the_repr_shows_every_kind_of_input_and_stays_short(mixed):
    for text in ("Gumbel(mean=150, std=30)", "9.81", "t(df=7.0", "('normal', 'gumbel'): 0.4"):
        assert text in repr(mixed)
    assert len(repr(Inputs.standard_normal(100)).splitlines()) < 25


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Inputs({}), ValueError, "at least one random"),
        (lambda: Inputs({"a": 1}), ValueError, "at least one random"),
        (lambda: Inputs([Normal(mean=0, std=1)]), TypeError, "dict of named"),
        (lambda: Inputs({1: Normal(mean=0, std=1)}), TypeError, "must be a string"),
        (lambda: Inputs.standard_normal(0), ValueError, "at least 1"),
        (lambda: Inputs.standard_normal(2.5), TypeError, "whole number"),
        (lambda: Inputs.standard_normal(2).to_physical(torch.ones(3)), ValueError, "x1, x2"),
        (lambda: Inputs.standard_normal(1).to_normal(torch.tensor(1.0)), ValueError, "shape"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_every_kind_maps_alike_in_any_shape_on_any_device_and_after_pickling(every_kind, u):
    u = joint_of(every_kind).snap(u[:6, : every_kind.dim])
    x, features = every_kind.to_physical(u), PhysicalFeatures(every_kind)
    torch.testing.assert_close(every_kind.to_normal(x), u, rtol=0, atol=1e-8)
    assert torch.equal(cloudpickle.loads(cloudpickle.dumps(every_kind)).to_physical(u), x)
    assert (joint_of(every_kind).spreads() > 0).tolist() == [n != "g0" for n in every_kind.names]
    maps = every_kind.to_physical, features, every_kind.to_normal, every_kind.log_density
    for function, points in zip(maps, (u, u, x, x), strict=True):
        expected = function(points)
        torch.testing.assert_close(function(points[0]), expected[0])
        torch.testing.assert_close(function(points.view(2, 3, -1)).flatten(0, 1), expected)
        assert function(points[:0]).shape == expected[:0].shape
        with torch.device("meta"):
            assert torch.equal(function(points), expected)
        with SimulatedCuda():
            found = function(points.cuda())
            assert found.is_cuda and torch.equal(found.cpu(), expected)
    assert torch.autograd.gradcheck(features, u[:1].requires_grad_(), atol=1e-4)
    assert features(u.float()).dtype == torch.float32


@pytest.mark.parametrize("units", [{"Q": "kN"}, {"R": 1}])
def test_units_must_be_text_under_the_name_of_an_input(units):
    with pytest.raises(ValueError, match="names of inputs, each with its unit"):
        Inputs({"R": Normal(mean=1, std=1)}, units=units)


def test_a_listed_value_is_exact_however_far_the_point_lies_from_it():
    sizes = Choice([0.1, 7.3])
    inputs = Family(Inputs.standard_normal(1), {"t": sizes}).hull.inputs
    u = torch.linspace(-4, 4, 400, dtype=torch.float64).view(-1, 2).requires_grad_()
    t = inputs.to_physical(u)[:, 1]
    assert set(t.tolist()) == set(sizes.values)
    assert (torch.autograd.grad(t.sum(), u)[0][:, 1] > 0).all()
