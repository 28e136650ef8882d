"""Points that are told again: copies are skipped, and other values correct the older ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import small_budgets
from torchrel.cli.main import main
from torchrel.records.points import Space
from torchrel.records.sameness import close_pairs, print_error, same_values

pytestmark = small_budgets

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})


def table(X, shift=0.0):
    return pd.DataFrame(np.asarray(X), columns=["R", "S"]).eval(f"g = R - S + {shift}")


def printed(values, digits):
    return np.char.mod(f"%.{digits}g", np.asarray(values)).astype(float)


@given(st.floats(1e-30, 1e30), st.integers(1, 7), st.sampled_from([1, -1]))
def test_the_print_error_bounds_what_printing_loses(value, digits, sign):
    shown = printed([sign * value], digits)
    assert abs(shown[0] - sign * value) <= print_error(shown)[0]


def test_the_print_error_is_half_the_last_digit_shown():
    errors = print_error(np.array([12.3, 1200, -0.004, 1.23e7, np.pi]))
    assert errors == pytest.approx([0.05, 50, 0.0005, 5e4, 0], rel=0.01)


@pytest.mark.parametrize(
    ("older", "newer", "same"),
    [(12.345, 12.3, True), (12.3, 12.345, True), (12, 12.3, False), (1230.4, 1200, False)],
)
def test_a_value_is_the_same_only_if_one_is_a_print_of_the_other(older, newer, same):
    assert same_values(np.array([[older]]), np.array([[newer]])).tolist() == [same]


@given(st.integers(0, 1000), st.integers(2, 8))
def test_the_search_for_pairs_finds_what_comparing_all_of_them_does(seed, digits):
    space, originals = Space(RS), np.random.default_rng(seed).normal(250, 1, (40, 2))
    told = np.concatenate([printed(originals[:30], digits), originals[30:] + 1e-3])
    points, reach, others = space.scaled(told), space.rounding(told), space.scaled(originals)
    dense = (np.abs(points[:, None] - others) <= reach[:, None]).all(2)
    assert sorted(close_pairs(points, reach, others).tolist()) == np.argwhere(dense).tolist()


@pytest.mark.parametrize("digits", [17, 4])
def test_corrected_values_replace_the_older_ones(digits):
    study = tr.Study(RS, seed=0)
    X = study.ask(10)
    study.tell(table(X))
    assert study.result().pf == pytest.approx(norm.sf(120 / 1800**0.5), rel=0.2)
    with pytest.warns(UserWarning, match=r"10 point\(s\) were told before.*later value counts"):
        study.tell(table(printed(X, digits), -20))
    result = study.result()
    assert result.pf == pytest.approx(norm.sf(100 / 1800**0.5), rel=0.2)
    assert any("rows 10 to 19 as a correction of rows 0 to 9" in note for note in result.notes)
    assert len(study.data[0]) == 20


def test_the_command_takes_corrections_after_a_study_has_ended(tmp_path, capsys):
    directory, runs = str(tmp_path / "study"), tmp_path / "runs.csv"
    first = tr.analyze(lambda R, S: R - S, RS, directory=directory, seed=0)
    table(first.X, -20).to_csv(runs, index=False)
    assert main(["tell", directory, str(runs)]) == 0
    assert "later value counts" in " ".join(capsys.readouterr().err.split())
    assert main(["tell", directory, str(runs)]) == 0
    assert f"0 new runs, {first.n_calls} told before" in capsys.readouterr().out
    with tr.Study.load(directory) as study:
        while not study.done:
            X = study.ask()
            study.tell(table(X, -20))
        result = study.result()
    assert result.converged and result.pf == pytest.approx(9.211e-3, rel=0.1)
    assert not any("contradict" in note for note in result.notes)


def test_the_last_of_several_values_counts():
    study = tr.Study(RS)
    with pytest.warns(UserWarning, match="later value counts"):
        study.tell([[300, 180]] * 3, [1.0, 2.0, 1.0])
    assert "rows 1, 2 as a correction of rows 0, 1" in " ".join(study.result().notes)


def test_the_steps_of_a_finite_difference_correct_nothing():
    study, X = tr.Study(RS), [[300, 180], [300.3, 180], [300, 180.18], [250, 200]]
    study.tell(table(X))
    assert not any("correction" in note for note in study.result().notes)


def test_earlier_data_never_correct_the_runs_of_the_study_itself(tmp_path):
    options = {"directory": tmp_path, "seed": 0}
    first = tr.analyze(lambda R, S: R - S, RS, max_calls=10, **options)
    result = tr.analyze(lambda R, S: R - S, RS, data=table(first.X, -20), max_calls=20, **options)
    assert result.pf == pytest.approx(first.pf, rel=0.2)
    assert any("contradict" in note and "rows 10 to 19" in note for note in result.notes)


@pytest.mark.parametrize("growing", [False, True])
def test_a_table_answers_the_repeat_of_a_row_that_it_gave(growing):
    study, rows = tr.Study(RS, seed=0), table(np.random.default_rng(0).normal(240, 50, (12, 2)))
    study.tell(rows)
    repeat = table(study.ask())
    study.tell(rows)
    assert len(study.pending) == 1 and len(study.data[0]) == 12
    study.tell(pd.concat([rows, repeat]) if growing else repeat)
    assert len(study.pending) == 0 and len(study.data[0]) == 13


@pytest.mark.parametrize("digits", [17, 5])
def test_a_large_table_that_is_told_again_adds_only_its_new_rows(digits):
    rows = table(np.random.default_rng(0).normal(240, 30, (3001, 2)))
    study = tr.Study(RS, max_calls=10_000)
    study.tell(rows[:3000])
    study.tell(rows.apply(printed, digits=digits))
    assert len(study.data[0]) == 3001


def test_a_value_in_a_table_takes_the_place_of_a_crashed_run(tmp_path):
    with tr.Study(RS, seed=0, directory=tmp_path) as study:
        runs = table(study.ask(3))
        study.tell(runs.assign(g=[1.0, None, 3.0]))
        study.tell(runs.assign(g=[1.0, 2.0, 3.0]))
    with tr.Study.load(tmp_path) as study:
        assert study.data[1].tolist() == [1, 3, 2] and not len(study.pending)


@pytest.mark.parametrize("as_table", [False, True])
def test_a_crash_no_longer_counts_as_a_collapse_once_its_point_has_a_value(as_table):
    X = np.vstack([[310, 170], np.random.default_rng(0).normal([260, 220], 40, (14, 2))])
    runs, study = table(X), tr.Study(RS, on_error="failure", seed=0)
    study.tell(runs.assign(g=[None, *runs.g[1:]]))
    study.tell(runs) if as_table else study.tell(X[0], runs.g[0])
    result = study.result()
    assert result.pf == pytest.approx(norm.sf(120 / 1800**0.5), rel=0.2)
    assert any("row 15 as a correction of row 0" in note for note in result.notes)
    study.retry_failed()
    assert not any("correction" in note for note in study.result().notes)


def test_data_fill_in_their_own_blank_cells_but_not_a_crash_of_the_study_itself(tmp_path):
    with tr.Study(RS, seed=0, directory=tmp_path) as study:
        X = np.vstack([study.ask(), [250, 200]])
        study.tell(X[0], None)
    for data in (table(X[1:]).assign(g=np.nan), table(X)):
        result = tr.analyze(lambda R, S: R - S, RS, data=data, directory=tmp_path, max_calls=1)
    assert result.y.isnan().tolist() == [True, True, False, False]
    assert any("row 3 as a correction of row 1 " in note for note in result.notes)


def test_a_value_for_one_run_of_an_outage_leaves_the_others_to_be_tried_again(tmp_path):
    with pytest.raises(ZeroDivisionError) as caught:
        tr.analyze(lambda R, S: 1 / 0, RS, directory=tmp_path, seed=0)
    with tr.Study.load(tmp_path) as study:
        study.tell(table(caught.value.study.data[0][:1]))
    result = tr.analyze(lambda R, S: R - S, RS, directory=tmp_path, max_calls=5)
    assert (result.n_calls, result.n_failed) == (5, 0)
