"""Tables as `data=` and as the one argument of `tell`."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, Counted, plane, small_budgets

pytestmark = small_budgets

TEXT = "Pilot runs\n\nX2 [m];x1;G\n0,5;0;1,5\n1;2;#N/A\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "runs.csv").write_text(TEXT)
    return tmp_path / "runs.csv"


def test_a_file_or_frame_is_earlier_data(file):
    frame = pd.DataFrame({"x1": [0, 2], "x2": [0.5, 1], "g": [1.5, None]})
    for data in (file, str(file), frame, (file, [1.5, None])):
        g = Counted(plane)
        result = tr.analyze(g, PLANE_INPUTS, data=data, max_calls=3, seed=0)
        assert result.X[:2].tolist() == [[0, 0.5], [2, 1]]
        assert (result.y[0], result.n_failed, len(g.calls)) == (1.5, 1, 1)


def test_a_growing_file_can_be_told_again_and_answers_asks(file):
    study = tr.Study(PLANE_INPUTS, seed=0)
    study.tell(file)
    x1, x2 = study.ask(2)[1].tolist()
    file.write_text(TEXT + f"{x2:.4f};{x1:.4f};7\n".replace(".", ","))
    study.tell(file)
    assert (study.data[1].nan_to_num().tolist(), len(study.pending)) == ([1.5, 0, 7], 1)


def test_the_columns_of_a_table_fill_the_studys_array():
    study = tr.Study(PLANE_INPUTS)
    study.tell([0, 0], {"stress": [1, 2], "sag": 3})
    study.tell(pd.DataFrame([{"x1": 1, "x2": 1, "sag": 6, "stress[1]": 5, "stress[0]": 4}]))
    assert study.data[1]["stress"].tolist() == [[1, 2], [4, 5]]


def test_a_blank_cell_that_counts_as_a_collapse_is_named_by_its_row_in_the_file(file):
    with pytest.warns(tr.ReliabilityWarning, match="rows 5 of the file"):
        tr.Study(PLANE_INPUTS, on_error="failure").tell(file)


def test_points_without_values_are_explained():
    with pytest.raises(TypeError, match=r"pair \(X, y\), or a table"):
        tr.Study(PLANE_INPUTS).tell([[0, 0]])


def test_a_column_that_is_not_used_is_named_in_one_warning_at_the_users_line():
    frame = pd.DataFrame({"x1": [0, 2], "x2": [0.5, 1], "mesh": [5, 8], "T": 20, "g": [1.5, 2]})
    with pytest.warns(tr.ReliabilityWarning, match=r"column\s+'mesh';\s+column\s+'T'") as caught:
        tr.Study(PLANE_INPUTS).tell(frame)
    assert [each.filename for each in caught] == [__file__]


def test_points_may_stand_in_the_index_of_a_frame_beside_their_values():
    frame = pd.DataFrame({"x1": [0, 2], "x2": [0.5, 1], "g": [1.5, 2]}).set_index("x1")
    study = tr.Study(PLANE_INPUTS)
    study.tell(frame, frame["g"])
    assert study.data[0].tolist() == [[0, 0.5], [2, 1]]


@pytest.mark.parametrize("shape", [(3,), (2, 2), (70,)])
def test_the_frame_of_a_result_with_a_named_array_is_earlier_data(tmp_path, shape):
    def g(x1, x2):
        return {"stress": 3 - x1 + np.arange(np.prod(shape)).reshape(shape), "sag": 4 - x2}

    first = tr.analyze(g, PLANE_INPUTS, max_calls=2, seed=0)
    first.to_frame().to_csv(tmp_path / "runs.csv")
    for data in (first.to_frame(), tmp_path / "runs.csv"):
        second = tr.analyze(g, PLANE_INPUTS, data=data, max_calls=3, seed=1)
        assert second.y[:2].equal(first.y) and second.n_calls == 3
        assert not any("no column g" in note for note in second.notes)


SAG = pd.DataFrame({"x1": [0, 2], "x2": [0.5, 1], "sag": [3, 1]})


def warned(question, *arguments, **options):
    """The answer, and the warnings that concern a table's columns."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = question(*arguments, **{"max_calls": 4, "seed": 0} | options)
    texts = [" ".join(str(each.message).split()) for each in caught]
    return answer, [text for text in texts if "column" in text]


def test_columns_whose_names_g_returns_are_its_margins_without_a_word():
    result, texts = warned(tr.analyze, lambda x1, x2: {"sag": 3 - x1}, PLANE_INPUTS, data=SAG)
    assert result.to_frame()["sag"].tolist()[:2] == [3, 1]
    assert not texts and not any("column" in note for note in result.notes)


