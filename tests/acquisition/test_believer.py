"""Analytic functions refuse pending points, also on a model that cannot take further data."""

import torch
from botorch.acquisition import PosteriorStandardDeviation
from numpy.testing import assert_allclose

import torchrel as tr
from tests.models.reference import joint, kriging, points
from torchrel.acquisition import own
from torchrel.models.adapters.posteriors import posterior_of
from torchrel.models.adapters.wrapped import PosteriorModel


def test_a_batch_on_an_array_of_margins_is_spread():
    method = tr.Method(criterion=lambda model, pool, weights: PosteriorStandardDeviation(model))
    study = tr.Study(tr.Inputs.standard_normal(2), method=method, system="series", seed=0)
    x = 2 * points(12)
    study.tell(x, 2 - x[:, :1] * torch.linspace(1, 2, 50) + torch.sin(2 * x[:, 1:]))
    assert torch.pdist(study.ask(5)).min() > 0.1


def test_a_wrapped_posterior_believes_its_mean_as_a_conditioned_kriging_does():
    model, waiting, new = kriging(), points(3, seed=2), points(5, seed=1)
    found = own.believing(PosteriorModel(posterior_of(model)), waiting)
    expected = model.condition_on_observations(waiting, model.posterior(waiting).mean)
    for part, wanted in zip(joint(found, new), joint(expected, new), strict=True):
        assert_allclose(part, wanted, atol=1e-6)
