"""The solver-like problems against quadrature, and against models built in another way."""

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, special, stats

from tests.problems.oracles import (
    TRUSS_BARS,
    expectation,
    field_terms,
    gumbel,
    lognormal,
    quantile,
    sample,
    solve_truss,
)
from torchrel import problems
from torchrel.problems._parts import exponential_field, mesh_noise, printed

Phi = special.ndtr


def rod(utilisation):
    def given(a, b):
        capacity = quantile(lognormal(400, 0.07), a) * np.pi * (30 + 0.5 * b) ** 2 / 4000
        return gumbel(120, 20).sf(utilisation * capacity)

    return expectation(given, 2)


def branch_jump(u2, u3):
    unsnapped = (3.4 - 0.8 * u2 - 0.2 * u3) / 0.5
    return Phi(-np.clip(2.3 + 0.2 * u2 - 0.1 * u3**2, unsnapped - 1.7 / 0.5, unsnapped))


def paraboloid():
    return stats.chi2(49).expect(lambda squares: Phi(-3 + 0.04 * (49 - squares)), epsabs=0)


def hidden():
    return 1 - Phi(3.4) * Phi(3.3)


QUADRATURES = {
    # A half-plane's worth at the two ends, and the sector between them.
    "fan": lambda: Phi(-3.5) + 1.5 / (2 * np.pi) * np.exp(-(3.5**2) / 2),
    "paraboloid_50": paraboloid,
    "paraboloid_50_rotated": paraboloid,
    "hidden_6": hidden,
    "hidden_10": hidden,
    "hidden_20": hidden,
    "branch_jump": lambda: expectation(branch_jump, 2),
    "band": lambda: 0.2 * Phi(-2) + 0.8 * Phi(-4),
    "thin_parallel": lambda: stats.chi2(4).expect(
        lambda squares: Phi(-3.5 - squares) - Phi(-3.52 - squares), epsabs=0
    ),
    "noisy_rod": lambda: rod(1),
    "rounded_rod": lambda: rod(0.9995),
    "rare_load": lambda: 0.001 * Phi(-40 / np.sqrt(725)) + 0.999 * Phi(-100 / np.sqrt(500)),
}


@pytest.mark.parametrize("name", QUADRATURES)
def test_quadrature_gives_the_reference(name):
    assert problems.get(name).pf == pytest.approx(QUADRATURES[name](), rel=3e-4)


def test_the_thin_sheet_lies_between_its_two_margins():
    # Too thin for the test by sampling.
    u = torch.tensor([[1, -1, 0.5, 2, 6.25 + y] for y in (3.49, 3.51, 3.53)], dtype=torch.float64)
    failed = problems.get("thin_parallel").g(u) <= 0
    assert failed.tolist() == [[False, True], [True, True], [True, False]]


def test_the_fan_fails_beyond_a_radius_within_its_arc_and_beyond_a_plane_outside_it():
    angle = torch.tensor([0.123, 1.5, -0.5, 2.5], dtype=torch.float64)
    margins = problems.get("fan").g(4 * torch.stack([angle.cos(), angle.sin()], -1))
    assert margins.shape == (4, 10_000)
    assert margins.amin(-1).tolist() == pytest.approx(3.5 - 4 * np.cos([0, 0, 0.5, 1]))


def test_the_truss_checks_agree_with_a_stiffness_matrix_solve():
    checks, envelope = problems.get("truss_checks"), problems.get("truss_envelope")
    x = sample(checks, 5)
    for point, margins in zip(x.numpy(), checks.g(x).numpy(), strict=True):
        deflection, force = solve_truss(*point[:10])
        chord = np.array([end - start == 2 for start, end in TRUSS_BARS])
        modulus, area, strength = (np.where(chord, *point[it]) for it in ([0, 2], [1, 3], [10, 11]))
        euler_load = np.pi**2 * modulus * 1.9 * area**2 / np.where(chord, 16, 8)
        utilisation = [*abs(force) / area / strength, *-force / euler_load, deflection / 0.12]
        assert 1 - margins == pytest.approx(utilisation, abs=1e-10)
    assert torch.equal(envelope.g(x), checks.g(x).amin(-1))
    assert envelope.pf == checks.pf


def test_the_time_history_agrees_with_an_adaptive_integrator():
    problem = problems.get("time_history")
    u, omega = 3 * sample(problem, 1), 2 * np.pi
    cosines, sines = u.numpy().reshape(2, 6)

    def rates(t, state):
        x, velocity = state
        phase = omega * np.linspace(0.4, 1.4, 6) * t
        load = 0.1 * np.sin(np.pi * t / 5) ** 2 * (cosines @ np.cos(phase) + sines @ np.sin(phase))
        return velocity, omega**2 * (load - x - 0.1 * x**3) - 0.2 * omega * velocity

    x = integrate.solve_ivp(rates, (0, 5), [0, 0], t_eval=np.linspace(0.01, 5, 500), rtol=1e-7).y[0]
    assert abs(x).max() > 1
    assert problem.g(u)[0].numpy() == pytest.approx(np.r_[1.8 - x, 1.8 + x], abs=0.01)


@pytest.mark.parametrize(("terms", "length"), [(10, 0.3), (100, 0.03)])
def test_a_fields_terms_are_the_eigenvectors_of_its_correlation(terms, length):
    ours = exponential_field(torch.eye(terms, dtype=torch.float64), length, cells=800).numpy()
    dense = field_terms(terms, length, cells=800)
    assert abs(ours) == pytest.approx(abs(dense), abs=1e-3)


def test_the_flow_rate_agrees_with_a_finite_element_solve():
    problem = problems.get("flow_rate")
    u = sample(problem, 1)
    conductance = 1000 * (0.1 + 0.2 * exponential_field(u, 0.3, cells=1000)[0]).exp().numpy()
    bands = [-conductance[:-1], conductance[:-1] + conductance[1:], -conductance[1:]]
    head = linalg.solve_banded((1, 1), bands, np.r_[conductance[0], np.zeros(998)])
    assert problem.g(u).item() == pytest.approx(1.7 - conductance[-1] * head[-1], abs=1e-4)


def test_mesh_noise_is_normal_repeats_for_a_point_and_is_unrelated_at_its_neighbour():
    x = sample(problems.get("noisy_rod"), 20_000)
    noise = mesh_noise(x)
    assert stats.kstest(noise, "norm").pvalue > 0.01
    assert torch.equal(mesh_noise(x[5:9].clone()), noise[5:9])
    for column in range(3):
        neighbours = x.clone()
        neighbours[:, column] = x[:, column].nextafter(x[:, column] + 1)
        assert abs(stats.pearsonr(noise, mesh_noise(neighbours)).statistic) < 0.03


def test_printed_values_are_those_of_a_format_with_three_digits():
    values = [0.0, 0.99949, 0.99951, 1.0049, -273.15, 1.23456e-7, 98765.0]
    ours = printed(torch.tensor(values, dtype=torch.float64), digits=3)
    assert ours.tolist() == pytest.approx([float(f"{it:.3g}") for it in values], rel=1e-15)
