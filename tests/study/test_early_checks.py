"""What is refused or questioned before any run."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, ROD_INPUTS, Counted, plane, rod, small_budgets
from torchrel.records.points import Space
from torchrel.records.rows import Rows
from torchrel.study.checks import data_warnings


class Ran(BaseException):
    """Ends an analysis at its first run."""


def unpaid(**_):
    raise Ran


def earlier(n=15):
    X = ROD_INPUTS.to_physical(2 * np.random.default_rng(0).standard_normal((n, 3)))
    return X, rod(*X.T)


@pytest.mark.parametrize(("column", "factor"), [(2, 1e3), (2, 1e-3), (1, 1e-3), (0, 1e6)])
def test_a_column_in_other_units_is_refused_by_name(column, factor, tmp_path):
    X, y = earlier()
    X[:, column] *= factor
    with pytest.raises(ValueError, match=f"Column {ROD_INPUTS.names[column]} .* 15 of 15 .*units"):
        tr.analyze(unpaid, ROD_INPUTS, data=(X, y), directory=tmp_path)
    assert len(tr.Study.load(tmp_path).data[0]) == 0
    study = tr.Study(ROD_INPUTS)
    with pytest.warns(tr.ReliabilityWarning, match="implausibly far out"):
        study.tell(X, y)
    assert len(study.data[0]) == 15


def test_a_few_rows_in_other_units_are_named():
    X, y = earlier()
    X[[3, 7], 2] *= 1000
    with pytest.warns(tr.ReliabilityWarning, match="Column P .*rows 3, 7,"), pytest.raises(Ran):
        tr.analyze(unpaid, ROD_INPUTS, data=(X, y))


def test_the_corners_of_bounded_inputs_are_plausible():
    inputs = tr.Inputs({"a": tr.Uniform(lower=0, upper=1), "b": tr.Beta(mean=0.5, std=0.2)})
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=2)))
    assert (
        data_warnings(Space(inputs), Rows(corners, [], range(4)), refuse=True, blanks=False) == []
    )


@pytest.mark.parametrize("name", [*tr.problems.names(), *tr.problems.names("system")])
def test_a_studys_own_design_is_plausible_as_earlier_data(name):
    inputs = tr.problems.get(name).inputs
    X = tr.Study(inputs, seed=0).ask(6).numpy()
    assert data_warnings(Space(inputs), Rows(X, [], range(6)), refuse=True, blanks=False) == []


def test_blank_values_that_would_count_as_failures_are_named_first():
    X, y = earlier()
    y[[1, 4, 9]] = math.nan
    with pytest.warns(tr.ReliabilityWarning, match="rows 1, 4, 9,"), pytest.raises(Ran):
        tr.analyze(unpaid, ROD_INPUTS, data=(X, y), on_error="failure")
    for options in ({}, {"on_error": "failure", "retry_failed": True}):
        with pytest.raises(Ran):
            tr.analyze(unpaid, ROD_INPUTS, data=(X, y), **options)


def test_a_budget_below_the_design_is_named_before_the_first_run():
    inputs = tr.Inputs.standard_normal(130)
    with pytest.warns(tr.ReliabilityWarning, match=r"needs \d+ runs") as caught, pytest.raises(Ran):
        tr.analyze(unpaid, inputs, max_calls=20)
    assert caught[0].filename == __file__


def test_too_many_inputs_or_rows_are_refused_before_any_run(tmp_path):
    with pytest.raises(ValueError, match="5,000 random inputs, and the limit is 1,000"):
        tr.analyze(unpaid, tr.Inputs.standard_normal(5000), directory=tmp_path)
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match=r"100,001 rows .* limit is 100,000"):
        tr.analyze(unpaid, PLANE_INPUTS, data=(torch.zeros(100_001, 2), torch.zeros(100_001)))


def test_too_many_values_are_refused_before_they_are_copied():
    wide = np.broadcast_to(1.0, (50_000, 100_000))
    for y in (wide, {"stress": wide}, [{"stress": row} for row in wide]):
        with pytest.raises(ValueError, match="5,000,000,000 values"):
            tr.analyze(unpaid, PLANE_INPUTS, data=(np.zeros((50_000, 2)), y))


@small_budgets
def test_too_many_margins_cost_one_run_which_is_kept():
    g = Counted(lambda x1, x2: {"stress": np.full(1_000_001, plane(x1, x2))})
    with pytest.raises(ValueError, match="1,000,001 margins") as caught:
        tr.analyze(g, PLANE_INPUTS)
    assert len(g.calls) == len(caught.value.study.data[0]) == 1
