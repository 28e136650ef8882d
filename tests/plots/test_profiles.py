from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from tests import analyses
from torchrel import plots

TIMES = np.linspace(0, 2, 24)
DEPTHS = 2.5 + 2 * (TIMES - 1) ** 2


@cache
def result():
    """Every member fails along x1, so that the least depth so far gives the cumulative Pf."""

    def g(x1, x2):
        return {"u": DEPTHS - x1, "plate": DEPTHS.reshape(4, 6) + 0.2 - x1}

    return analyses.quietly(g, analyses.PLANE, system="series", rtol=0.1)


@pytest.mark.parametrize(
    ("plot", "depths"),
    [(plots.profile, DEPTHS), (plots.first_passage, np.minimum.accumulate(DEPTHS))],
)
def test_a_curve_has_the_closed_form_at_the_given_places(plot, depths):
    ax = plot(result(), "u", at=TIMES, ax=Figure().subplots())
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(x, TIMES)
    np.testing.assert_allclose(y[depths < 3.2], norm.sf(depths[depths < 3.2]), rtol=0.3)
    assert ax.get_ylim()[0] < result().pf < ax.get_ylim()[1]


def test_an_array_with_two_axes_is_a_map():
    (image,) = plots.profile(result(), "plate", ax=Figure().subplots()).images
    np.testing.assert_allclose(image.get_array()[1], norm.sf(DEPTHS[6:12] + 0.2), rtol=0.3)


@pytest.mark.parametrize("plot", [plots.profile, plots.first_passage])
def test_wrong_places_are_refused_and_a_result_without_an_estimate_says_so(plot):
    with pytest.raises(ValueError, match="each of the 24 members; it has 3"):
        plot(result(), "u", at=[1, 2, 3], ax=Figure().subplots())
    assert plot(analyses.no_estimate(), ax=Figure().subplots()).texts


def test_times_must_rise():
    with pytest.raises(ValueError, match="must rise"):
        plots.first_passage(result(), "u", at=-TIMES, ax=Figure().subplots())
