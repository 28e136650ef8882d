import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from numpy.testing import assert_allclose

from tests.models.reference import joint, kriging, points, stock_gp, wavy_data
from torchrel.models.adapters.posteriors import Shifted, posterior_of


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
    with pytest.raises(TypeError, match="not Gaussian"):
        posterior_of(SingleTaskGP(x, positive, outcome_transform=Log())).marginals(x)
