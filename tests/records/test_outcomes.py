from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from tests.bookkeeping import PLANE_INPUTS, records
from torchrel.study.study import Study

X = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
Margins = namedtuple("Margins", "a b")


@pytest.mark.parametrize(
    "y",
    [
        (1, 2.0, Decimal(3)),
        np.array([[1], [2], [3]], dtype=np.float32),
        torch.tensor([1.0, 2.0, 3.0], requires_grad=True),
        [torch.tensor(1.0), np.array([2.0]), np.int64(3)],
        pd.Series([1, 2, 3], index=list("cab")),
        pd.DataFrame({"g": [1, 2, 3]}),
    ],
)
def test_every_form_of_one_margin_gives_the_same_values(y):
    study = Study(PLANE_INPUTS)
    study.tell(X, y)
    assert study.data[1].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("y", "names"),
    [
        (np.array([[1, 4], [2, 5], [3, 6]]), ["g1", "g2"]),
        ({"a": torch.tensor([1, 2, 3]), "b": [4, 5, 6]}, ["a", "b"]),
        ([{"a": 1, "b": 4}, {"b": 5, "a": 2}, [3, 6]], ["a", "b"]),
        ([Margins(1, 4), Margins(2, 5), Margins(3, 6)], ["a", "b"]),
        (pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}), ["a", "b"]),
    ],
)
def test_margins_go_by_name_or_by_position(y, names):
    study = Study(PLANE_INPUTS, system="series")
    study.tell(X, y)
    columns = {name: column.tolist() for name, column in study.data[1].items()}
    assert columns == {names[0]: [1, 2, 3], names[1]: [4, 5, 6]}


def test_a_row_of_a_table_gives_its_margins_by_name():
    study = Study(PLANE_INPUTS, system="series")
    study.tell(X[0], {"a": 1, "b": 4})
    study.tell(X[1], pd.Series({"b": 5, "a": 2}))
    study.tell(X[2:], [pd.Series({"b": 6, "a": 3})])
    assert study.data[1]["a"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("failure", "reason"),
    [
        (np.nan, "g is nan"),
        (-np.inf, "g is -inf"),
        (None, "no value (None)"),
        (pd.NA, "no value (None)"),
        (np.ma.masked, "no value (None)"),
        (TimeoutError("after 3 h"), "TimeoutError: after 3 h"),
    ],
)
def test_a_failed_run_is_recorded_with_its_reason(failure, reason, tmp_path):
    with Study(PLANE_INPUTS, directory=tmp_path) as study:
        study.tell(X, [failure, 2.0, 3.0])
    assert study.data[1].isnan().tolist() == [True, False, False]
    assert [record["error"] for record in records(tmp_path, "tell")] == [reason, None, None]


def test_one_bad_margin_fails_the_run_but_the_journal_keeps_the_others(tmp_path):
    with Study(PLANE_INPUTS, system="series", directory=tmp_path) as study:
        study.tell(X, [np.nan, {"a": 1, "b": np.nan}, {"a": 2, "b": 3}])
    assert study.data[1]["a"].isnan().tolist() == [True, True, False]
    assert records(tmp_path, "tell")[1]["y"] == {"a": 1, "b": None}


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([True, False, True], r"\+1 for pass and -1 for fail"),
        (torch.tensor([True, False, True]), "ambiguous"),
        ([1.0, 2.0], "each of 3 points, but got 2 entries"),
        (1.0, "the single value 1.0"),
        (["1", "2", "3"], "not str"),
        (np.array([1j, 2, 3]), "not complex"),
        ([{"a": {"b": 1}}] * 3, "one real number"),
        ([[1.0, np.ones(2)]] * 3, "differ in size"),
        ({"a": np.ones((3, 2), dtype=bool)}, "ambiguous"),
        ([{"a": [1, 2]}, {"a": [1, 2]}, {"a": [1, 2, 3]}], r"a\[0\] … a\[1\], but .* a\[2\]"),
        ([[], [], []], "no margin"),
        ([{"a": 1}, {"a": 1}, {"b": 1}], "gave the margins a, but this one gives b"),
        ([{0: 1}] * 3, "must be strings"),
    ],
)
def test_bad_values_are_explained_and_nothing_is_recorded(y, message):
    study = Study(PLANE_INPUTS)
    with pytest.raises((TypeError, ValueError), match=message):
        study.tell(X, y)
    assert len(study.data[0]) == 0
