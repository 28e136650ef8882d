import json
import math
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import torchrel as tr
from tests.truth import assert_right, nearly_always
from torchrel.inputs import input_warnings
from torchrel.inputs.joint.spec import describe, difference, restore

CORES = [31.2, 28.4, 35.0, 33.1, 29.9, 36.8]
FC = tr.LogNormal.from_tests(CORES)
FIXTURE = Path(__file__).parents[2] / "records" / "from_tests"
COLUMN = tr.Inputs({"fc": FC, "S": tr.Gumbel(mean=12, std=2)})
Z = torch.linspace(-8, 8, 321, dtype=torch.float64)[:, None]


def student(values):
    n = len(values)
    return stats.t(n - 1, np.mean(values), np.std(values, ddof=1) * math.sqrt(1 + 1 / n))


def crushing(fc, S):
    return fc - S


def test_six_cores_give_the_reference_quantiles():
    assert FC.quantile([0.05, 0.001]) == pytest.approx([26.09, 17.32], abs=0.005)


@pytest.mark.parametrize(
    ("n", "estimated", "known"),
    [(3, 3.37, 1.90), (4, 2.63, 1.84), (5, 2.34, 1.80), (10, 1.92, 1.73), (30, 1.73, 1.67)],
)
def test_the_characteristic_value_has_the_factors_of_annex_d(n, estimated, known):
    x = np.random.default_rng(n).normal(30, 3, n)
    m, logs = x.mean(), np.log(x)
    factors = [
        (m - tr.Normal.from_tests(x).quantile(0.05)) / x.std(ddof=1),
        (logs.mean() - math.log(tr.LogNormal.from_tests(x).quantile(0.05))) / logs.std(ddof=1),
        (m - tr.Normal.from_tests(x, std=2).quantile(0.05)) / 2,
        (1 - tr.Normal.from_tests(x, cov=0.1).quantile(0.05) / m) / 0.1,
        (logs.mean() - math.log(tr.LogNormal.from_tests(x, std=m).quantile(0.05)))
        / math.sqrt(math.log(2)),
    ]
    assert factors == pytest.approx([estimated] * 2 + [known] * 3, abs=0.0051)


def test_the_next_value_falls_below_the_quantile_as_often_as_it_says():
    samples = np.random.default_rng(0).lognormal(3, 0.2, (1500, 3))
    quantiles = [tr.LogNormal.from_tests(each).quantile(0.05) for each in samples]
    assert stats.norm.cdf(np.log(quantiles), 3, 0.2).mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("n", [3, 6])
def test_the_tails_end_at_a_factor_of_20_and_keep_their_probability(n):
    inputs, exact = tr.Inputs({"x": tr.LogNormal.from_tests(CORES[:n])}), student(np.log(CORES[:n]))
    median = math.exp(exact.median())
    far = inputs.to_physical([[-37.0], [37.0]])[:, 0] / median
    assert 1 / 20 < far[0] < 1 / 10 and 10 < far[1] < 20
    score = inputs.to_normal([median / 9.9]).item()
    assert stats.norm.cdf(score) == pytest.approx(exact.cdf(math.log(median / 9.9)), rel=1e-9)


@given(
    st.sampled_from([tr.Normal, tr.LogNormal]),
    st.lists(st.integers(1, 300), min_size=1, max_size=40),
    st.integers(-9, 9),
)
def test_the_map_rises_inverts_and_has_the_density_as_its_slope(family, values, exponent):
    inputs = tr.Inputs({"x": family.from_tests(np.array([*values, 99, 100]) * 10.0**exponent)})
    x = inputs.to_physical(Z)
    assert (x.diff(dim=0) > 0).all()
    torch.testing.assert_close(inputs.to_normal(x), Z, rtol=0, atol=1e-7)
    slope = (inputs.to_physical(Z + 1e-5) - inputs.to_physical(Z - 1e-5))[:, 0] / 2e-5
    expected = stats.norm.logpdf(Z[:, 0]) - slope.log().numpy()
    np.testing.assert_allclose(inputs.log_density(x), expected, atol=1e-3)


def test_the_moments_are_students_where_they_exist_and_else_those_of_a_known_scatter():
    normal, three = tr.Normal.from_tests(CORES), tr.Normal.from_tests(CORES[:3])
    assert (normal.mean, normal.std) == pytest.approx((32.4, student(CORES).std()))
    assert three.std == pytest.approx(np.std(CORES[:3], ddof=1) * math.sqrt(4 / 3))
    _, centre, scale = student(np.log(CORES)).args
    known = stats.lognorm(scale, scale=math.exp(centre))
    assert (FC.mean, FC.std) == pytest.approx((known.mean(), known.std()))


def test_a_correlation_is_that_of_the_quantities_however_few_the_tests():
    variables = {"fc": tr.Normal.from_tests(CORES[:3]), "E": tr.Normal(mean=0, std=1)}
    x = tr.Inputs(variables, {("fc", "E"): 0.8}).sample(4000)
    assert stats.kendalltau(*x.T).statistic == pytest.approx(math.asin(0.8) * 2 / math.pi, abs=0.03)


