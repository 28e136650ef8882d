import pytest
import torch
from scipy import stats

from torchrel.inputs import Gumbel, Inputs, LogNormal, Normal
from torchrel.inputs.derived.features import PhysicalFeatures


def test_features_are_the_physical_values_centred_and_scaled(mixed):
    variables = {name: mixed.variables[name] for name in mixed.random_names}
    inputs = Inputs(variables)
    z = torch.linspace(-9, 9, 6007, dtype=torch.float64)[:, None].expand(-1, inputs.dim)
    low, median, high = inputs.to_physical(z.new_tensor([[-1], [0], [1]]).expand(-1, inputs.dim))
    expected = (inputs.to_physical(z) - median) / ((high - low) / 2)
    torch.testing.assert_close(PhysicalFeatures(inputs)(z), expected, rtol=1e-8, atol=1e-8)


def test_correlation_enters_the_features_as_it_enters_the_physical_values(mixed, u):
    independent = Inputs(mixed.variables)
    z = independent.to_normal(mixed.to_physical(u))
    torch.testing.assert_close(PhysicalFeatures(mixed)(u), PhysicalFeatures(independent)(z))


def test_gradients_match_finite_differences_at_the_median_and_beyond_the_table(mixed, u):
    points = torch.stack([u[0], 0 * u[0], 10 * u[0].sign()]).requires_grad_()
    assert torch.autograd.gradcheck(PhysicalFeatures(mixed), points, atol=1e-4)


@pytest.mark.parametrize("side", [-1, 1])
def test_features_go_on_along_the_tangent_beyond_nine_deviations(side):
    features = PhysicalFeatures(Inputs({"x": LogNormal(mean=1, cov=0.2)}))
    z = side * torch.tensor([[9 - 1e-6], [9], [10], [1000]], dtype=torch.float64)
    slopes = features(z).diff(dim=0) / z.diff(dim=0)
    torch.testing.assert_close(slopes, slopes[:1].expand(3, 1), rtol=1e-5, atol=0)


def test_features_stay_finite_for_the_heaviest_tails(u):
    features = PhysicalFeatures(Inputs({"a": stats.cauchy(), "b": stats.pareto(0.03)}))
    assert features(20 * u[:, :2]).square().isfinite().all()


def test_features_keep_any_batch_shape(mixed, u):
    features = PhysicalFeatures(mixed)
    assert torch.equal(features(u.reshape(4, 50, -1)), features(u).reshape(4, 50, -1))
    assert features(u[:0]).shape == u[:0].shape


def test_only_independent_normal_inputs_give_the_identity(u):
    normals = {"a": Normal(mean=5, std=2), "b": stats.norm(1, 3), "c": 3}
    features = PhysicalFeatures(Inputs(normals))
    assert features.is_identity
    assert torch.equal(features(u[:, :2]), u[:, :2])
    assert not PhysicalFeatures(Inputs(normals, {("a", "b"): 0.1})).is_identity
    assert not PhysicalFeatures(Inputs({"a": Gumbel(mean=0, std=1)})).is_identity
