import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrel.tables.cells import clean, mark_as_text, readings
from torchrel.tables.units import holds_number, is_unit, split_suffix


@settings(max_examples=200, derandomize=True)
@given(st.floats(allow_nan=False), st.sampled_from(["", ".17e", ",.3f", ".6G"]))
def test_a_printed_number_is_read_as_python_reads_it_under_either_mark(number, style):
    text = format(number, style)
    expected = float(text.replace(",", ""))
    assert readings(text)["."] == expected
    assert readings(text.translate(str.maketrans(".,", ",.")))[","] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7 %", {".": 0.07, ",": 0.07}),
        ("1,234", {".": 1234, ",": 1.234}),
        ("0,123", {",": 0.123}),
        ("1\u202f234,5", {",": 1234.5}),
        ("1'234.5", {".": 1234.5}),
        ("−１２.５", {".": -12.5}),
        ("(3.25)", {".": -3.25}),
        ("2.1D+11", {".": 2.1e11}),
        *((text, {}) for text in ("10³", "1,23,4", "1_000", "3 4", "30 mm", ".", "e5", "1-2")),
    ],
)
def test_a_cell_has_the_readings_that_people_mean(text, expected):
    assert readings(clean(text)) == expected


@pytest.mark.parametrize("heading", ["P [kN]", "P[kN]", "P (kN)", "P / kN", "P in kN", "P, kN"])
def test_a_unit_is_split_off_and_an_index_is_not(heading):
    assert split_suffix(heading) == ("P", "kN")
    assert split_suffix("P[3]") == ("P[3]", None)
    assert split_suffix("P[3, 4]") == ("P[3, 4]", None)


def test_a_word_that_a_spreadsheet_would_change_is_marked_as_text_and_read_back():
    for word in ("=1+1", "1-2", "1E5", "007", "$5", "Jan 5", "MAR1", "2 Jan", "3 PM", "12:30"):
        assert mark_as_text(word) == "'" + word and clean(mark_as_text(word)) == word
    assert all(mark_as_text(word) == word for word in ("May", "S355", "C30/37", "5 kN", "margin"))


def test_units_are_told_from_other_words():
    units = "kN|kN/m²|N/mm^2|kNm|kN·m|MPa|m/s2|°C|%|-|1|1/s|10^3 kN|ksi|lbf/ft|years|min|кН|µm"
    assert [text for text in units.split("|") if not is_unit(text)] == []
    words = "ln|log|log10|lg|ln MPa|old|new|max|mean|coarse|design|x1000|5 %|normalized"
    assert [text for text in words.split("|") if is_unit(text)] == []


def test_a_quantity_holds_a_number_and_a_reference_does_not():
    assert all(map(holds_number, [3, "3,5", "2.5 m", "7%", "shift = 10", "±0.2 mm"]))
    assert all(map(holds_number, ["[0.2, 0.8]", "2 to 8 kN", "2-8", "N(3, 1)", "(0, inf)"]))
    assert not any(map(holds_number, [None, True, "EN 1990", "S355", "3 samples", "2024-01-02"]))
