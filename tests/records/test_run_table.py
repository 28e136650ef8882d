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
