"""Many margins, learnt together, against closed forms."""

import math
import pickle
from functools import cache

import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, small_budgets
from tests.truth import assert_agrees, assert_right, nearly_always, roughly, stretched

ANGLES = torch.linspace(0, 1.5, 2000, dtype=torch.float64)
NORMALS = torch.stack([ANGLES.cos(), ANGLES.sin()])


def swept(angle, beta=3.0):
    """Pf of half-spaces at one distance, whose normals sweep that angle."""
    return norm.sf(beta) + angle / (2 * math.pi) * math.exp(-(beta**2) / 2)


def fan(u):
    return {"sag": 1e3 * (6 + u[:, 0]), "stress": 3 - u @ NORMALS}


@cache
def fanned():
    return tr.analyze(fan, PLANE_INPUTS, vectorized=True, seed=0)


def test_an_array_beside_a_number_gives_the_probability_of_their_union_in_few_calls():
    result = fanned()
    assert_right(result, swept(1.5))
    assert result.n_calls <= 35
    assert result.y.shape == (result.n_calls, 2001)


def test_a_profile_has_each_members_probability_and_that_up_to_each():
    profile = fanned().profile("stress")
    assert_allclose(profile.pf, norm.sf(3), rtol=0.1)
    assert_allclose(profile.cumulative, swept(ANGLES.numpy()), rtol=0.1)
    assert (profile.cumulative.diff() >= 0).all()
    assert (profile.low < profile.pf).all() and (profile.cumulative < profile.cumulative_high).all()
    low, high = stretched(profile.pf, profile.low, profile.high)
    assert ((low < norm.sf(3)) & (norm.sf(3) < high)).all()
    assert fanned().profile().names == ("stress",)
    with pytest.raises(ValueError, match=r"those are: stress. Got 'sag'"):
        fanned().profile("sag")


def test_components_predictions_and_models_keep_their_meaning_for_each_member():
    result, u = fanned(), torch.tensor([[0.5, -1.0], [3.0, 1.0]], dtype=torch.float64)
    assert len(result.components) == len(result.model) == 2001
    assert result.components["stress[700]"].pf == roughly(norm.sf(3))
    assert_agrees(result.components["sag"], norm.sf(6))
    assert result.components["sag"].interval[1] < result.pf
    assert "stress[2000]" not in result.components
    prediction, exact = result.predict(u), fan(u)
    assert_allclose(prediction.value[:, 1:], exact["stress"], atol=1e-2)
    assert_allclose(prediction.value[:, 0], exact["sag"], rtol=1e-3)
    assert prediction.probability.round().tolist() == [0, 1]
    assert result.model["stress[0]"].posterior(u).mean.flatten().sign().tolist()[0] == 1
    assert "Likeliest of 2,001" in repr(result)
    assert result.explain().modes[0].margins[0].startswith("stress[")
    assert (
        pickle.loads(pickle.dumps(result)).components["stress[3]"] == result.components["stress[3]"]
    )


def test_both_signs_of_a_response_join_into_one_first_passage():
    def g(u):
        response = u @ NORMALS[:, ::100]
        return {"upper": 3 - response, "lower": 3 + response}

    profile = tr.analyze(g, PLANE_INPUTS, vectorized=True, seed=0).profile()
    assert_allclose(profile.cumulative, 2 * swept(ANGLES[::100].numpy()), rtol=0.1)


def test_an_array_in_a_cut_set_fails_when_any_of_its_members_does():
    def g(u):
        return {"bolts": 1 + torch.arange(20) - u[:, :1], "weld": 2 - u[:, 1], "idle": u[:, 0]}

    result = tr.analyze(g, PLANE_INPUTS, system=[["bolts", "weld"]], vectorized=True, seed=0)
    assert_right(result, norm.sf(1) * norm.sf(2))
    assert result.components["idle"].pf == roughly(0.5)
    assert result.components["bolts[1]"].pf == roughly(norm.sf(2))


def test_many_margins_in_parallel_fail_where_all_do():
    def g(u):
        return 1.5 - u @ NORMALS[:, :1001:50]

    # The region is a wedge, cut off by the two outermost planes and the arc between them.
    result = tr.analyze(g, PLANE_INPUTS, system="parallel", vectorized=True, seed=0)
    rho = math.cos(ANGLES[1000])
    exact = multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([-1.5, -1.5])
    assert_right(result, exact)


@nearly_always
def test_members_that_never_change_or_curve_differently_do_not_mislead(seed):
    def g(u):
        flat, curved = torch.full((len(u), 30), 2.0), 3 - u[:, :1] + 0.2 * u[:, 1:] ** 2
        return torch.cat([flat, curved + torch.arange(5), (3 + u[:, 1:]).exp() - 1], 1)

    exact = norm.sf(3) + quad(lambda t: norm.pdf(t) * norm.sf(3 + 0.2 * t**2), -3, 9)[0]
    result = tr.analyze(g, PLANE_INPUTS, system="series", vectorized=True, seed=seed)
    assert_right(result, exact)


@small_budgets
@pytest.mark.parametrize("method", [None, tr.paper_method(pool_size=2000)])
def test_a_restored_study_of_an_array_continues_exactly(method, tmp_path):
    def g(u):
        return 2 - u @ NORMALS[:, ::5] + 0.1 * u[:, :1] ** 2

    options = {"system": "series", "seed": 0, "method": method}
    plain = tr.Study(PLANE_INPUTS, **options)
    tr.Study(PLANE_INPUTS, directory=tmp_path, **options).close()
    for count in (12, 2, 1):
        X = plain.ask(count)
        assert torch.equal(tr.Study.load(tmp_path).ask(count), X)
        plain.tell(X, g(X))
        tr.Study.load(tmp_path).tell(X, g(X))


def test_a_member_that_is_always_zero_has_failed():
    def g(u):
        return torch.cat([3 - u @ NORMALS[:, ::200], torch.zeros_like(u[:, :1])], 1)

    with pytest.warns(tr.ReliabilityWarning, match="Every run gave g"):
        result = tr.analyze(g, PLANE_INPUTS, system="series", vectorized=True, seed=0)
    assert result.pf == pytest.approx(1)
