import pytest
import torch

from torchrel._base.observations import Observations
from torchrel.models.gp.covariance import Covariance
from torchrel.models.gp.process import Prior, Process
from torchrel.models.parts.stationary import Stationary


@pytest.mark.parametrize(("trend", "noise"), [("constant", 0.0), ("linear", 0.0), ("linear", 0.1)])
def test_leave_one_out_errors_are_those_of_refitting_without_each_point(trend, noise):
    x = torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = x[:, 0].sin() + x[:, 1] ** 2
    prior = Prior(
        Covariance(((Stationary("matern52"), x.new_zeros(2)),)), trend, 2.5, torch.nn.Identity()
    )
    observed, expected = Observations(x, y, torch.full_like(y, noise)), []
    for i in range(len(x)):
        others = torch.arange(len(x)) != i
        mean, std = Process(prior, observed[others]).marginals(x[i : i + 1])
        expected.append(float((y[i] - mean) / (std.square() + noise).sqrt()))
    assert Process(prior, observed).leave_one_out().tolist() == pytest.approx(expected, rel=1e-5)
