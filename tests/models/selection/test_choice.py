import msgspec
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.models.reference import data_of, points
from torchrel import AutoKriging, FixedKriging
from torchrel.models.gp.forms import Form
from torchrel.models.parts.stationary import Stationary

U, NEW = 2 * points(40), 1.3 * points(500, seed=1)
MARGINS = {
    "plane": lambda u: 2 - u.sum(1),
    "steep": lambda u: torch.exp(4 - 2 * u.sum(1) + 0.1 * u[:, 0] ** 2) - 1,
    "additive": lambda u: 0.5 + torch.sin(2 * u).sum(1),
    "pass or fail": lambda u: torch.sign(1 - u.sum(1)),
}


@pytest.mark.parametrize("name", MARGINS)
def test_the_chosen_form_learns_the_sign_of_g(name):
    g = MARGINS[name]
    fitted, _ = AutoKriging().fit(data_of(U, g(U)), None)
    wrong = fitted.posterior.marginals(NEW)[0].sign() != g(NEW).sign()
    assert wrong.double().mean() < (0.08 if name == "pass or fail" else 0.02)


@pytest.mark.parametrize("surrogate", [AutoKriging(), FixedKriging("matern52", "linear")])
@pytest.mark.parametrize("name", ["additive", "pass or fail"])
def test_a_fit_is_rebuilt_from_its_state_as_json(surrogate, name):
    samples = data_of(U, MARGINS[name](U))
    fitted, state = surrogate.fit(samples, None)
    rebuilt = surrogate.rebuild(
        samples, msgspec.json.decode(msgspec.json.encode(state), type=type(state))
    )
    assert_allclose(rebuilt.posterior.marginals(NEW), fitted.posterior.marginals(NEW), atol=1e-9)


@pytest.mark.parametrize("surrogate", [AutoKriging(), FixedKriging()])
@pytest.mark.parametrize("noise", [0.2, "estimate"])
def test_noise_is_smoothed_and_its_size_found(surrogate, noise):
    u = 2 * points(80)
    y = MARGINS["plane"](u) + 0.2 * points(80, 1, seed=2)[:, 0]
    fitted, _ = surrogate.fit(data_of(u, y, noise), None)
    assert fitted.noise**0.5 == pytest.approx(0.2, rel=0.3)
    assert (fitted.posterior.marginals(NEW)[0] - MARGINS["plane"](NEW)).abs().mean() < 0.1


def test_tied_length_scales_have_a_prior_when_most_values_are_zero():
    u = points(60, 20)
    training = data_of(u, (u[:, 0] / 1.5).round())
    assert training.y.abs().median() == 0
    tied = Stationary(tied=True)
    prior = tied.prior(Form((tied,)), training)
    assert prior.mean.argmin() == 0 and np.isfinite(prior.covariance).all()


def test_a_kinked_form_survives_when_noise_is_first_required():
    """The stored forms without a kink then all drop out, since they have no noise."""
    y = torch.minimum(2 - U[:, 0], 2 + U[:, 1]) + 0.05 * points(40, 1, seed=2)[:, 0]
    training, surrogate = data_of(U, y, "estimate"), AutoKriging()
    first, state = surrogate.fit(training, None)
    assert first.form.divides
    search = msgspec.structs.replace(state.search, forms=(state.search.best,))
    again, _ = surrogate.fit(training, msgspec.structs.replace(state, search=search))
    assert again.form == first.form and again.unresolved is None
