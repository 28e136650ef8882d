import math

import numpy as np
import pytest

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, PLANE_PF, Counted, plane, small_budgets
from tests.truth import assert_right

pytestmark = small_budgets


def test_g_is_never_called_outside_and_pf_is_unchanged():
    g = Counted(plane)
    result = tr.analyze(g, PLANE_INPUTS, bounds={"x1": (-3.8, None), "x2": (-4, 4.5)}, seed=0)
    x = np.array(g.calls)
    assert (x >= [-3.8, -4]).all() and x[:, 1].max() <= 4.5
    assert_right(result, PLANE_PF)


def test_bounds_hold_at_every_point_of_a_field():
    field = tr.RandomField(np.linspace(0, 1, 30), tr.Normal(mean=3, std=1), length=0.5, terms=4)
    study = tr.Study(tr.Inputs({"t": field}), bounds={"t": (0.5, None)}, seed=0)
    assert 0.5 <= study.inputs.arguments(study.ask(9))["t"].min() < 0.51


def test_bounds_are_stored_and_added_ones_keep_earlier_points_from_being_run(tmp_path):
    def g(x1, x2):
        return None if x1 < -1 else plane(x1, x2)

    with tr.Study(PLANE_INPUTS, directory=tmp_path, seed=0) as study:
        X = study.ask(7)
        assert (X[:, 0] < -1).sum() > 1
        study.tell(X[X[:, 0].argmin()], None)
    bounds = {"x1": (-1, math.inf)}
    result = tr.analyze(
        g, PLANE_INPUTS, directory=tmp_path, bounds=bounds, max_calls=7, retry_failed=True
    )
    assert (result.n_calls, result.n_failed) == (7, 0)
    assert tr.Study.load(tmp_path, max_calls=99).ask(3)[:, 0].min() >= -1


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (0, 1)], "must be a dict by input"),
        ({"x3": (0, 1)}, r"names \['x3'\], but the inputs are \['x1', 'x2'\]"),
        ({"x1": 0}, "must be a pair"),
        ({"x1": ("-1", None)}, "must be a pair"),
        ({"x1": (1, -1)}, r"must be \(lower, upper\)"),
        ({"x1": (math.nan, 1)}, r"must be \(lower, upper\)"),
        ({"x1": (1, None)}, "leave out its median"),
    ],
)
def test_bad_bounds_are_explained_before_anything_is_written(bounds, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.analyze(plane, PLANE_INPUTS, bounds=bounds, directory=tmp_path)
    assert not list(tmp_path.iterdir())
