import csv
import io

import numpy as np
import pandas as pd
import pytest
import torch

from torchrel.inputs import Inputs, LogNormal, Normal, Uniform
from torchrel.study.study import Study

INPUTS = Inputs(
    {"E": LogNormal(mean=2e11, cov=0.1), "length": 1 / 3, "t": Uniform(lower=1e-6, upper=3e-6)}
)
ROWS = [[1.9e11, 1 / 3, 1.5e-6], [2.2e11, 1 / 3, 2.5e-6]]
TABLE = pd.DataFrame(ROWS, columns=list(INPUTS.names))

FORMS = {
    "list": ROWS,
    "array": np.array(ROWS),
    "tensor with a gradient": torch.tensor(ROWS, dtype=torch.float64, requires_grad=True),
    "list of tensors": list(torch.tensor(ROWS, dtype=torch.float64)),
    "array without the constant": np.array(ROWS)[:, [0, 2]],
    "shuffled table with a spare column": TABLE[["t", "E"]].assign(note="run"),
    "table with padded names": TABLE.rename(columns={"t": " t"}),
    "dict of columns": {"t": [1.5e-6, 2.5e-6], "length": 0.3333, "E": np.array([1.9e11, 2.2e11])},
    "structured array": TABLE[["t", "E"]].to_records(),
    "rows of a CSV file": list(csv.DictReader(io.StringIO(TABLE.to_csv()))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_points(form):
    study = Study(INPUTS)
    study.tell(FORMS[form], [1, 2])
    assert study.data[0].tolist() == ROWS


@pytest.mark.parametrize("point", [ROWS[0], TABLE.iloc[0][::-1], {"t": 1.5e-6, "E": 1.9e11}])
def test_one_point_needs_no_outer_list(point):
    study = Study(INPUTS)
    study.tell(point, 1.0)
    assert study.data[0].tolist() == ROWS[:1]


def test_with_one_input_a_flat_list_is_many_points():
    study = Study(Inputs.standard_normal(1))
    study.tell([0.0, 1.0, 2.0], [3, 2, 1])
    assert study.data[0].tolist() == [[0.0], [1.0], [2.0]]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[2e11, 2e-6], [-1.0, 2e-6]], "row 1: E = -1 is outside the support"),
        ([[2e11, np.nan], [2e11, 2e-6]], "row 0: t = nan is not a finite number"),
        ([ROWS[0], [2e11, 0.5, 2e-6]], "row 1: length = 0.5 is not its constant value"),
        ({"E": [2e11, 2e11], "thick": [2e-6, 2e-6]}, "no column t; its columns are E, thick"),
        ({"E": [2e11, 2e11], "t": [2e-6]}, "differ in length"),
        (np.ones((2, 4)), r"columns E, length, t, but its shape is \(2, 4\)"),
        ({"E": ["2,1e11", "2e11"], "t": [2e-6, 2e-6]}, "E must hold numbers"),
    ],
)
def test_bad_points_are_named_and_nothing_is_recorded(X, message):
    study = Study(INPUTS)
    with pytest.raises(ValueError, match=message):
        study.tell(X, [1, 2])
    assert len(study.data[0]) == 0


def test_pandas_values_in_another_order_than_their_points_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        Study(INPUTS).tell(TABLE, pd.Series([1.0, 2.0])[::-1])


@pytest.mark.parametrize("digits", ["%.3g", "%.6e", "float32"])
def test_a_rounded_point_clears_its_own_pending_entry(digits):
    study = Study(INPUTS, seed=0)
    X = study.ask(5)
    rounded = X.float() if digits == "float32" else np.char.mod(digits, X.numpy()).astype(float)
    study.tell(rounded[[3, 0, 2]], [1, 2, 3])
    assert torch.equal(study.pending, X[[1, 4]])


def test_a_point_rounded_over_a_bound_is_taken_as_it_was_asked():
    study = Study(Inputs({"a": Uniform(lower=1.0001, upper=1.0004), "b": Normal(mean=0, std=1)}))
    X = study.ask()
    study.tell(X.round(decimals=3), 1.0)
    assert torch.equal(study.data[0], X)


def test_a_point_that_is_merely_near_leaves_the_entry_pending():
    study = Study(Inputs({"a": Normal(mean=1e6, std=1), "b": Normal(mean=0, std=1)}), seed=0)
    X = study.ask()
    study.tell(X + torch.tensor([0.5, 0.0]), 1.0)
    assert torch.equal(study.pending, X)


def test_duplicates_are_kept_and_those_that_disagree_are_named():
    study = Study(INPUTS)
    study.tell([ROWS[0], ROWS[0]], [1.0, 1.0])
    with pytest.warns(UserWarning, match="another value.*noise="):
        study.tell(ROWS[0], 1.5)
    assert study.data[1].tolist() == [1.0, 1.0, 1.5]
