import pytest
import torch

from torchrel.models.calibration import PredictionErrors
from torchrel.models.choice import AutoKriging
from torchrel.models.margins import fit_margin
from torchrel.models.surrogates import TrainingData


def test_errors_that_lean_either_way_count_as_an_error_that_all_points_share():
    unsafe, safe = (PredictionErrors((error,) * 60, (0.1,) * 60).bias for error in (-0.9, 0.9))
    assert (unsafe, safe) == pytest.approx((0.9, 0.9), rel=0.03)


@pytest.mark.parametrize(("count", "factor"), [(11, 2.0), (17, 1.0)])
def test_a_fit_with_few_values_beyond_its_plane_is_widened_before_it_has_erred(count, factor):
    u = torch.randn(count + 3, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    training = TrainingData(u[:count], 3 - u[:count].sum(1), smooth=True)
    margin = fit_margin(AutoKriging(), training, None, calibrate=True)
    widened = margin.posterior.marginals(u[count:])[1]
    plain = margin.fitted.posterior.marginals(u[count:])[1]
    assert torch.allclose(widened / plain, torch.tensor(factor).double())
