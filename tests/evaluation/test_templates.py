import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchrel.evaluation.templates import Template, TemplateFile, canonical

MARKS = ("<<", ">>")
finite = st.floats(allow_nan=False, allow_infinity=False)


def fill(text, delimiters=MARKS, **values):
    return Template.parse(text, "deck", delimiters).fill(values)


def read(tmp_path, data):
    (tmp_path / "deck").write_bytes(data)
    return TemplateFile.read(tmp_path / "deck", MARKS)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [("latin-1", ""), ("utf-32-le", "\ufeff"), ("utf-32-be", "\ufeff")]
    + [(code, mark) for code in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")],
)
def test_only_the_placeholders_of_a_file_change(tmp_path, encoding, mark, newline):
    text = mark + "$ 20 °C {a} {{b}} ${c} %d \\1 <E>\nt=<<épaisseur>>\t \n}{ a << 2\n\x1a"
    text = text.replace("\n", newline)
    filled = read(tmp_path, text.encode(encoding)).fill({"épaisseur": 0.25})
    assert filled == text.replace("<<épaisseur>>", "0.25").encode(encoding)


@given(st.binary().filter(lambda data: b"<" not in data))
def test_arbitrary_bytes_around_a_placeholder_are_kept(tmp_path_factory, data):
    file = read(tmp_path_factory.mktemp("deck"), b"*" + data + b"<<x>>" + data)
    assert file.fill({"x": 1.5}) == b"*" + data + b"1.5" + data


@given(finite)
def test_the_default_format_is_exact_and_has_a_decimal_point(value):
    text = fill("<<x>>", x=value)
    assert float(text) == value
    assert "." in text


@given(st.floats(1e-9, 9e9), st.sampled_from([-1, 1]), st.integers(8, 24))
def test_a_bare_width_is_filled_at_least_as_closely_as_by_e_format(size, sign, width):
    value = sign * size
    text = fill(f"<<x:{width}>>", x=value)
    assert len(text) == width
    assert "." in text
    assert abs(float(text) - value) <= abs(float(f"{value:.{width - 7}e}") - value)


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("<<x:10.3e>>|", 2.1e11, " 2.100e+11|"),
        ("<<x:<8.2f>>|", 1.5, "1.50    |"),
        ("<<x:>8.2f>>|", 1.5, "    1.50|"),
        ("<<x:+.1E>>", 1500.0, "+1.5E+03"),
        ("<<x:04d>>", 12.0, "0012"),
        ("<<x:8>>", 2.123456e11, "2.123e11"),
        ("<<x:<8>>", 0.5, "0.5     "),
        ("<< x : .1f >>", 2.0, "2.0"),
        ("<a><<x>></a>{<<x>>}<<<x>>><<x>>", 2.0, "<a>2.0</a>{2.0}<2.0>2.0"),
    ],
)
def test_formats_are_applied(text, value, expected):
    assert fill(text, x=value) == expected


@pytest.mark.parametrize(
    ("spec", "value"), [("8.3f", 12345.0), ("9.3e", -1.0), ("3d", 1000.0), ("4", 1.234e-7)]
)
def test_a_number_that_overflows_its_field_is_refused(spec, value):
    with pytest.raises(ValueError, match=r"deck, line 3: .* does not fit"):
        fill(f"a\r\nb\r\n<<x:{spec}>>", x=value)


@pytest.mark.parametrize(("spec", "value"), [("d", 1.5), ("", float("nan")), ("f", float("inf"))])
def test_a_number_that_its_format_would_misstate_is_refused(spec, value):
    with pytest.raises(ValueError, match=r"is not a (whole|finite) number"):
        fill(f"<<x:{spec}>>", x=value)


@pytest.mark.parametrize("spec", ["E10.3", "%10.3e", "10.3", ",.2f", "s", "010"])
def test_a_bad_format_is_refused_when_the_template_is_read(spec):
    with pytest.raises(ValueError, match=r"line 1: .* is not a number format"):
        Template.parse(f"<<x:{spec}>>", "deck", MARKS)


def test_names_match_however_their_letters_are_composed():
    values = {canonical("\u00e9"): 1.0, canonical("\u03bc"): 2.0}
    assert fill("<<e\u0301>> <<\u00b5>>", **values) == "1.0 2.0"


def test_other_delimiters_leave_angle_brackets_alone():
    assert fill("cat <<EOF >>log @x@,@x:.2f@", ("@", "@"), x=1.0) == "cat <<EOF >>log 1.0,1.00"


def test_a_template_without_placeholders_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no placeholder such as <<name>>"):
        read(tmp_path, b"E = {{E}}")


def test_a_truncated_utf16_template_is_refused(tmp_path):
    with pytest.raises(ValueError, match="damaged at byte"):
        read(tmp_path, "<<x>> ".encode("utf-16")[:-1])
