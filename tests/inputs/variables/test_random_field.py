import math
import re
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from torchrel.inputs import Discrete, Inputs, LogNormal, Normal, RandomField
from torchrel.inputs.derived.notes import failure_notes, input_warnings
from torchrel.inputs.joint.inputs import joint_of
from torchrel.inputs.variables.random_field import variance_shares

STANDARD = Normal(mean=0, std=1)
LINE = (np.arange(200) + 0.5) / 200
GRID = np.stack(np.meshgrid(LINE[::20], LINE[::20]), -1).reshape(-1, 2)


def modes(field):
    return Inputs({"E": field}).arguments(np.eye(field.terms))["E"].T


@pytest.mark.parametrize("n", [200, 20_000])
def test_the_terms_have_the_variances_of_the_closed_form_without_an_n_by_n_matrix(n):
    tracemalloc.start()
    field = RandomField((np.arange(n) + 0.5) / n, STANDARD, length=0.3, terms=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    roots = [
        optimize.brentq(lambda w, j=j: w + 2 * math.atan(0.3 * w) - j * math.pi, 0, 99)
        for j in range(1, 11)
    ]
    eigenvalues = 0.6 / (1 + (0.3 * np.array(roots)) ** 2)
    joint = joint_of(Inputs({"E": field}))
    np.testing.assert_allclose(variance_shares(joint.fields["E"].modes), eigenvalues, rtol=5e-3)
    assert field.variance == pytest.approx(eigenvalues.sum(), abs=5e-4)
    assert peak < 100e6


def matern(nu):
    def correlation(r):
        t = math.sqrt(2 * nu) * r + 1e-12
        return 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)

    return correlation


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [
        ("exponential", matern(0.5)),
        ("matern32", matern(1.5)),
        ("matern52", matern(2.5)),
        ("gaussian", lambda r: np.exp(-(r**2))),
    ],
)
def test_all_terms_give_the_kernel_s_covariance(kernel, correlation):
    points = np.random.default_rng(0).random((60, 3)) + 1e6
    found = modes(RandomField(points, STANDARD, length=[1, 0.5, 2], kernel=kernel, variance=1))
    scaled = points / [1, 0.5, 2]
    np.testing.assert_allclose(found @ found.T, correlation(cdist(scaled, scaled)), atol=1e-6)


def test_each_point_has_the_marginal_and_g_gets_an_array():
    field = RandomField(LINE, stats.gamma(3), length=0.5, kernel="gaussian")
    inputs = Inputs({"P": STANDARD, "E": field, "c": 2})
    assert inputs.names == ("P", *(f"E_term{j + 1}" for j in range(field.terms)), "c")
    assert joint_of(inputs).owners == ("P", *["E"] * field.terms)
    x = inputs.to_physical(np.random.default_rng(0).standard_normal((3000, inputs.dim)))
    values = inputs.arguments(x)["E"]
    assert all(stats.kstest(values[:, i], stats.gamma(3).cdf).pvalue > 0.01 for i in (0, 77))
    one = inputs.arguments(x[5])
    assert list(one) == ["P", "E", "c"] and isinstance(one["E"], np.ndarray)
    np.testing.assert_allclose(one["E"], values[5])


def test_the_modes_of_a_symmetric_mesh_do_not_hang_on_rounding():
    one, other = (modes(RandomField(GRID, STANDARD, length=0.5 + e, terms=20)) for e in (0, 1e-14))
    np.testing.assert_allclose(one, other, atol=1e-8)


def test_the_default_keeps_more_of_a_smooth_field_and_warns_where_it_keeps_little():
    smooth = RandomField(LINE, STANDARD, length=0.3, kernel="gaussian")
    rough, short = (RandomField(LINE, STANDARD, length=length) for length in (0.3, 0.003))
    assert smooth.variance > 0.999 and smooth.terms < 10
    assert 0.98 < rough.variance < 0.981 and short.terms == 100
    (warning,) = input_warnings(Inputs({"a": smooth, "b": rough, "c": short}))
    assert f"'c' keeps only {100 * short.variance:.0f} %" in warning


def test_a_failure_at_one_point_asks_for_more_terms_and_one_of_the_mean_does_not():
    field = RandomField(LINE, STANDARD, length=0.3, terms=10)
    inputs, shapes = Inputs({"E": field}), modes(field)
    noise = np.random.default_rng(0).standard_normal((4000, 10))
    for direction, too_few in ((shapes.mean(0), False), (shapes[90], True)):
        u = torch.tensor(noise + 3.5 * direction / np.linalg.norm(direction))
        (note,) = failure_notes(inputs, u, torch.ones(len(u)))
        assert note.warns == too_few
        assert "'E' keeps 93.0 % of its variance, in 10 terms" in note.text


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"points": np.ones((2, 50))}, ValueError, "one row a point"),
        ({"points": []}, ValueError, "N positions"),
        ({"points": [0, math.nan]}, ValueError, "Point 1"),
        ({"marginal": 30}, TypeError, "must be a distribution"),
        ({"marginal": Normal(mean=lambda m: m, std=1)}, TypeError, "fixed parameters"),
        ({"marginal": Discrete({"a": 0.5, "b": 0.5})}, TypeError, "of numbers"),
        ({"length": 0}, ValueError, "positive number"),
        ({"length": [1, 2]}, ValueError, "1 axes"),
        ({"kernel": "cubic"}, ValueError, "'matern32'"),
        ({"variance": 99}, ValueError, "0.99 for 99 %"),
        ({"variance": 0.9, "terms": 3}, ValueError, "both"),
        ({"terms": 1000}, ValueError, "400 terms"),
        ({"points": np.arange(1001), "variance": 0.99}, ValueError, "Ask for less"),
    ],
)
def test_a_bad_field_is_refused_with_the_cause(change, error, message):
    usual = {"points": LINE, "marginal": LogNormal(mean=30, cov=0.2), "length": 0.3}
    with pytest.raises(error, match=message):
        RandomField(**usual | change)


def test_a_field_of_some_hundred_points_can_keep_all_its_variance():
    field = RandomField(np.linspace(0, 1, 450), STANDARD, length=0.01, variance=1)
    assert (field.terms, field.variance) == (450, pytest.approx(1))


def test_a_field_s_columns_cannot_be_taken_or_correlated():
    field = RandomField(LINE, STANDARD, length=1, terms=2)
    with pytest.raises(ValueError, match="'E_term2' is a column of the field 'E'"):
        Inputs({"E": field, "E_term2": 1})
    with pytest.raises(ValueError, match="'E' is a random field"):
        Inputs({"E": field, "P": STANDARD}, {("E", "P"): 0.5})


@pytest.mark.parametrize(("terms", "advised"), [(20, ["40"]), (250, ["400"]), (400, [])])
def test_the_note_advises_no_more_terms_than_a_field_can_have(terms, advised):
    field = RandomField(np.arange(410), Normal(mean=0, std=1), length=50, terms=terms)
    (note,) = failure_notes(Inputs({"E": field}), torch.zeros(1, terms), torch.zeros(1))
    assert re.findall(r"terms=(\d+)", note.text) == advised
