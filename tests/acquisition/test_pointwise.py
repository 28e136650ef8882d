import math
from itertools import pairwise

import mpmath
import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from tests.models.reference import joint, kriging, points, tensor
from torchrel.acquisition import EFF, FNEIF, LIF, REIF, REIF2, H, OptimalNCO, U
from torchrel.acquisition.pointwise import eff, entropy, fneif, log_lif, log_nco, reif

X = points(6, seed=1)


def expectation(function, mean, std, kinks=()):
    """E[function(|G|)] by quadrature, in pieces between its kinks."""
    ends = sorted({0.0, *kinks, abs(mean) + 14 * std})

    def integrand(t):
        folded = sum(math.exp(-0.5 * ((s * t - mean) / std) ** 2) for s in (-1, 1))
        return function(t) * folded / (std * math.sqrt(2 * math.pi))

    return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-9)[0] for a, b in pairwise(ends))


def definition(name, mean, std, density=1.0, dim=2):
    size, doubt = expectation(abs, mean, std), stats.norm.cdf(-abs(mean) / std)
    band = 2 * math.sqrt(mean**2 + std**2 - size**2)

    def of(function):
        return expectation(function, mean, std, (2 * std, size, band))

    if name == "H":  # A.3, with its last sign mended.
        edges = sum((2 * std + s * mean) / 2 * stats.norm.pdf(2 + s * mean / std) for s in (-1, 1))
        return abs(
            math.log(math.sqrt(2 * math.pi) * std + 0.5) * of(lambda t: t <= 2 * std) - edges
        )
    return {
        "OptimalNCO": lambda: doubt * (1 - doubt),
        "U": lambda: -abs(mean) / std,
        "EFF": lambda: of(lambda t: max(2 * std - t, 0)),
        "REIF": lambda: 2 * std - size,
        "REIF2": lambda: (2 * std - size) * density,
        "FNEIF": lambda: of(lambda t: (band - min(t, size)) * (t <= band)),
        "LIF": lambda: doubt * density * of(lambda t: t**dim),
    }[name]()


@pytest.mark.parametrize("kind", [OptimalNCO, U, EFF, H, LIF, REIF, REIF2, FNEIF])
def test_each_class_gives_the_quadrature_of_its_definition(kind):
    model = kriging(8)
    mean, covariance = joint(model, X)
    extra = [lambda x: -x.square().sum(1)] if kind in (LIF, REIF2) else []
    rows = zip(
        mean - 0.9, covariance.diagonal() ** 0.5, (-X.square().sum(1)).exp().tolist(), strict=True
    )
    expected = [definition(kind.__name__, *row) for row in rows]
    assert kind(model, *extra, threshold=0.9)(X[:, None]).tolist() == pytest.approx(expected, 1e-6)


@given(st.floats(0, 6), st.floats(0.01, 100), st.integers(1, 9))
def test_each_closed_form_gives_the_quadrature_of_its_definition(u, std, dim):
    arguments = tensor([u, std])
    for name, function in (("EFF", eff), ("H", entropy), ("REIF", reif), ("FNEIF", fneif)):
        expected = definition(name, u * std, std)
        assert function(*arguments).item() == pytest.approx(expected, rel=1e-6, abs=1e-10)
    expected = math.log(definition("LIF", u * std, std, dim=dim))
    assert log_lif(*arguments, dim).item() == pytest.approx(expected, abs=1e-7)


def test_the_closed_forms_give_their_check_values():
    one = tensor(1.0)
    found = [function(one, one).item() for function in (eff, reif, fneif, entropy)]
    found.append(log_lif(one, one, 3).exp().item() / stats.norm.cdf(-1))
    expected = [0.917066683729, 0.833369058825, 0.637900525977, 0.797049385881, 4.18258231566]
    assert found == pytest.approx(expected, abs=1e-11)


def test_lif_stays_exact_in_a_hundred_inputs():
    moment = mpmath.quad(lambda t: t**100 * mpmath.npdf(t, 1.5), np.linspace(-20, 22, 8).tolist())
    expected = float(mpmath.log(mpmath.ncdf(-1.5) * moment)) + 100 * math.log(1e12)
    assert log_lif(*tensor([1.5, 1e12]), 100).item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shift", [-3000.0, 3000.0])
def test_lif_keeps_its_order_beyond_the_range_of_floats(shift):
    x = points(50, seed=1).unsqueeze(1)
    plain, shifted = (LIF(kriging(8), lambda x, s=s: s - x[:, 0])(x) for s in (0.0, shift))
    assert torch.equal(shifted.argsort(), plain.argsort())


@pytest.mark.parametrize("threshold", [0.0, 1.0, -80.0])
def test_nco_picks_what_u_picks_even_where_probabilities_underflow(threshold):
    model, pool = kriging(), points(500, seed=1)
    picks = [
        optimize_acqf_discrete(kind(model, threshold=threshold, batch="mape"), 4, pool)[0]
        for kind in (OptimalNCO, U)
    ]
    assert torch.equal(*picks)
    assert (log_nco(tensor(np.logspace(-3, 6, 50))).diff() < 0).all()
