"""`AtLeast` and `AtMost`: how they are read, stored, written back and judged."""

import json
import math
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests.analyses import PLANE, from_data
from tests.bookkeeping import records, small_budgets
from tests.learning.test_censored import PF, G, U
from tests.truth import assert_agrees, assert_quantile_agrees, nearly_always
from torchrel import AtLeast, AtMost
from torchrel.cli.main import main

pytestmark = small_budgets

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})
FIXTURE = Path(__file__).with_name("version_2")


def cut(y, low=0.0, high=math.inf):
    return AtMost(low) if y <= low else AtLeast(high) if y > high else y


def stopped(R, S):
    return {"tie": cut(R - S, 0, 150), "bolts": [cut(R - S + 20 * k, 0, 150) for k in (1, 2)]}


def version(directory):
    return json.loads((directory / "journal.jsonl").read_text().partition("\n")[0])["version"]


@pytest.mark.parametrize(
    ("output", "data"),
    [
        (AtLeast(torch.tensor(2.0)), [AtLeast(2)]),
        ([1.5, AtMost(0)], {"g1": [1.5], "g2": [AtMost(0)]}),
        ({"a": AtLeast(0), "b": 2}, {"a": [AtLeast(0)], "b": [2]}),
        ({"a": np.array([[1, 2], [AtMost(-1), 4]])}, {"a": [[[1, 2], [AtMost(-1), 4]]]}),
        ({"g": [*range(70), AtLeast(3)]}, None),
    ],
)
def test_a_bound_comes_back_from_the_journal_as_it_was_told(output, data, tmp_path):
    with tr.Study(PLANE, system="series", directory=tmp_path) as study:
        study.tell([[0, 0]], [output])
    data = data or {f"g{k + 1}": [entry] for k, entry in enumerate(output["g"])}
    with tr.Study.load(tmp_path) as study:
        assert study.data[1] == data


def test_a_journal_gets_version_2_only_with_its_first_bound(tmp_path):
    with tr.Study(PLANE, directory=tmp_path, system="series") as study:
        study.tell([[0, 0]], [{"a": 1, "b": 2}])
        assert version(tmp_path) == 1
        study.tell([[1, 0]], [{"b": AtLeast(3), "a": 4}])
        study.tell([[2, 0]], [{"a": 5, "b": 6}])
    assert version(tmp_path) == 2
    assert [each.get("at_least") for each in records(tmp_path, "tell")] == [None, ["b"], None]


def test_a_directory_of_version_2_opens_and_goes_on(tmp_path):
    """The fixture stays as it is, for all later releases."""
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    with tr.Study.load(tmp_path) as study:
        X, y = study.data
        expected = [stopped(*x) for x in X[:-1].tolist()]
        assert all(y[name][:-1] == [each[name] for each in expected] for name in ("tie", "bolts"))
        assert {AtLeast(150), AtMost(0)} < {*y["tie"]} and len(study.pending) == 1
    with pytest.raises(ValueError, match="g has changed"):
        tr.analyze(lambda R, S: stopped(R - 9, S), RS, directory=tmp_path)
    result = tr.analyze(stopped, RS, directory=tmp_path, max_calls=13)
    assert result.n_calls == 13 and result.n_failed == 1
    assert_agrees(result, norm.sf(120 / 1800**0.5))


def test_a_resume_accepts_a_g_that_now_ends_early_only_if_its_bounds_hold(tmp_path):
    options = {"directory": tmp_path, "max_calls": 4, "seed": 0}
    tr.analyze(lambda x1, x2: 9 - x1, PLANE, **options)
    with pytest.raises(ValueError, match=r"is now AtMost\(0\)"):
        tr.analyze(lambda x1, x2: AtMost(0), PLANE, **options)
    assert "no change" in repr(tr.analyze(lambda x1, x2: AtLeast(1), PLANE, **options).notes)


@pytest.mark.parametrize("value", [math.nan, math.inf, "0.4", True, np.ones(2)])
def test_a_bound_must_be_one_finite_number(value):
    with pytest.raises((TypeError, ValueError), match="The bound of AtLeast"):
        AtLeast(value)


