import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.reference import points, tensor
from torchrel._base.observations import Observations
from torchrel.models.regions.classifier import _propagate, fit_classifier


@pytest.mark.parametrize("blur", [1e-4, 0.5])
def test_propagation_matches_rejection_sampling_of_the_labels(blur):
    x = np.array([-2.0, -1.0, -0.2, 0.6, 1.5])
    signs = np.array([1.0, 1.0, 1.0, -1.0, -1.0])
    prior = np.exp(-0.5 * (x[:, None] - x) ** 2) + 0.5
    rng = np.random.default_rng(0)
    latent = rng.multivariate_normal(np.zeros(5), prior, 400_000)
    agree = (np.sign(latent + blur * rng.standard_normal(latent.shape)) == signs).all(1)

    start = tensor(np.ones(5)), tensor(signs)
    pinned = torch.zeros(5, dtype=torch.bool)
    precision, shift, evidence = _propagate(
        tensor(prior)[None], tensor(signs), tensor([[blur]]), start, pinned
    )
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision[0]))
    assert_allclose(covariance @ shift[0].numpy(), latent[agree].mean(0), atol=0.03)
    assert_allclose(covariance.diagonal() ** 0.5, latent[agree].std(0), rtol=0.08)
    assert evidence.item() == pytest.approx(np.log(agree.mean()), abs=0.05)


def test_the_classifier_is_sure_far_from_the_boundary_and_unsure_on_it():
    u = 2 * points(60)
    fitted, _ = fit_classifier(Observations.of_signs(u, u.sum(1) < 1), None)
    new = points(2000, seed=1)
    mean, std = fitted.posterior.marginals(new)
    failing, distance = stats.norm.cdf(-mean / std), (new.sum(1) - 1).numpy() / 2**0.5
    assert failing[distance < -1].mean() < 0.05 and failing[distance > 1].mean() > 0.95
    assert 0.1 < failing[abs(distance) < 0.05].mean() < 0.9
    assert torch.equal(fitted.posterior.marginals(u)[0] > 0, u.sum(1) < 1)


def bowl(u):
    return (3 - u[..., :8].sum(-1) / 8**0.5 - 0.3 * u[..., 0] ** 2).unsqueeze(-1)


def guided(passes):
    u, state = 2 * points(80, 10), None
    for _ in range(3):
        fitted, state = fit_classifier(Observations.of_signs(u, passes(u)), state, guide=bowl)
    return fitted, state.boundary


def test_a_boundary_that_is_a_level_of_the_guide_is_learnt_from_few_labels():
    def passes(u):
        return bowl(u)[:, 0] > 1

    u, new = 2 * points(80, 10), 2 * points(4000, 10, seed=1)
    plain, _ = fit_classifier(Observations.of_signs(u, passes(u)), None)
    with_guide, without = (
        ((each.posterior.marginals(new)[0] > 0) != passes(new)).double().mean()
        for each in (guided(passes)[0], plain)
    )
    assert with_guide < 0.04 and without > 0.1


def test_a_guide_that_says_nothing_of_the_labels_is_not_followed():
    assert guided(lambda u: u[:, 8] + u[:, 9] < 1)[1].log_departure is None
