import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose

from tests.models.reference import dense_posterior, joint, kriging, points, tensor, wavy_data
from torchrel import Kriging

NEW = points(5, seed=1)
PARAMETERS = ("gaussian", "constant", np.array([0.8, 1.5]), 2.0)


def sampler(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def assert_same_posterior(found, expected, atol=1e-6):
    for part, wanted in zip(found, expected, strict=True):
        assert_allclose(part, wanted, atol=atol)


def test_conditioning_equals_a_model_of_all_the_data_and_leaves_the_first_alone():
    model, (x, y) = kriging(), wavy_data()
    before = joint(model, NEW)
    more_x, more_y = wavy_data(3, seed=2)
    larger = model.condition_on_observations(more_x, more_y)
    x, y = torch.cat([x, more_x]), torch.cat([y, more_y])[:, 0]
    assert_same_posterior(joint(larger, NEW), dense_posterior(x, y, NEW, *PARAMETERS))
    assert_same_posterior(joint(model, NEW), before, atol=0)


def test_conditioning_keeps_the_noise_it_is_given():
    x, y = wavy_data(14)
    noise = tensor([0.0] * 12 + [0.1, 0.3])
    larger = kriging().condition_on_observations(x[12:], y[12:], noise=noise[12:, None])
    expected = dense_posterior(x, y[:, 0], NEW, *PARAMETERS, noise.numpy())
    assert_same_posterior(joint(larger, NEW), expected)


def test_each_of_batched_and_nested_fantasies_is_a_model_of_its_own_data():
    first = kriging().fantasize(points(6, seed=2).view(3, 2, 2), sampler(4))
    second = first.fantasize(points(3, seed=3).view(3, 1, 2), sampler(2))
    assert (first.batch_shape, second.batch_shape) == ((4, 3), (2, 4, 3))
    mean, covariance = joint(second, NEW)
    x = second.train_inputs[0].expand(2, 4, 3, 15, 2)
    for index in [(0, 0, 0), (1, 3, 2), (1, 0, 1)]:
        expected = dense_posterior(x[index], second.train_targets[index], NEW, *PARAMETERS)
        assert_same_posterior((mean[index], covariance[index]), expected, atol=1e-5)


def test_fantasies_obey_the_law_of_total_variance():
    model = kriging()
    means, covariances = joint(model.fantasize(points(2, seed=2), sampler(2048)), NEW)
    total = covariances[0] + np.cov(means.T)
    assert_same_posterior((means.mean(0), total), joint(model, NEW), atol=5e-3)


def test_monte_carlo_improvement_agrees_with_its_closed_form():
    model, x = kriging(), NEW.unsqueeze(1)
    sampled = qLogExpectedImprovement(model, 1.0, sampler(2048))(x).exp()
    assert_allclose(sampled, LogExpectedImprovement(model, 1.0)(x).exp(), atol=2e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: qLogNoisyExpectedImprovement(m, m.train_inputs[0], sampler(16)),
        lambda m: qKnowledgeGradient(m, num_fantasies=2, sampler=sampler(2)),
        lambda m: qNegIntegratedPosteriorVariance(m, NEW, sampler(1)),
    ],
    ids=["noisy improvement", "knowledge gradient", "integrated variance"],
)
def test_stock_acquisition_functions_have_the_slope_of_their_values(build):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        acquisition = build(kriging())
    x = (2 * points(6, seed=4)).view(2, 3, 2).requires_grad_()
    direction = points(6, seed=5).view(2, 3, 2)
    (gradient,) = torch.autograd.grad(acquisition(x).sum(), x)
    with torch.no_grad():
        rise = acquisition(x + 1e-5 * direction).sum() - acquisition(x - 1e-5 * direction).sum()
    assert (gradient * direction).sum().item() == pytest.approx(rise.item() / 2e-5, rel=1e-3)


def test_posterior_transforms_and_model_lists_take_it():
    model = kriging()
    mean = model.posterior(NEW).mean
    doubled = ScalarizedPosteriorTransform(tensor([2.0]))
    assert_allclose(model.posterior(NEW, posterior_transform=doubled).mean, 2 * mean)
    assert_allclose(ModelList(model, model).posterior(NEW).mean, mean.expand(-1, 2))


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_fit_gpytorch_mll_finds_what_fit_finds(scale):
    x = 1.5 * points(25)
    y = scale * (torch.sin(2 * x[:, :1]) + torch.cos(2 * x[:, 1:]))
    model, ours = Kriging(x, y, kernel="matern52"), Kriging(x, y, kernel="matern52").fit()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_allclose(model.lengthscale, ours.lengthscale, rtol=0.1)
    assert_allclose(model.posterior(NEW).mean / scale, ours.posterior(NEW).mean / scale, atol=0.03)


def test_a_state_dict_carries_the_parameters_to_a_model_of_other_data():
    x, y = wavy_data(9, seed=7)
    model = Kriging(3 * x, y)
    model.posterior(NEW)
    model.load_state_dict(kriging().state_dict())
    assert_same_posterior(joint(model, NEW), dense_posterior(3 * x, y[:, 0], NEW, *PARAMETERS))


@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.to("cpu", torch.float64),
        lambda model: model.to(torch.float32),
        lambda model: model.train(),
    ],
    ids=["deepcopy", "pickle", "to", "to float32", "train"],
)
def test_copies_and_moves_predict_the_same(clone):
    model = kriging()
    before = joint(model, NEW)
    assert_same_posterior(joint(clone(model), NEW), before, atol=0)


def test_to_moves_every_tensor():
    model = kriging().to("meta", torch.float32)
    tensors = [
        *model.parameters(),
        *model.train_inputs,
        model.train_targets,
        model.likelihood.noise,
    ]
    assert all(t.is_meta and t.dtype == torch.float64 for t in tensors)


def test_set_train_data_replaces_the_cached_posterior():
    model = kriging()
    model.posterior(NEW)
    x, y = (part.float() for part in wavy_data(9, seed=7))
    model.set_train_data(x, y[:, 0], strict=False)
    expected = dense_posterior(x.double(), y[:, 0].double(), NEW, *PARAMETERS)
    assert_same_posterior(joint(model, NEW), expected)