def test_a_table_takes_bounds_in_any_usual_spelling_and_they_are_written_back(tmp_path, capsys):
    cells = [">0,4", ">= 1,5", "≥2", "<0", "<=-1", "≤ −2,5", "0,25"]
    expected = [*map(AtLeast, (0.4, 1.5, 2)), *map(AtMost, (0, -1, -2.5)), 0.25]
    table, folder = tmp_path / "runs.csv", tmp_path / "study"
    table.write_text("x1;x2;g\n" + "".join(f"{k};-1;{c}\n" for k, c in enumerate(cells)), "utf-8")
    tr.Study(PLANE, directory=folder).close()
    main(["tell", str(folder), str(table)])
    with tr.Study.load(folder) as study:
        result = study.result()
        result.to_frame().to_csv(table, index=False)
        for again in (table, result.to_frame(), pd.read_csv(table)):
            study.tell(again)
        assert study.data[1] == expected
        with pytest.warns(UserWarning, match="told before with another value"):
            study.tell(pd.DataFrame({"x1": [0], "x2": [-1], "g": [0.4]}))
    assert result.to_dict()["y"] == [">0.4", ">1.5", ">2", "<=0", "<=-1", "<=-2.5", 0.25]
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    assert "&gt;0.4" in page and "≤-2.5" in page


def test_a_bound_comes_from_a_solvers_reader_and_can_leave_a_worker(tmp_path):
    command = [sys.executable, "-S", "-c", "", "<<x1>>", "<<x2>>"]
    solver = tr.ExternalSolver(command, lambda folder: AtLeast(1), directory=tmp_path)
    result = tr.analyze(solver, PLANE, max_calls=2)
    assert result.to_frame()["g"].tolist() == [pickle.loads(pickle.dumps(AtLeast(1)))] * 2


def test_a_bound_at_zero_decides_its_run_and_an_earlier_result_keeps_its_bounds():
    result = from_data(U, [cut(y, 0, 0) if abs(y) > 1 else y for y in G.tolist()])
    again = tr.analyze(lambda x1, x2: None, PLANE, data=result, max_calls=len(U))
    assert again.pf == pytest.approx(PF, rel=0.05)
    assert f"{int((G.abs() > 1).sum())} returned a bound" in repr(again.notes)


def test_bounds_alone_are_learnt_as_pass_or_fail():
    result = from_data(U, [cut(y, 0, 0) for y in G.tolist()])
    assert "classifier" in result.surrogate
    assert result.predict([[0, 0], [4.5, 0]]).probability.round().tolist() == [0, 1]


def test_an_own_surrogate_gets_values_of_the_right_sign_and_a_warning_says_so():
    told = []

    def build(X, Y):
        told.append(Y[:, 0])
        return tr.Kriging(X, Y)

    with pytest.warns(tr.ReliabilityWarning, match="takes only values"):
        data = U, [cut(y, 0, 0) if abs(y) > 1 else y for y in G.tolist()]
        tr.analyze(lambda x1, x2: None, PLANE, data=data, max_calls=64, method=tr.Method(build))
    assert torch.equal(told[-1].sign(), G.sign())


def test_a_run_whose_bound_leaves_its_sign_open_is_neither_safe_nor_failed(tmp_path):
    inputs = tr.Inputs(
        {"n": tr.Discrete({1: 0.9, 2: 0.07, 3: 0.02, 4: 0.01}), "k": tr.Discrete({0: 0.5, 1: 0.5})}
    )
    outputs = {1: AtLeast(0), 2: 1.0, 3: AtLeast(-1), 4: AtMost(0)}
    result = tr.analyze(lambda n, k: outputs[n], inputs, seed=0, max_calls=12)
    assert result.interval == pytest.approx((0.01, 0.03)) and not result.converged
    assert "leaves open" in result.report(tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="on_error='failure' cannot count such a run"):
        tr.analyze(lambda n, k: outputs[n], inputs, on_error="failure")
    with pytest.raises(ValueError, match="AtLeast needs 0 or more"):
        tr.analyze(lambda x1, x2: AtMost(5), PLANE)


def test_a_verification_counts_an_open_run_as_either():
    result = from_data(U, G)
    plain, bounded, open_ended = (
        tr.verify(lambda x1, x2, f=f: f(3 - x1 + 0.05 * x2**2), result, calls=30)
        for f in (float, lambda y: cut(y, 0, 0), lambda y: AtMost(1) if y <= 0 else y)
    )
    assert bounded.interval == plain.interval
    assert (open_ended.pf, open_ended.interval[1]) == (0, plain.interval[1])


@nearly_always
def test_a_tail_takes_bounds_on_the_response(seed):
    def response(X):
        return [cut(y, 0.5, 3.6) for y in X[:, 0].tolist()]

    tail = tr.exceedance(response, PLANE, 1e-3, vectorized=True, rtol=0.3, seed=seed)
    assert tail.converged and "returned a bound" in repr(tail.notes)
    assert_quantile_agrees(tail.quantile(1e-3), norm.isf(1e-3))
