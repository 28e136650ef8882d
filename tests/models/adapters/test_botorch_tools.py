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
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RQKernel, ScaleKernel
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import prior_mode
from numpy.testing import assert_allclose

import torchrel as tr
from tests.models.reference import (
    assert_paths_match,
    correlation,
    dense_posterior,
    joint,
    kriging,
    points,
    tensor,
    wavy_data,
)
from tests.simulated_cuda import SimulatedCuda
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


@pytest.mark.parametrize("own_modules", [False, True])
def test_fit_gpytorch_mll_keeps_an_optimum_at_which_rounding_ends_the_search(own_modules):
    """On smooth exact values, rounding ends about every other search, so several are made."""

    def model(x):
        modules = {"covar_module": ScaleKernel(RQKernel()), "mean_module": ConstantMean()}
        return Kriging(x, 3 - x[:, :1] + x[:, 1:].sin(), **modules if own_modules else {})

    def log_likelihood(model):
        mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
        return mll(model(*model.train_inputs), model.train_targets).item()

    for seed in range(6):
        x = points(20, seed=seed)
        theirs = model(x)
        assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs)).training
        # This is per point. The fit gains about 3.
        assert log_likelihood(theirs) > log_likelihood(model(x).fit()) - 0.3


@pytest.mark.parametrize("seed", range(3))
def test_fit_gpytorch_mll_leaves_the_model_of_a_linear_g_exact(seed):
    """Its likelihood has no maximum, so only the bounds of the parameters end the fit."""
    inputs = tr.Inputs({"R": tr.LogNormal(mean=300, std=30), "S": tr.Gumbel(mean=150, std=30)})
    model = tr.analyze(lambda R, S: R - S, inputs, seed=seed).model
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    u = tensor([[1, 0.5], [-2.5, 1], [4, 4]])
    R, S = inputs.to_physical(u).T
    assert_allclose(model.posterior(u).mean.flatten(), R - S, atol=0.1)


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


@pytest.mark.parametrize("noise", [None, tensor([[0.1, 0.2], [0.3, 0.0]])], ids=["exact", "noisy"])
def test_a_model_list_conditions_each_of_its_models(noise):
    x, y = wavy_data(14)
    new_y = torch.cat([y[12:], -y[12:]], 1)
    options = {} if noise is None else {"noise": noise}
    both = ModelListGP(kriging(), kriging())
    both = both.condition_on_observations([x[12:], x[12:]], new_y, **options)
    for k, model in enumerate(both.models):
        variances = np.r_[np.zeros(12), np.zeros(2) if noise is None else noise[:, k].numpy()]
        values = torch.cat([y[:12, 0], new_y[:, k]])
        expected = dense_posterior(x, values, NEW, *PARAMETERS, variances)
        assert_same_posterior(joint(model, NEW), expected)


def test_get_fantasy_model_takes_a_batch_of_values_at_shared_points():
    x, y = wavy_data(14)
    values = torch.stack([y[:, 0], torch.cat([y[:12, 0], -y[12:, 0]])])
    mean, covariance = joint(kriging().get_fantasy_model([x[12:]], values[:, 12:]), NEW)
    for k in range(2):
        expected = dense_posterior(x, values[k], NEW, *PARAMETERS)
        assert_same_posterior((mean[k], covariance[k]), expected)


@pytest.mark.parametrize(
    "options", [{"keep_transforms": True}, {"keep_transforms": False}, {"assign": True}], ids=str
)
def test_load_state_dict_takes_botorchs_options(options):
    model = Kriging(*wavy_data())
    state = {name: value.float() for name, value in kriging().state_dict().items()}
    model.load_state_dict(state, **options)
    assert_same_posterior(joint(model, NEW), joint(kriging(), NEW), atol=1e-5)


def test_the_only_output_can_be_selected_and_no_other():
    model = kriging()
    assert_same_posterior(joint(model.subset_output([0]), NEW), joint(model, NEW), atol=0)
    for select in (model.subset_output, lambda outputs: model.posterior(NEW, outputs)):
        with pytest.raises(ValueError, match="only output 0"):
            select([1])


def test_loo_cv_is_near_a_model_without_the_point():
    x, y = wavy_data()
    mean, covariance = dense_posterior(x[1:], y[1:, 0], x[:1], *PARAMETERS)
    found = loo_cv(kriging()).posterior
    # BoTorch takes the trend as known.
    assert found.mean[0].item() == pytest.approx(mean.item(), abs=0.3 * covariance.item() ** 0.5)
    assert found.variance[0].item() == pytest.approx(covariance.item(), rel=0.1)


