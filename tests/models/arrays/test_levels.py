import pytest
import torch

from tests.models.reference import data_of
from torchrel.models.arrays.shared import SharedKriging
from torchrel.models.calibrated.margins import fit_margin
from torchrel.models.regions.branches import JumpSurrogate
from torchrel.models.selection.choice import AutoKriging

SEEDED = torch.Generator().manual_seed(0)
U, NEW = 1.5 * torch.randn(2, 40, 2, dtype=torch.float64, generator=SEEDED)
ANGLES = torch.linspace(0, 1.5, 300, dtype=torch.float64)


def fitted(y, levels, surrogate=None):
    return fit_margin(surrogate or AutoKriging(), data_of(U, y, levels=levels), None, True)


def wrong_signs(posterior, values):
    return int(((posterior.marginals(NEW)[0] > 0) != (values > 0)).sum())


def test_a_warped_margin_changes_sign_at_any_level_even_beyond_its_ceiling():
    def g(u):
        return 5 - (0.6 * u[:, 0] + 0.3 * u[:, 1]).exp()

    margin = fitted(g(U), (2.0, 4.5))
    assert margin.fitted.warp.name == "log_below"
    assert torch.allclose(margin.fitted.median(NEW), g(NEW), atol=0.01)
    for level in (2.0, 4.0, 50.0):
        assert wrong_signs(margin.at_level(level).posterior, g(NEW) - level) == 0


def test_a_jump_changes_sign_at_any_level():
    def g(u):
        return 3 - u[:, 0] - 2.0 * (u[:, 1] > 0.5)

    margin = fitted(g(U), (1.0, 3.0))
    assert isinstance(margin.fitted, JumpSurrogate)
    assert wrong_signs(margin.at_level(2.5).posterior, g(NEW) - 2.5) <= 1
    assert (margin.fitted.median(NEW) - g(NEW)).abs().median() < 0.01


@pytest.mark.parametrize("sign", [1, -1])
def test_the_member_that_governs_an_array_depends_on_the_level(sign):
    def g(u):
        return sign * (1 + ANGLES) * (3 - u @ torch.stack([ANGLES.cos(), ANGLES.sin()]))

    extreme = sign * (sign * g(NEW)).amin(1)
    margin = fitted(
        g(U), tuple(sorted((sign * 1.0, sign * 3.0))), SharedKriging(AutoKriging(), sign)
    )
    assert torch.allclose(margin.fitted.median(NEW), extreme, atol=0.01)
    for level in (sign * 1.5, sign * 3.0, sign * 4.0):
        assert wrong_signs(margin.at_level(level).posterior, extreme - level) == 0


def test_with_levels_two_values_are_no_reason_to_keep_only_signs():
    y = (1 - U[:, 0]).sign()
    assert fitted(y, None).fitted.sign_only
    assert fitted(y, (0.2, 0.5)).fitted.form is not None


def test_an_error_counts_if_it_is_near_any_level():
    y = 100 - U[:, 0] + 0.1 * U[:, 1].sin()

    def errors(levels):
        training = data_of(U[:13], y[:13], levels=levels)
        state = fit_margin(AutoKriging(), training.first(12), None, True).state
        return len(fit_margin(AutoKriging(), training, state, True).past.errors)

    assert (errors(None), errors((90.0, 110.0))) == (0, 1)
