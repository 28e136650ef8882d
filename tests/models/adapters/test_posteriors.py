import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.transforms import Log
from numpy.testing import assert_allclose

import torchrel as tr
from tests.models.reference import joint, kriging, points, stock_gp, wavy_data
from torchrel.models.adapters.posteriors import Shifted, posterior_of
from torchrel.models.adapters.wrapped import PosteriorModel


@pytest.mark.parametrize("transforms", [False, True])
def test_a_stock_model_is_read_in_chunks_that_make_up_its_posterior(transforms):
    model, x = stock_gp(transforms=transforms), points(600, seed=1)
    mean, covariance = joint(model, x)
    field = posterior_of(model)
    with torch.no_grad():
        assert_allclose(field.marginals(x), [mean, covariance.diagonal() ** 0.5], atol=1e-9)
        assert_allclose(field.covariance_with(x[:300])(x), covariance[:, :300], atol=1e-9)


def test_a_shifted_field_keeps_its_covariance():
    model, x = kriging(), points(6, seed=1)
    mean, covariance = joint(model, x)
    field = Shifted(posterior_of(model), threshold=0.7)
    assert_allclose(field.marginals(x), [mean - 0.7, covariance.diagonal() ** 0.5])
    assert_allclose(field.covariance_with(x)(x), covariance, atol=1e-10)


class Planes(EnsembleModel):
    """Least-squares planes through the data, each with its own small error."""

    _num_outputs = 1

    def __init__(self, x, y):
        super().__init__()
        fitted = torch.linalg.lstsq(torch.cat([x, torch.ones_like(y)], 1), y).solution
        errors = points(20, 3, seed=len(x))
        self.planes = fitted + (errors - errors.mean(0)).unsqueeze(-1) / len(x) ** 2

    def forward(self, X):
        return torch.cat([X, torch.ones_like(X[..., :1])], -1).unsqueeze(-3) @ self.planes


def test_an_ensemble_has_the_moments_of_its_members():
    model, x = Planes(*wavy_data()), points(300, seed=1)
    members = model(x)[..., 0].numpy()
    field = posterior_of(model)
    assert_allclose(field.marginals(x), [members.mean(0), members.std(0, ddof=1)])
    assert_allclose(field.covariance_with(x[:4])(x), np.cov(members.T)[:, :4], atol=1e-12)
    with pytest.raises(ValueError, match="no uncertainty"):
        posterior_of(GenericDeterministicModel(lambda X: X[..., :1])).marginals(x)


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_an_ensemble_serves_a_study_and_is_fitted_once_a_step():
    sizes = []

    def build(x, y):
        sizes.append(len(x))
        return Planes(x, y)

    method, inputs = tr.Method(surrogate=build), tr.Inputs.standard_normal(2)
    result = tr.analyze(lambda x1, x2: 2 - x1, inputs, method=method, max_calls=13, seed=0)
    assert result.beta == pytest.approx(2, abs=0.1)
    assert len(sizes) > 1 and sizes == [step.n_calls for step in result.history]


def test_models_that_are_not_one_gaussian_process_are_refused():
    x, y = wavy_data()
    x = (x - x.min()) / (x.max() - x.min())
    with pytest.raises(TypeError, match="BoTorch model"):
        posterior_of(torch.nn.Linear(2, 1))
    with pytest.raises(ValueError, match="2 outputs"):
        posterior_of(SingleTaskGP(x, y.expand(-1, 2)))
    with pytest.raises(ValueError, match="batch"):
        posterior_of(SingleTaskGP(x.expand(3, -1, -1), y.expand(3, -1, -1)))
    positive = ((y - y.mean()) / y.std()).exp()
    with pytest.raises(TypeError, match=r"not Gaussian.*outcome transform"):
        posterior_of(SingleTaskGP(x, positive, outcome_transform=Log())).marginals(x)


def test_a_wrapped_posterior_adds_the_noise_that_it_is_given():
    model, new = PosteriorModel(posterior_of(kriging())), points(3, seed=1)
    noise = torch.tensor([[0.1], [0.2], [0.3]], dtype=torch.float64)
    noisy = model.posterior(new, observation_noise=noise).variance
    assert_allclose(noisy, model.posterior(new).variance + noise)
