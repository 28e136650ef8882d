import datetime
import re

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import torchrel as tr
from tests.tables.workbooks import SHEET, edit_part, save_workbook
from torchrel.records.run_table import read_runs
from torchrel.tables.cells import Percentage
from torchrel.tables.workbook import Workbook

HEADER = ["name", "distribution", "mean", "cov"]
RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def cells_of(path):
    return Workbook(path.name, path.read_bytes()).grids[0].read(None)


def with_stored_value(path, value):
    return edit_part(path, SHEET, lambda xml: re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", xml))


def test_the_cells_are_those_that_openpyxl_reads(path):
    rich = CellRichText("f", TextBlock(InlineFont(vertAlign="subscript"), "y"))
    rows = [
        ["a & <b>", None, 1, -2.5e-300, True],
        [],
        [None] * 30 + ["Сила", rich, "#DIV/0!", 1e22],
    ]
    save_workbook(path, rows)
    expected = {}
    for row in openpyxl.load_workbook(path).active:
        for cell in (cell for cell in row if cell.value is not None):
            expected.setdefault(cell.row, {})[cell.column - 1] = cell.value
    assert cells_of(path) == expected


def test_a_sheet_may_have_prefixes_texts_of_its_own_and_no_references(path):
    cells = '<x:c t="inlineStr"><x:is><x:t>R</x:t></x:is></x:c><x:c/><x:c><x:v>2.5</x:v></x:c>'
    xml = f'<x:worksheet xmlns:x="s"><x:sheetData><x:row/><x:row>{cells}</x:row></x:sheetData>'
    edit_part(save_workbook(path, []), SHEET, lambda _: xml + "</x:worksheet>")
    assert cells_of(path) == {2: {0: "R", 2: 2.5}}


def test_a_number_format_marks_a_percentage_or_a_date_but_its_literal_text_does_not(path):
    book = openpyxl.Workbook()
    book.active.append([0.07, 7, 7, 7, datetime.date(2024, 5, 1), datetime.time(1, 2)])
    for cell, code in zip(book.active[1], ["0.0%", '0" %"', '0.0" mm"', "[Red]0\\m"], strict=False):
        cell.number_format = code
    book.save(path)
    row = cells_of(path)[1]
    assert [type(cell) for cell in row.values()] == [Percentage, int, int, int, str, str]


def test_a_merged_cell_counts_for_each_of_its_rows(path):
    rows = [HEADER, ["R", "lognormal", 300, 0.1], ["S", None, 180, None], [], ["L", None, 2.5]]
    inputs = tr.Inputs.from_table(save_workbook(path, rows, ["B2:B4", "D2:D4", "C5:D5"]))
    R, S = (tr.LogNormal(mean=mean, cov=0.1) for mean in (300, 180))
    assert inputs.variables == {"R": R, "S": S, "L": 2.5}


def test_a_header_may_have_two_levels(path):
    rows = [["Name", "Type", "Moments", None, "Bounds"], [None, None, "Mean", "Std", "Low", "High"]]
    save_workbook(path, [*rows, ["b", "beta", 5, 1, 2, 9]], ["A1:A2", "B1:B2", "C1:D1", "E1:F1"])
    assert tr.Inputs.from_table(path).variables == {"b": tr.Beta(mean=5, std=1, lower=2, upper=9)}


@pytest.mark.parametrize("placeholder", [None, 0])
def test_a_formula_that_was_never_calculated_is_refused(path, placeholder):
    """openpyxl stores no value for a formula, and XlsxWriter stores 0."""
    for rows, read in [
        ([HEADER, ["R", "normal", "=100+50", 0.1]], tr.Inputs.from_table),
        ([["R", "S", "g"], [300, 180, "=A2-B2"]], lambda path: read_runs(path, RS)),
    ]:
        save_workbook(path, rows)
        if placeholder is not None:
            with_stored_value(path, placeholder)
        with pytest.raises(ValueError, match=r"row 2, column '(mean|g)'.*never calculated"):
            read(path)


def test_a_formula_that_was_calculated_is_read_even_if_it_gave_zero(path):
    rows = [["R", "S", "g"], [200, 200, "=A2-B2"]]
    assert read_runs(with_stored_value(save_workbook(path, rows), 7), RS).y["g"] == [7]
    with_stored_value(save_workbook(path, rows), 0)
    edit_part(path, "xl/workbook.xml", lambda xml: xml.replace('fullCalcOnLoad="1"', ""))
    assert read_runs(path, RS).y["g"] == [0]


@pytest.mark.parametrize("means", [["=100+50"], ["=2*D2", "=2*D3"]])
def test_placeholders_are_refused_after_libreoffice_has_dropped_their_flag(path, means):
    rows = [[f"x{k}", "normal", mean, 30] for k, mean in enumerate(means)]
    with_stored_value(save_workbook(path, [["name", "type", "mean", "std"], *rows]), 0)
    edit_part(path, "xl/workbook.xml", lambda xml: xml.replace('fullCalcOnLoad="1"', ""))
    with pytest.raises(ValueError, match=r"row 2, column 'mean'.*never calculated"):
        tr.Inputs.from_table(path)


def test_another_sheet_with_numbers_is_named_unless_a_sheet_was_chosen(path):
    rows = [HEADER, ["R", "normal", 300, 0.1]]
    save_workbook(path, rows, Notes=[["Checked"]], Correlations=[["R", "S", 0.3]])
    with pytest.warns(tr.ReliabilityWarning, match="left out: the sheet 'Correlations'\\."):
        tr.Inputs.from_table(path)
    tr.Inputs.from_table(path, sheet="Sheet")


def test_a_formatted_cell_in_the_last_column_takes_no_room(path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.active["XFD1"].number_format = book.active["XFD900"].number_format = "0.0"
    book.save(path)
    assert cells_of(path) == {1: {0: 1, 1: 2}}


def test_of_the_other_sheets_only_the_first_rows_are_read_and_with_a_choice_none(path):
    """Damage at the end of the long sheet would show if it were read that far."""
    save_workbook(path, [["step", k] for k in range(3000)], Runs=[["R", "S", "g"], [300, 180, 120]])
    edit_part(path, SHEET, lambda xml: xml.replace("</sheetData>", "</damaged>"))
    assert "the sheet 'Sheet'" in read_runs(path, RS).left_out
    edit_part(path, SHEET, lambda xml: "not XML")
    assert read_runs(path, RS, sheet="Runs").y["g"] == [120]


@pytest.mark.parametrize(
    "damage",
    [
        lambda xml: xml[: len(xml) // 2],
        lambda xml: xml.replace('t="n"', 't="s"'),
        lambda xml: xml.replace("<sheetData>", "<sheetData>" + "<a>" * 1000),
        lambda xml: '<!DOCTYPE x [<!ENTITY a "b">]>' + xml,
    ],
)
def test_a_damaged_workbook_is_refused_with_the_cure(path, damage):
    edit_part(save_workbook(path, [HEADER, ["R", "normal", 300, 0.1]]), SHEET, damage)
    with pytest.raises(ValueError, match=r"cannot be read as xlsx.*Save it as"):
        tr.Inputs.from_table(path)
