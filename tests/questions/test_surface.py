"""`sweep` over several parameters, and the extremes of any sweep, against closed forms."""

import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees, nearly_always
from torchrel.cli.main import main

LINE = tr.Inputs.standard_normal(1)
QUICK = {"rtol": 0.2, "seed": 0, "batch_size": 8}


def never(**_):
    pytest.fail("g was run")


def assert_known(found, truth):
    assert found.interval[1] <= 1.25 * found.pf
    assert_agrees(found, truth)


def two_sided(mean, std=0.3, low=-1.0, high=1.0):
    return stats.norm.cdf(low, mean, std) + stats.norm.sf(high, mean, std)


@cache
def fragility():
    """β = 8 − a − 2b, which falls under `min_pf` in one corner."""
    ranges = {"a": (1, 3), "b": (0, 2)}
    return tr.sweep(lambda x1, a, b: 8 - a - 2 * b - x1, LINE, ranges, min_pf=1e-6, **QUICK)


def test_a_surface_of_two_parameters_is_known_everywhere_above_its_floor():
    surface = fragility()
    assert surface.converged and surface.worst.parameters == {"a": 3, "b": 2}
    assert_known(surface.worst, stats.norm.sf(1))
    for a, b in [(1.3, 1.1), (2.9, 0.4), (2.2, 1.9)]:
        assert_known(surface.at(a=a, b=b), stats.norm.sf(8 - a - 2 * b))
    assert surface.best.interval == surface.at(a=1.2, b=0.1).interval == (0, 1e-6)
    assert surface.at(**surface.worst.parameters).pf == surface.worst.pf
    assert surface.X[:, 1].min() >= 1 and surface.X[:, 2].max() <= 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": 2}, "parameters are a, b"),
        ({"a": 2, "b": 1, "c": 1}, "parameters are a, b"),
        ({"a": 3.1, "b": 1}, "wider range"),
        ({"a": [1, 2], "b": 1}, "must be a number"),
    ],
)
def test_a_surface_is_read_at_one_value_of_each_parameter_within_its_range(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fragility().at(**values)


def test_a_surface_is_reported_with_its_plot_and_can_be_pickled(tmp_path):
    surface = fragility()
    page = surface.report(tmp_path / "surface.html").read_text(encoding="utf-8")
    assert "at worst, and below " in page and ">1e-06</span> at best" in page
    assert "No check stands behind" in page
    copy = pickle.loads(pickle.dumps(surface))
    assert json.dumps(copy.to_dict()) == json.dumps(surface.to_dict()) and repr(copy) == repr(
        surface
    )
    with pytest.raises(ValueError, match="pickled"):
        copy.at(a=2, b=1)


@nearly_always
def test_the_extremes_of_three_parameters_are_found_inside_the_box_on_resuming(
    tmp_path, capsys, seed
):
    def inputs(mean, std, shift):
        return tr.Inputs({"x": tr.Normal(mean=mean, std=std), "c": (shift - 0.3) ** 2})

    def solve(**options):
        ranges = {"mean": (-0.6, 0.9), "std": (0.3, 0.4), "shift": (0, 0.5)}
        options = QUICK | {"seed": seed, "directory": tmp_path / str(seed)} | options
        return tr.sweep(lambda x, c: [1 + c - x, 1 + x], inputs, ranges, system="series", **options)

    with pytest.warns(tr.ReliabilityWarning):
        none, early = solve(max_calls=3), solve(max_calls=10)
    assert math.isnan(none.worst.pf) and none.at(mean=0, std=0.3, shift=0).interval == (0, 1)
    assert early.status == "max_calls"
    assert_agrees(early.worst, two_sided(0.9, 0.4))
    surface = solve()
    assert surface.converged and surface.origins.count("stored") == 10
    assert_known(surface.worst, two_sided(0.9, 0.4))
    assert_known(surface.best, two_sided(0.045, high=1.09))
    assert surface.worst.parameters == pytest.approx(
        {"mean": 0.9, "std": 0.4, "shift": 0.3}, abs=0.1
    )
    assert surface.best.parameters == pytest.approx(
        {"mean": 0.045, "std": 0.3, "shift": 0}, abs=0.02
    )
    assert_agrees(surface.at(mean=-0.4, std=0.33, shift=0.5), two_sided(-0.4, 0.33, high=1.04))
    main(["status", str(tmp_path / str(seed))])
    assert "shift from 0 to 0.5 Answer Pf" in " ".join(capsys.readouterr().out.split())


def test_the_search_leaves_the_peak_that_it_starts_on():
    def g(x1, a):
        return 4 - np.exp(-((a - 5) ** 2)) - 2 * np.exp(-((a - 9) ** 2)) - x1

    x1, a = (each.ravel() for each in np.meshgrid([-1, 2, 5], np.linspace(0, 10, 21)))
    data = {"x1": x1, "a": a, "b": np.resize([0.1, 0.9], 63)}, g(x1, a)
    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        surface = tr.sweep(
            never, LINE, {"a": (0, 10), "b": (0, 1)}, data=data, max_calls=63, seed=0
        )
    assert surface.worst.parameters["a"] == pytest.approx(9, abs=0.2)
    assert_agrees(surface.worst, stats.norm.sf(2))


def test_a_curve_has_its_extremes_too_also_inside_its_range():
    def inputs(mean):
        return tr.Inputs({"x": tr.Normal(mean=mean, std=0.3)})

    curve = tr.sweep(
        lambda x: [1 - x, 1 + x], inputs, {"mean": (-0.3, 0.5)}, system="series", **QUICK
    )
    assert_known(curve.worst, two_sided(0.5))
    assert_known(curve.best, two_sided(0))
    assert curve.worst.inputs.variables["x"].mean == curve.worst.parameters["mean"] == 0.5
    assert abs(curve.best.parameters["mean"]) < 0.05 and "(best)" in repr(curve)
