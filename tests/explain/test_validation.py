import pytest
import torch

from torchrel.explain.validation import leave_one_out
from torchrel.models.gp.kernels import Covariance
from torchrel.models.gp.process import Prior, Process


@pytest.mark.parametrize(("trend", "noise"), [("constant", 0.0), ("linear", 0.0), ("linear", 0.1)])
def test_leave_one_out_errors_are_those_of_refitting_without_each_point(trend, noise):
    x = torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = x[:, 0].sin() + x[:, 1] ** 2
    prior = Prior(Covariance("matern52", x.new_ones(2)), trend, 2.5, torch.nn.Identity())
    expected = []
    for i in range(len(x)):
        others = torch.arange(len(x)) != i
        mean, std = Process(prior, x[others], y[others], noise).marginals(x[i : i + 1])
        expected.append(float((y[i] - mean) / (std.square() + noise).sqrt()))
    assert leave_one_out(Process(prior, x, y, noise)).tolist() == pytest.approx(expected, rel=1e-5)
