import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy import stats

import torchrel as tr
from tests import analyses
from torchrel import plots

STANDARD = tr.Normal(mean=0, std=1)
SOIL = tr.Discrete({"sand": 0.999, "$p_{$": 0.001})


def test_each_input_and_each_dependence_gets_a_panel_that_shows_it():
    variables = {
        "H": tr.Gumbel(mean=3, std=1),
        "soil": SOIL,
        "T": tr.Normal(mean=lambda H: 2 * H, std=1e-3),
        "E": tr.RandomField([2, 0, 1], STANDARD, length=1),
        "k": tr.RandomField(np.eye(3), STANDARD, length=1),
        "m": tr.Empirical(np.arange(20)),
        "c": 2.5,
    }
    inputs = tr.Inputs(variables, copula=tr.Copula("frank", ["H", "m"], tau=0.4))
    density, bars, _, line, _, _, copula, given = plots.inputs(inputs)
    figure = density.figure
    figure.savefig(io.BytesIO(), dpi=20)
    plt.close(figure)
    x, y = density.lines[0].get_data()
    np.testing.assert_allclose(y, stats.gumbel_r(2.54995, 0.779697).pdf(x), rtol=1e-3)
    assert [text.get_text() for text in bars.get_xticklabels()] == list(SOIL.probabilities)
    assert [text.get_text() for text in bars.texts] == ["0.999", "0.001"]
    assert line.lines[0].get_xdata().tolist() == [0, 1, 2]
    tau = stats.kendalltau(*copula.collections[0].get_offsets().T).statistic
    assert tau == pytest.approx(0.4, abs=0.04)
    h, t = given.collections[0].get_offsets().T
    np.testing.assert_allclose(t, 2 * h, atol=0.01)
    assert "c = 2.5" in figure.get_supxlabel()


def test_names_choose_the_panels_and_the_axes_must_suffice():
    inputs, ax = tr.Inputs.standard_normal(30), Figure().subplots()
    assert plots.inputs(inputs, "x7", ax=ax)[0].get_xlabel() == "x7"
    with pytest.raises(ValueError, match="need 30 axes"):
        plots.inputs(inputs, ax=ax)
    with pytest.raises(ValueError, match="names must be random inputs"):
        plots.inputs(inputs, ["y"])


def limit_state(g, variables):
    ax = Figure().subplots()
    plots.limit_state(analyses.quietly(g, tr.Inputs(variables), max_calls=20), ax=ax)
    (line,) = (c for c in ax.collections if isinstance(c, ContourSet) and not c.filled)
    return line.get_paths()[0].vertices.T


def test_the_limit_state_along_a_discrete_input_is_a_staircase():
    n, x = limit_state(lambda n, x: 7 - n - x, {"n": stats.binom(6, 0.5), "x": STANDARD})
    tread = np.abs(n - n.round()) < 0.4
    np.testing.assert_allclose(x[tread], 7 - n[tread].round(), atol=0.1)


def test_the_limit_state_ends_where_a_conditional_input_cannot_lie():
    variables = {"a": tr.LogNormal(mean=1.5, cov=0.25), "b": tr.Uniform(lower=0, upper=lambda a: a)}
    a, b = limit_state(lambda a, b: 5.5 - a - b, variables)
    np.testing.assert_allclose(a + b, 5.5, atol=0.05)
    assert (b <= a).all()


HEAVY = {
    "three tests, Frechet load": (tr.LogNormal.from_tests([31, 36, 42]), stats.invweibull(1.5)),
    "wide lognormals": (tr.LogNormal(mean=600, cov=2), tr.LogNormal(mean=2, cov=2)),
}


@pytest.mark.parametrize("case", HEAVY)
def test_heavy_tails_and_far_runs_leave_the_limit_state_in_view(case):
    inputs = tr.Inputs(dict(zip("RS", HEAVY[case], strict=True)))
    u = torch.cartesian_prod(*[torch.tensor([-7.0, -2, 2, 7])] * 2)
    X, y = inputs.to_physical(u), 3 + 0.6 * u[:, 0] - 0.8 * u[:, 1]
    options = {"method": tr.Method(tr.FixedKriging(trend="linear")), "rtol": 0.5, "max_calls": 16}
    result = analyses.quietly(lambda R, S: None, inputs, data=(X, y), **options)
    ax = plots.limit_state(result, ax=Figure().subplots())
    to_fractions = (ax.transData + ax.transAxes.inverted()).transform
    place = to_fractions(list(result.explain().modes[0].point.values()))
    assert ((place > 0.05) & (place < 0.95)).all()
    beyond = (np.abs(to_fractions(X.numpy()) - 0.5) > 0.5).any(1).sum()
    assert ax.get_title() == f"Runs beyond the axes: {beyond}."
    (line,) = (c for c in ax.collections if isinstance(c, ContourSet) and not c.filled)
    assert np.abs(to_fractions(line.get_paths()[0].vertices) - place).sum(1).min() < 0.02


def test_the_bulk_of_a_heavy_tailed_input_fills_a_good_part_of_each_panel():
    frechet = stats.invweibull(1.5)
    variables = {"a": frechet, "b": tr.Normal(mean=0, std=lambda a: a)}
    law, sample, pair = plots.inputs(tr.Inputs(variables), ax=Figure().subplots(3))
    for ax in (law, pair):
        assert np.ptp(frechet.interval(0.9)) > 0.25 * np.ptp(ax.get_xlim())
    # The bars are densities of the whole sample, so their area leaves out that of the tails.
    heights, edges, _ = sample.patches[0].get_data()
    inside = frechet.expect(lambda a: np.ptp(stats.norm.cdf(edges[[0, -1]] / a)))
    assert 0.9 < heights @ np.diff(edges) == pytest.approx(inside, abs=0.012)
    assert inside < 0.988