def test_it_is_stored_rebuilt_and_told_from_other_tests():
    field = tr.RandomField([0, 1, 2], FC, length=2)
    inputs = tr.Inputs({"a": FC, "b": tr.Normal.from_tests([3], std=1), "c": field})
    stored = json.loads(json.dumps(describe(inputs)))
    assert torch.equal(restore(stored).sample(9), inputs.sample(9))

    def changed(variable):
        return difference(stored, describe(tr.Inputs({**inputs.variables, "a": variable})))

    assert changed(tr.LogNormal.from_tests(CORES[::-1])) is None
    assert "n=7" in changed(tr.LogNormal.from_tests([*CORES, 30]))
    assert "31.2 against 31.3" in changed(tr.LogNormal.from_tests([31.3, *CORES[1:]]))
    assert "cov=0.1" in changed(tr.LogNormal.from_tests(CORES, 0.1))
    assert "from_tests.Normal" in changed(tr.Normal.from_tests(CORES))


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_a_stored_study_opens_and_goes_on(tmp_path):
    """The fixture stays as it is, for all later releases."""
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    with tr.Study.load(tmp_path) as study:
        assert study.inputs.variables["fc"].quantile(0.05) == FC.quantile(0.05)
    result = tr.analyze(crushing, COLUMN, directory=tmp_path, max_calls=4)
    assert result.origins == ("stored",) * 3 + ("new",)


@nearly_always
def test_a_study_is_right_and_shows_the_input_in_its_own_units(tmp_path, seed):
    scale = 2 * math.sqrt(6) / math.pi
    load, strength = stats.gumbel_r(12 - np.euler_gamma * scale, scale), student(np.log(CORES))
    pf = integrate.quad(lambda s: load.pdf(s) * strength.cdf(math.log(s)), 5, 60, points=[12])[0]
    result = tr.analyze(crushing, COLUMN, seed=seed)
    assert_right(result, pf)
    assert result.X[:, 0].min() > 1.6 and result.X[:, 0].max() < 650
    assert "comes mostly from not knowing its scatter" in repr(result.notes)
    explanation = result.explain()
    mode = explanation.modes[0]
    assert mode.point["fc"] == pytest.approx(mode.point["S"], rel=0.01)
    assert mode.ratio["fc"] == pytest.approx(mode.point["fc"] / FC.mean)
    assert explanation.sensitivity["fc"].dbeta_dmean > 0 > explanation.sensitivity["fc"].dbeta_dstd
    page = result.report(tmp_path / "column.html").read_text(encoding="utf-8")
    assert "28.4, 29.9, 31.2" in page and "no finite variance" in page
    low, high = tr.plots.limit_state(result).get_xlim()
    plt.close("all")
    assert low < mode.point["fc"] and 40 < high < 150


def table(tmp_path, *rows):
    (tmp_path / "t.csv").write_text("\n".join(["name,distribution,mean,cov,values", *rows]))
    return tr.Inputs.from_table(tmp_path / "t.csv")


def test_a_table_takes_tests_in_place_of_a_mean(tmp_path):
    rows = "a,lognormal,,,31.2 28.4 35.0 33.1 29.9 36.8", 'b,normal,,5 %,"1 200; 1 350,5"'
    expected = tr.Inputs({"a": FC, "b": tr.Normal.from_tests([1200, 1350.5], cov=0.05)})
    assert describe(table(tmp_path, *rows)) == describe(expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,normal,,0.1,30", "needs a number"),
        ("a,normal,,,1 200 1 350", "or thousands"),
        ("a,normal,,,30; n/a; 31; 32", "blank"),
        ("a,normal,,,30; 31", "at least 3"),
        ("a,gumbel,,,30; 31; 32", "needs a number"),
    ],
)
def test_a_table_refuses_tests_that_are_in_doubt(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        table(tmp_path, row)


def test_a_cov_that_looks_like_a_percentage_gets_a_warning():
    (text,) = input_warnings(tr.Inputs({"fc": tr.LogNormal.from_tests(CORES, cov=10)}))
    assert "write cov=0.1" in text


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        ([30, 31], {}, ValueError, "at least 3.*cov or std"),
        ([], {"cov": 0.1}, ValueError, "got 0"),
        ([30.1] * 7, {}, ValueError, "all equal"),
        ([30, -1, 31], {}, ValueError, "must be positive"),
        ([30, math.nan, 31], {}, ValueError, "position 1"),
        ([1e-9, 1, 1e9], {}, ValueError, "units"),
        (np.ones((3, 2)), {}, ValueError, "one column"),
        (["a"] * 3, {}, TypeError, "numbers only"),
        (CORES, {"cov": 0.1, "std": 3}, ValueError, "both"),
        (CORES, {"cov": 0}, ValueError, "Leave it out"),
        (CORES, {"std": "3"}, TypeError, "must be a number"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(values, options, error, message):
    with pytest.raises(error, match=message):
        tr.LogNormal.from_tests(values, **options)
