"""Surrogates that read an angle as a circle, on fixed runs; and one whole study."""

import math
import pickle

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RQKernel
from scipy import stats

import torchrel as tr
from tests.analyses import quietly
from tests.truth import assert_agrees, assert_right
from torchrel.inputs.derived.features import spaces_of

NORMAL, UNIFORM = tr.Normal(mean=0, std=1), tr.Uniform(lower=0, upper=360)


def with_heading(heading=UNIFORM, period=360, load=NORMAL, **options):
    return tr.Inputs({"load": load, "heading": heading}, periodic={"heading": period}, **options)


def directional(load, heading):
    angle = np.radians(heading)
    return 3 - load * (0.7 + 0.2 * np.cos(angle) + 0.1 * np.sin(2 * angle))


def runs(count, low=0, high=360):
    cube = stats.qmc.Halton(2, scramble=False).random(count + 1)[1:]
    return cube * [10, high - low] + [-2, low]


def fitted(g, X, inputs=None, **options):
    """With the budget spent on the runs, g is never called."""
    data = X, g(*X.T)
    return quietly(g, inputs or with_heading(), data=data, max_calls=len(X), rtol=0.3, **options)


@pytest.mark.parametrize(
    "inputs",
    [
        with_heading(),
        with_heading(stats.vonmises(1, loc=2), 2 * math.pi, tr.Gumbel(mean=1, cov=0.2)),
        with_heading(tr.Normal(mean=350, std=5), correlation={("load", "heading"): 0.5}),
        with_heading(tr.Discrete({0: 0.4, 100: 0.1, 180: 0.2, 270: 0.3})),
        with_heading(tr.Normal(mean=lambda load: 100 * load, std=60)),
    ],
)
def test_distances_between_features_are_chords_of_the_circle(inputs):
    x, spaces = inputs.sample(30), spaces_of(inputs)
    angles = x[:, 1] * 2 * math.pi / inputs.periodic["heading"]
    chords = torch.pdist(torch.stack([angles.cos(), angles.sin()], 1))
    for name in spaces.keys() - {"unwrapped"}:
        apart = torch.pdist(spaces[name](inputs.to_normal(x))[:, 1:])
        torch.testing.assert_close(apart / apart.max(), chords / chords.max(), atol=1e-6, rtol=0)


def test_few_runs_far_from_the_seam_give_two_harmonics_times_a_load_at_the_seam():
    result, at = fitted(directional, runs(18, 30, 330)), np.array([[4, 359.0], [4, 1], [3, -10]])
    assert result.predict(at).value.numpy() == pytest.approx(directional(*at.T), abs=2e-3)
    assert not any("does not repeat" in note for note in result.notes)
    # The BoTorch model is the same function of standard normal space, also from its saved state.
    model, u = pickle.loads(pickle.dumps(result.model)), result.inputs.to_normal(at)
    model.load_state_dict(result.model.state_dict())
    torch.testing.assert_close(model.posterior(u).mean, result.model.posterior(u).mean)
    assert model.lengthscale.shape == (3,)
    paths = draw_matheron_paths(model, torch.Size([4]))(u)
    torch.testing.assert_close(paths.mean(0), model.posterior(u).mean[:, 0], atol=0.02, rtol=0)


def array(load, heading):
    return {"leg": np.stack([directional(load, heading + 30 * k) for k in range(12)], -1)}


def test_an_array_of_margins_is_learnt_across_the_seam():
    result, at = fitted(array, runs(24, 30, 330)), np.array([[4, 359.0], [4, 1]])
    assert result.predict(at).value.numpy() == pytest.approx(array(*at.T)["leg"], abs=0.03)


@pytest.mark.parametrize("failed", [-1.0, math.nan])
def test_labels_on_one_side_of_the_seam_count_on_the_other(failed):
    """Runs fail from 320° to 360°. There are none from 0° to 40°."""
    X = runs(50, 40, 360)

    def g(load, heading):
        return np.where(heading > 320, failed, 1 + np.isnan(failed) * (9 - load))

    result = fitted(g, X, on_error="failure")
    before, after, opposite = result.predict([[2, 359.9], [2, 0.1], [2, 180]]).probability.tolist()
    assert after == pytest.approx(before, abs=0.02)
    assert opposite < 0.1 and after > 0.5


def rising(load, heading):
    return 4 - load - heading / 360


@pytest.mark.parametrize(("g", "period"), [(rising, 360), (directional, 180)])
def test_a_g_that_does_not_repeat_is_still_learnt_and_the_user_is_told(g, period):
    result, at = (
        fitted(g, runs(40), with_heading(period=period)),
        np.array([[3, 355.0], [3, 175], [3, 5]]),
    )
    assert result.predict(at).value.numpy() == pytest.approx(g(*at.T), abs=0.1)
    assert any(f"does not repeat every {period} in 'heading'" in note for note in result.notes)


def test_a_kink_at_the_seam_is_no_failure_to_repeat():
    result = fitted(lambda load, heading: 4 - load - np.sin(np.radians(heading / 2)), runs(30))
    assert not any("does not repeat" in note for note in result.notes)


def test_a_rival_kernel_must_read_both_coordinates_of_an_angle():
    method = tr.Method(tr.AutoKriging(kernels=[RQKernel(ard_num_dims=2)]))
    with pytest.raises(ValueError, match=r"kernels\[0\]"):
        tr.Study(with_heading(), method=method)


def test_a_whole_study_finds_the_one_mode_across_the_seam():
    def g(load, heading):
        return 4 - np.cos(np.radians(heading)) - load

    result = tr.analyze(g, with_heading(), seed=0)
    assert_right(result, stats.norm.sf(g(0, np.arange(360))).mean())
    (mode,) = result.explain().modes
    assert min(mode.point["heading"], 360 - mode.point["heading"]) < 5
    ax = tr.plots.limit_state(result, ["heading", "load"])
    assert ax.dataLim.intervalx == pytest.approx([-180, 180], abs=1e-6)


def test_a_study_with_an_angle_runs_on_a_gpu(cuda):
    def g(x):
        return 4 - x[:, 0] - torch.deg2rad(x[:, 1]).cos()

    inputs, options = with_heading(), {"batch_size": 6, "rtol": 0.3, "max_calls": 40}
    with torch.device("meta"):
        result = quietly(g, inputs, vectorized=True, device="cuda", **options)
    assert result.X.is_cuda
    assert_agrees(result, stats.norm.sf(4 - np.cos(np.radians(np.arange(360)))).mean())
    assert result.predict([[3, -10]]).value.item() == pytest.approx(0.015, abs=0.05)
