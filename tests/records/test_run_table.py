import math

import numpy as np
import pandas as pd
import pytest

import torchrel as tr
from torchrel.records.run_table import read_runs

N = tr.Normal(mean=0, std=1)
INPUTS = tr.Inputs({"d": N, "L": 2, "D": N, "Сила": N})
X = [[1.5, 2, 10, 0.1 + 0.2], [2.5, 2, 20, -1], [3.5, 2, 1300.5, 7]]
CLEAN = "d,D,Сила,g\n1.5,10,0.30000000000000004,4\n2.5,20,-1,\n3.5,1300.5,7,-0.25\n"


def read(tmp_path, text, encoding="utf-8", inputs=INPUTS, **options):
    (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
    return read_runs(tmp_path / "runs.csv", inputs, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "cp1251"),
        (CLEAN.replace(",", ";").replace(".", ",").replace(";\n", ";#DIV/0!\n"), "utf-16"),
        ("Study 4\n\n" + CLEAN.replace("D,Сила,g", "D [mm], СИЛА (kN),G"), "utf-8-sig"),
        (CLEAN.replace("g\n", "g\nmm,mm,kN,-\n") + "Total,1330.5,6.3,3.75\n", "utf-8"),
        (CLEAN + "7.5,1330.5,6.3,3.75\n", "utf-8"),
        (CLEAN.replace("\n2.5", "\nd,D,Сила,g\n,,,\n2.5") + "End of file\n", "utf-8"),
        ("d,D,Сила;g\n1.5,10,0.30000000000000004;4\n2.5,20,-1;\n3.5,1300.5,7;-0,25\n", "utf-8"),
        ("# " + CLEAN.replace(",\n", ",nan\n").replace(",", "   "), "utf-8"),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_runs(tmp_path, text, encoding):
    runs = read(tmp_path, text, encoding)
    assert runs.X.tolist() == X
    np.testing.assert_equal(runs.y, {"g": [4, math.nan, -0.25]})


def test_a_frame_and_its_workbook_give_states_and_margins_and_no_bookkeeping(tmp_path):
    soil, wet = tr.Discrete({"sand": 0.5, "clay": 0.5}), tr.Discrete({False: 0.5, True: 0.5})
    inputs = tr.Inputs({"soil": soil, "wet": wet})
    columns = {"Run no.": [7, 9], "soil": ["Clay ", "sand"], "wet": [False, True]}
    frame = pd.DataFrame(columns | {"sag [mm]": [1.0, 2], "weld": [3, None], "who": ["a", "b"]})
    frame.to_excel(tmp_path / "runs.xlsx")
    for source, rows in ((frame, (0, 1)), (tmp_path / "runs.xlsx", (2, 3))):
        runs = read_runs(source, inputs, system=True)
        assert (runs.X.tolist(), runs.rows) == ([[1, 0], [0, 1]], rows)
        np.testing.assert_equal(runs.y, {"sag": [1, 2], "weld": [3, math.nan]})
        assert list(read_runs(source, inputs, ["weld"]).y) == ["weld"]
        assert read_runs(source, inputs, values=False).y == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",g", ",mass"), "no column 'g'.*'mass'.*system="),
        (CLEAN.replace("d,D", "D [a],D [b]"), "no column 'd'"),
        (CLEAN.replace("2.5", ""), "row 3, column 'd'.*empty"),
        (CLEAN.replace("-1,", "-1,TRUE"), "row 3, column 'g': 'TRUE' is not a number"),
        (CLEAN.replace("7,-0.25", "7"), "row 4, column 'g': the row ends"),
        (CLEAN.replace("2.5", "2,5").replace("-1,", "-1,3"), "row 3: there are 5 cells"),
        ("d;D;Сила;g\n1;1,234;1;1\n", "row 2, column 'D': '1,234' could be 1.234 or 1234"),
        ("d,D,Сила,g\n1,1,1,\n", "whole column is empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


SUMMARIES = ("Min", "Max", "Mean", "Median", "Avg")
RS = tr.Inputs({"R": N, "S": N}, units={"R": "MPa"})


@pytest.mark.parametrize(
    ("headings", "margins"),
    [
        ("g1,g2,buckling", ["g1", "g2", "buckling"]),
        ("G,buckling,sag", ["g", "buckling", "sag"]),
        ("buckling,g2,g1", ["g1", "g2", "buckling"]),
    ],
)
def test_in_a_system_every_other_column_of_numbers_is_a_margin(tmp_path, headings, margins):
    text = f"R,S,{headings}\n" + "".join(f"{k}.5,2,{k},{k},{k}\n" for k in range(4))
    runs = read(tmp_path, text, inputs=RS, system=True)
    assert (list(runs.y), runs.left_out) == (margins, None)
    assert "column 'buckling'" in read(tmp_path, text, inputs=RS).left_out


@pytest.mark.parametrize(
    "cell", ["#¡DIV/0!", "#N/D", "#Н/Д", "#ДЕЛ/0!", "#¿NOMBRE?", "Err:502", "-nan(ind)", "-1.#IND"]
)
def test_an_error_in_any_language_is_a_failed_run(tmp_path, cell):
    runs = read(tmp_path, f"R,S,g\n1,2,{cell}\n3,4,5\n", inputs=RS)
    np.testing.assert_equal(runs.y, {"g": [math.nan, 5]})


@pytest.mark.parametrize(
    "text",
    [
        "% R,S,g\n1.5,2,3\n4,5,6\n",
        "%R S g\n1.5 2 3\n4 5 6\n",
        "% R  S  g\n1.5  2  3\n% 7  8  9\n4  5  6\n",
        "R [N/mm²],S,g\n1.5,2,3\n# a comment, with a comma\n4,5,6\n",
        "Versuch,R,S,g\n1,1.5,2,3\n2,4,5,6\n",
        "R,S,g,job id\n1.5,2,3,4711\n4,5,6,4790\n\nChecked by,nobody,yet\n",
        *(f"R,S,g\n1.5,2,3\n4,5,6\n{word},5,6\n" for word in SUMMARIES),
    ],
)
def test_an_ordinary_table_leaves_nothing_out(tmp_path, text):
    runs = read(tmp_path, text, inputs=RS)
    assert (runs.X.tolist(), runs.y["g"].tolist()) == ([[1.5, 2], [4, 5]], [3, 6])
    assert runs.left_out is None


@pytest.mark.parametrize(
    ("text", "named"),
    [
        *(
            (f"case,R,S,g\na,1.5,2,3\nb,4,5,6\n{word},4,5,6\n", f"row 4 ('{word}, 4, 5, 6')")
            for word in SUMMARIES
        ),
        ("R,S,g\n1.5,2,3\n7;8;9\n4,5,6\n", "row 3 ('7;8;9')"),
        ("R,S,T,g\n1.5,2,20,3\n4,5,25,6\n", "column 'T'"),
        ("R,S,g (coarse)\n1.5,2,3\n4,5,6\n", "'coarse' in the heading"),
        ("R [kPa],S,g\n1.5,2,3\n4,5,6\n", "the unit of 'R [kPa]', which is read as MPa"),
        ("R,S,g\n1.5,2,3\n4,5,6\n\nS,R,g\n1,2,3\n", "rows 5 to 6"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, text, named):
    runs = read(tmp_path, text, inputs=RS)
    assert (runs.X.tolist(), runs.y["g"].tolist()) == ([[1.5, 2], [4, 5]], [3, 6])
    assert named in runs.left_out


def test_cases_that_are_called_max_or_min_are_runs(tmp_path):
    text = "load,R,S,g\nmax,1,2,3\nwind,1,3,3\nmin,4,5,6\nmax,7,8,9\n"
    assert read(tmp_path, text, inputs=RS).rows == (2, 3, 4, 5)


@pytest.mark.parametrize(
    "header", ["R (ln),S,g", "-R,S,g", "R,S,g [log10]", "R,S,g\nnormalized,-,-"]
)
def test_a_transformed_column_is_not_taken_for_the_quantity_itself(tmp_path, header):
    with pytest.raises(ValueError, match=r"no column|is transformed"):
        read(tmp_path, f"{header}\n1,2,3\n", inputs=RS, assume=True)


def test_a_frame_may_have_two_levels_of_columns_or_inputs_in_its_index():
    frame = pd.DataFrame({"R": [1.5, 4], "S": [2, 5], "g": [3, 6]}, index=[17, 4])
    units = pd.MultiIndex.from_tuples([("R", "MPa"), ("S", "MPa"), ("g", "")])
    groups = pd.MultiIndex.from_tuples([("in", "R"), ("in", "S"), ("out", "g")])
    for each in (
        frame.set_axis(units, axis=1),
        frame.set_axis(groups, axis=1),
        frame.set_index(["R", "S"]),
        frame.set_index("S", append=True),
        frame.set_index("R", drop=False),
    ):
        runs = read_runs(each, RS)
        assert (runs.X.tolist(), runs.y["g"].tolist()) == ([[1.5, 2], [4, 5]], [3, 6])
        assert (runs.rows, runs.left_out) == ((0, 1), None)
