import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrel as tr
from torchrel.records.run_table import read_runs
from torchrel.tables import grid
from torchrel.tables.grid import Row
from torchrel.tables.text import text_grids
from torchrel.tables.writing import csv_text

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})


def rows_of(text):
    return list(next(text_grids("a.csv", text.encode(), None)).read(None).values())


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.text('ab ,"\n', max_size=6), min_size=3, max_size=3), st.booleans())
def test_what_the_csv_module_writes_is_read_back(notes, quote_all):
    table = [["R", "first", "g", "second", "third"], ["1.5", notes[0], "7", *notes[1:]]]
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL).writerows(table * 2)
    assert rows_of(file.getvalue()) == [Row.of(row) for row in table * 2]


@pytest.mark.parametrize("position", [0, 1, 3])
@pytest.mark.parametrize(
    "notes",
    [
        ['"', "", "", ""],
        ["pipe", '"', '"', '"'],
        ['"', "", "", '"'],
        ['"about', "", '12"', ""],
        ['6" pipe', '"', "", '8"'],
        ['"a note\nof two lines, or 3"', '"', '"', ""],
    ],
)
def test_a_ditto_or_inch_mark_swallows_no_row(tmp_path, notes, position):
    lines = [["R", "S", "g"], *([str(300 + k), "180", str(120 + k)] for k in range(4))]
    for line, note in zip(lines, ["note", *notes], strict=True):
        line.insert(position, note.replace(", or 3", ", or so"))
    (tmp_path / "runs.csv").write_text("\n".join(map(",".join, lines)))
    runs = read_runs(tmp_path / "runs.csv", RS)
    assert runs.y["g"].tolist() == [120, 121, 122, 123] and not runs.has_other_rows


def test_two_ditto_marks_in_a_line_shift_no_cell():
    assert rows_of('a,R,b,S\n",1,",2\n')[1] == {0: '"', 1: "1", 2: '"', 3: "2"}


def test_a_file_that_lacks_a_column_is_refused_from_its_first_rows(tmp_path, monkeypatch):
    cleaned = []
    monkeypatch.setattr(grid, "clean", lambda cell: cleaned.append(cell) or cell)
    text = "R,Größe,g\n" + "300,180,120\n" * 2000 + "the,last,row\n"
    (tmp_path / "runs.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match=r"no column 'S'.*'R', 'Größe', 'g'"):
        read_runs(tmp_path / "runs.csv", RS)
    assert "300" in cleaned and "last" not in cleaned


@settings(max_examples=100, derandomize=True)
@given(st.floats(1e-39, 1e39), st.sampled_from([1, -1]))
def test_a_number_is_written_with_every_bit_and_no_exponent(size, sign):
    text = csv_text([[sign * size]])
    assert float(text) == sign * size and "e" not in text