def test_a_design_takes_the_columns_of_all_its_margins():
    def g(x1, x2, t):
        return {"stress": t - x2, "sag": t - x1}

    data = SAG.assign(t=3, stress=[2.5, 2])
    best, texts = warned(
        tr.design, g, PLANE_INPUTS, {"t": (2, 4)}, cost=lambda t: t, target_beta=3, data=data
    )
    assert best.to_frame()[:2].equals(data[best.to_frame().columns].astype(float)) and not texts


def test_a_guess_that_a_bare_number_cannot_confirm_is_named_after_the_first_run():
    g = Counted(lambda x1, x2: 3 - x1)
    result, (text,) = warned(tr.analyze, g, PLANE_INPUTS, data=SAG)
    assert "taken from 'sag'" in text and result.notes.count(text) == 1
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(tr.ReliabilityWarning, match="'sag'") as caught,
    ):
        tr.analyze(g, PLANE_INPUTS, data=SAG)
    assert len(caught.value.study.data[0]) == 3


def test_a_guess_is_named_where_no_run_could_confirm_it():
    result = tr.analyze(lambda x1, x2: {"sag": 3 - x1}, PLANE_INPUTS, data=SAG, max_calls=2)
    assert any("taken from 'sag'" in note for note in result.notes)
    with pytest.warns(tr.ReliabilityWarning, match="'sag'"):
        tr.Study(PLANE_INPUTS).tell(SAG)


def test_a_column_that_g_does_not_return_is_refused_and_the_run_is_kept():
    with pytest.raises(ValueError, match="margins sag, but this one gives stress") as caught:
        tr.analyze(lambda x1, x2: {"stress": 3 - x1}, PLANE_INPUTS, data=SAG)
    assert len(caught.value.unrecorded) == 1


def test_several_guessed_columns_without_a_system_are_refused_before_they_are_stored(tmp_path):
    with pytest.raises(ValueError, match=r"no column g.*'sag', 'mass'.*system="):
        tr.analyze(Counted(plane), PLANE_INPUTS, data=SAG.assign(mass=7.5), directory=tmp_path)
    assert not len(tr.Study.load(tmp_path).data[0])


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table.rename(columns={"sag": "g"}),
        lambda table: (table, table["sag"]),
        lambda table: (table.to_dict("list"), [3, 1]),
        lambda table: (table.to_dict("records"), [3, 1]),
    ],
)
def test_a_column_of_numbers_that_data_leaves_out_is_named_in_a_warning_and_a_note(form):
    table = SAG.assign(run=[1, 2], who="me")
    assert not warned(tr.analyze, lambda x1, x2: 3 - x1, PLANE_INPUTS, data=form(table))[1]
    data = form(table.assign(mesh=[5, 8]))
    result, (text,) = warned(tr.analyze, lambda x1, x2: 3 - x1, PLANE_INPUTS, data=data)
    assert re.findall("'(.+?)'", text) == ["mesh"] and text in result.notes


def test_an_impossible_point_is_named_by_its_own_row_after_others_were_skipped(tmp_path):
    study = tr.Study(tr.Inputs({"a": tr.LogNormal(mean=1, cov=0.1)}))
    study.tell([1.0], 2.0)
    (tmp_path / "runs.csv").write_text("a,g\n1,2\n-1,3\n")
    with pytest.raises(ValueError, match=r"runs\.csv \(row 3: a = -1"):
        study.tell(tmp_path / "runs.csv")


@pytest.mark.parametrize(
    "heading",
    ["dg/dx1", "dsag / dx1 [mm/m]", "∂sag/∂x2", "d(sag)/d(x1)", "dsag_dx1", "grad x1", "Grad[x2]"],
)
@pytest.mark.parametrize("system", [None, "series"])
def test_a_column_of_derivatives_is_never_taken_for_a_margin(heading, system):
    study = tr.Study(PLANE_INPUTS, system=system)
    with pytest.warns(tr.ReliabilityWarning) as caught:
        study.tell(SAG.assign(**{heading: [-1.5, -0.5]}))
    text = " ".join(str(caught[0].message).split())
    assert repr(heading) in text and "gradient=G" in text
    assert list(study.data[1]) == ["sag"]


def test_margins_whose_names_only_resemble_derivatives_are_read():
    study, names = tr.Study(PLANE_INPUTS, system="series"), ["drift_deck", "grade", "d/dmax"]
    study.tell(SAG.assign(**dict.fromkeys(names, 2.5)))
    assert list(study.data[1]) == ["sag", *names]


def test_gradients_whose_rows_are_in_another_order_are_refused():
    gradient = pd.DataFrame({"x1": [1, 2], "x2": [3, 4]})[::-1]
    with pytest.raises(ValueError, match=r"gradient\.loc\[X\.index\]"):
        tr.Study(PLANE_INPUTS).tell(SAG[["x1", "x2"]], SAG["sag"], gradient=gradient)
