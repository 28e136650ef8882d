import json
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests import analyses
from tests.analyses import PLANE, explain_exactly
from torchrel.explain.explanation import relative_to

NORMALS = {"R": tr.Normal(mean=300, std=40), "dead": 50, "S": tr.Normal(mean=100, std=30)}


def exactly(g, inputs):
    """The explanation of a g that takes the columns of physical space."""
    return explain_exactly([lambda u: g(*inputs.to_physical(u).T)], inputs)


@pytest.fixture(scope="module")
def normals():
    return exactly(lambda R, dead, S: R - dead - S, tr.Inputs(NORMALS))


def test_a_resistance_has_a_positive_alpha_and_a_load_a_negative_one(normals):
    (mode,) = normals.modes
    assert mode.alpha == pytest.approx({"R": 0.8, "S": -0.6}, abs=1e-3)
    assert mode.ratio == pytest.approx({"R": 204 / 300, "S": 1.54}, abs=1e-3)
    assert mode.partial_factor == {}


def test_a_partial_factor_divides_a_resistance_and_multiplies_a_load(normals):
    (mode,) = relative_to(normals, {"R": 255, "S": 140}).modes
    assert mode.partial_factor == pytest.approx({"R": 1.25, "S": 1.1}, abs=1e-3)
    assert mode.ratio == pytest.approx({"R": 0.8, "S": 1.1}, abs=1e-3)


def test_an_input_without_a_characteristic_value_keeps_its_ratio_to_the_mean(normals):
    related = relative_to(normals, {"R": 255})
    rows = {line.split()[0]: line.split()[1:] for line in str(related).split("\n\n")[1].split("\n")}
    assert rows["R"] == ["+0.800", "204", "0.800", "255", "1.250"]
    assert rows["S"] == ["-0.600", "154", "1.540", "mean"]
    record = json.loads(json.dumps(related.to_dict(), allow_nan=False))
    assert record["modes"][0]["partial_factor"] == pytest.approx({"R": 1.25}, abs=1e-3)


def test_a_load_with_a_negative_sign_has_the_factor_of_its_size():
    inputs = tr.Inputs({"R": NORMALS["R"], "N": tr.Normal(mean=-100, std=30)})
    (mode,) = relative_to(exactly(lambda R, N: R - 50 + N, inputs), {"N": -140, "R": -1}).modes
    assert mode.partial_factor["N"] == pytest.approx(1.1, abs=1e-3)
    assert math.isnan(mode.partial_factor["R"])


def test_lognormal_design_values_are_those_of_the_closed_form():
    covs = {"R": 0.1, "S": 0.3}
    means = {"R": 300, "S": 120}
    inputs = tr.Inputs({name: tr.LogNormal(mean=means[name], cov=covs[name]) for name in covs})
    (mode,) = exactly(lambda R, S: R - S, inputs).modes
    sigma = {name: math.sqrt(math.log1p(cov**2)) for name, cov in covs.items()}
    spread = math.hypot(*sigma.values())
    beta = (math.log(2.5) - sigma["R"] ** 2 / 2 + sigma["S"] ** 2 / 2) / spread
    for name, sign in (("R", 1), ("S", -1)):
        alpha = sign * sigma[name] / spread
        ratio = math.exp(-alpha * beta * sigma[name] - sigma[name] ** 2 / 2)
        assert (mode.alpha[name], mode.ratio[name]) == pytest.approx((alpha, ratio), abs=1e-3)


def test_the_alphas_of_a_correlated_analysis_are_those_of_the_closed_form():
    (mode,) = analyses.linear().explain().modes
    spread = math.sqrt(30**2 + 20**2 - 2 * 0.3 * 30 * 20)
    expected = {"R": (30 - 0.3 * 20) / spread, "S": (0.3 * 30 - 20) / spread, "idle": 0}
    assert mode.alpha == pytest.approx(expected, abs=0.01)
    assert math.isnan(analyses.linear().explain({"idle": 0.4}).modes[0].partial_factor["idle"])


def test_alpha_gives_the_design_value_as_a_quantile_in_a_copula_too():
    variables = {"wind": tr.Gumbel(mean=20, std=4), "wave": tr.Weibull(mean=3, std=1)}
    inputs = tr.Inputs(variables, copula=tr.Copula("gumbel", ["wind", "wave"], tau=0.5))
    (mode,) = exactly(lambda wind, wave: 60 - wind - 3 * wave, inputs).modes
    for name, variable in variables.items():
        quantile = variable.quantile(stats.norm.cdf(-mode.alpha[name] * mode.beta))
        assert mode.point[name] == pytest.approx(quantile)


def test_a_field_has_one_alpha_and_the_ratio_of_its_weakest_point():
    field = tr.RandomField(np.linspace(0, 1, 9), tr.Normal(mean=30, std=4), length=1, terms=9)
    inputs = tr.Inputs({"E": field, "S": tr.Normal(mean=15, std=3)})
    middle = torch.tensor((inputs.arguments(np.eye(10))["E"][:9, 4] - 30).tolist()).double()
    (mode,) = explain_exactly([lambda u: 15 + u[:, :9] @ middle - 3 * u[:, 9]], inputs).modes
    assert mode.alpha == pytest.approx({"E": 0.8, "S": -0.6}, abs=2e-3)
    assert mode.ratio["E"] == pytest.approx((30 - 0.8 * 3 * 4) / 30, abs=2e-3)


def test_a_state_counts_from_its_nearer_edge_and_a_word_has_no_ratio():
    rare = stats.norm.cdf(-1.8)
    soil = tr.Discrete({"sand": 1 - rare, "peat": rare})
    inputs = tr.Inputs({"soil": soil, "x": tr.Normal(mean=0, std=1)})
    mode = exactly(lambda soil, x: 6 - 3.6 * soil - x, inputs).modes[0]
    assert mode.point["soil"] == "peat"
    assert mode.alpha == pytest.approx({"soil": -0.6, "x": -0.8}, abs=1e-3)
    assert all(map(math.isnan, mode.ratio.values()))


def test_medians_that_fail_have_no_alpha():
    explanation = explain_exactly([lambda u: -1 - u[:, 0]], PLANE, beta=-1.0)
    assert all(map(math.isnan, explanation.modes[0].alpha.values()))
    assert "nan" not in str(explanation)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([250], "a dict of values by input"),
        ({"dead": 50}, "'dead', which is not a random input. Those are 'R', 'S'"),
        ({"R": 0}, "is 0"),
        ({"R": math.nan}, "characteristic value of 'R'"),
        ({"R": "5 %"}, "characteristic value of 'R'"),
    ],
)
def test_bad_characteristic_values_are_refused(normals, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        relative_to(normals, given)
