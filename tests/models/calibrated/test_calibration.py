import pytest
import torch

from tests.models.reference import data_of
from torchrel.models.calibrated.calibration import PredictionErrors
from torchrel.models.calibrated.margins import fit_margin
from torchrel.models.selection.choice import AutoKriging


def bias(*errors):
    return PredictionErrors(errors, (0.1,) * len(errors)).bias


@pytest.mark.parametrize(("count", "safe"), [(40, 0.9), (100, 0.45)])
def test_a_mean_error_is_a_bias_but_underprediction_counts_half_in_a_long_study(count, safe):
    assert bias(*[-0.9] * count) == pytest.approx(0.9, rel=0.03)
    assert bias(*[0.9] * count) == pytest.approx(safe, rel=0.03)


def test_many_errors_of_both_signs_lower_the_least_bias_unless_they_stay_too_large():
    assert bias(*[1.0, -1.0] * 80) == pytest.approx(0.1)
    assert bias(*[4.0, -4.0] * 80) == pytest.approx(0.2)


@pytest.mark.parametrize(("count", "factor"), [(11, 2.0), (17, 1.0)])
def test_a_fit_with_few_values_beyond_its_plane_is_widened_before_it_has_erred(count, factor):
    u = torch.randn(count + 3, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    training = data_of(u[:count], 3 - u[:count].sum(1), shared=True)
    margin = fit_margin(AutoKriging(), training, None, calibrate=True)
    widened = margin.posterior.marginals(u[count:])[1]
    plain = margin.fitted.posterior.marginals(u[count:])[1]
    assert torch.allclose(widened / plain, torch.tensor(factor).double())