def test_batch_cross_validation_fits_each_fold_on_its_own():
    x, y = wavy_data(16)
    folds, options = gen_loo_cv_folds(x, y), {"kernel": "matern32"}
    found = batch_cross_validation(Kriging, ExactMarginalLogLikelihood, folds, None, False, options)
    scales = found.model.covar_module.outputscale.detach().numpy()
    assert len(set(scales)) == 16
    for k in (0, 9):
        data = folds.train_X[k], folds.train_Y[k, :, 0], folds.test_X[k]
        lengths = found.model.lengthscale[k].numpy()
        mean, covariance = dense_posterior(*data, "matern32", "constant", lengths, scales[k])
        assert found.posterior.mean[k].item() == pytest.approx(mean.item(), abs=1e-5)
        assert found.posterior.variance[k].item() == pytest.approx(covariance.item(), rel=1e-4)
        alone = Kriging(folds.train_X[k], folds.train_Y[k], **options).fit()
        assert_allclose(lengths, alone.lengthscale, rtol=0.3)


def test_prior_mode_gives_the_prior():
    model = kriging()
    expected = 2.0 * correlation("gaussian", NEW.numpy(), NEW.numpy(), PARAMETERS[2])
    with prior_mode(True), torch.no_grad():
        assert_allclose(model(NEW).covariance_matrix, expected, atol=1e-8)
        assert_allclose(joint(model, NEW)[1], expected, atol=1e-8)
    assert (joint(model, NEW)[1].diagonal() < 1.9).all()


def test_a_parameter_that_is_set_on_a_module_changes_the_posterior():
    model, (x, y) = kriging(), wavy_data()
    joint(model, NEW)
    model.covar_module.base_kernel.lengthscale = tensor([0.5, 0.7])
    model.covar_module.outputscale = tensor(3.0)
    expected = dense_posterior(x, y[:, 0], NEW, "gaussian", "constant", np.array([0.5, 0.7]), 3.0)
    assert_same_posterior(joint(model, NEW), expected)


@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
def test_sample_paths_have_the_posterior_with_the_trends_uncertainty(kernel):
    x, y = wavy_data(8)
    model = Kriging(x, y, torch.full_like(y, 0.05), kernel=kernel, trend="linear", lengthscale=1.0)
    # Far from the data, most of the variance is the trend's.
    assert_paths_match(model, torch.cat([NEW, 6 * NEW]))


def test_a_small_model_on_a_gpu_is_fitted_on_the_host():
    x, y = wavy_data()
    on_host = Kriging(x, y, torch.full_like(y, 0.01)).fit()
    with SimulatedCuda() as gpu:
        model = Kriging(x, y, torch.full_like(y, 0.01)).to("cuda")
        gpu.reset()
        model.fit()
        assert gpu.launches < 50 and gpu.syncs < 20 and model.lengthscale.is_cuda
        assert_allclose(model.lengthscale.cpu(), on_host.lengthscale)


def test_no_points_give_no_marginals():
    assert [part.shape for part in kriging().marginals(NEW[:0])] == [(0,), (0,)]


def test_a_model_answers_on_the_device_of_the_points(cuda):
    expected = kriging().posterior(NEW, observation_noise=True).variance
    there = kriging().posterior(NEW.cuda(), observation_noise=True).variance
    here = kriging().cuda().posterior(NEW, observation_noise=True).variance
    assert there.is_cuda and here.is_cpu
    assert_allclose(torch.stack([there.cpu(), here]), expected.expand(2, -1, -1))


@pytest.mark.parametrize(
    ("g", "space"),
    [(lambda x: x[:, 0] - x[:, 1], "physical"), (lambda x: (x[:, 0] / x[:, 1]).log(), "normal")],
    ids=["physical", "normal"],
)
def test_the_state_of_a_results_model_loads_with_the_form_that_was_chosen(g, space, tmp_path):
    inputs = tr.Inputs({"R": tr.LogNormal(mean=9, cov=0.3), "S": tr.LogNormal(mean=3, cov=0.4)})
    study = tr.Study(inputs, seed=0)
    x = study.ask(12)
    study.tell(x, g(x))
    result = study.result()
    assert f"{space} space" in result.surrogate
    torch.save(result.model.state_dict(), tmp_path / "state.pt")
    state = torch.load(tmp_path / "state.pt", weights_only=space == "normal")
    (u,), y = result.model.train_inputs, result.model.train_targets[:, None]
    model = Kriging(u, y)
    model.load_state_dict(state)
    assert_same_posterior(joint(model, NEW), joint(result.model, NEW), atol=0)
    with pytest.raises(RuntimeError, match="size mismatch"):
        Kriging(u[:, :1], y).load_state_dict(state)
