"""On answers that are made by hand from closed forms. The examples' tests draw real ones."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy.stats import norm

from tests import answers
from torchrel import plots


@pytest.fixture
def ax():
    ax = Figure(dpi=30).subplots()
    yield ax
    ax.figure.savefig(io.BytesIO())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_a_tail_is_drawn_against_its_levels_with_the_quantiles_asked_for(side, sign, ax):
    levels, pf = plots.tail(answers.tail(side), ax=ax).lines[0].get_data()
    np.testing.assert_allclose(pf, norm.sf(sign * levels))
    asked = [[sign * norm.isf(p), p] for p in (1e-2, 1e-5)]
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), asked)
    assert "95 % band, within ± 5 %" in legend(ax)


def test_a_curve_ends_at_its_floor_and_its_right_axis_reads_beta(ax):
    plots.curve(answers.curve(), ax=ax)
    t, pf = ax.lines[0].get_data()
    np.testing.assert_allclose(pf[t < 5.9], norm.sf(t[t < 5.9]))
    assert (ax.get_ylim()[0], ax.get_xlabel()) == (1e-9, "$t_{$")
    (right,) = ax.child_axes
    betas = [float(text.get_text()) for text in right.get_yticklabels()]
    assert len(betas) > 2
    np.testing.assert_allclose(right.get_yticks(), norm.sf(betas))


def test_a_design_space_shows_each_boundary_and_only_what_meets_all_as_feasible(ax):
    plots.design(answers.design(), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert "Slice at c = 1." in ax.get_title()
    region, _, *lines = (c for c in ax.collections if isinstance(c, ContourSet))
    limit, first, second = (line.get_paths()[0].vertices.T for line in lines)
    np.testing.assert_allclose(limit[0], 3.5)
    np.testing.assert_allclose(first[0] * first[1], 4, rtol=2e-3)
    np.testing.assert_allclose(second[1], 1.5)
    inside = region.get_paths()[0].contains_points([(3, 3), (1.5, 2), (3.3, 1.4), (3.8, 3)])
    assert inside.tolist() == [True, False, False, False]
    assert ax.collections[-1].get_offsets().tolist() == [[2, 2]]
    assert legend(ax)[-3:] == ["Optimum", "_area at its target", "$b$ at its target"]


def test_along_one_parameter_a_design_shows_how_far_each_margin_is_from_its_target(ax):
    a, slack = plots.design(answers.design(), "a", ax=ax).lines[0].get_data()
    np.testing.assert_allclose(slack, 2 * a - 4)
    feasible = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (feasible.min(), feasible.max()) == pytest.approx((2, 3.5), abs=0.01)
    assert "b = 2, c = 1" in ax.get_title()


def test_a_design_that_is_not_safe_enough_is_not_called_an_optimum(ax):
    plots.design(replace(answers.design(), status="infeasible"), ax=ax)
    assert "Nearest to feasible" in legend(ax) and "Optimum" not in legend(ax)


def test_an_answer_without_an_estimate_says_so(ax):
    plots.tail(replace(answers.tail(), _curve=None), ax=ax)
    plots.curve(replace(answers.curve(), _curve=None), ax=ax)
    plots.design(replace(pickle.loads(pickle.dumps(answers.design())), targets={}), ax=ax)
    assert [text.get_text().startswith("There is no estimate") for text in ax.texts] == [True] * 3


def test_another_kind_of_answer_or_an_unknown_parameter_is_refused(ax):
    with pytest.raises(TypeError, match=r"the Curve of sweep\(\), not Tail"):
        plots.curve(answers.tail(), ax=ax)
    with pytest.raises(ValueError, match="parameters of a, b, c"):
        plots.design(answers.design(), ["a", "d"], ax=ax)
