import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchrel.evaluation.solver.template_files import TemplateFile
from torchrel.evaluation.solver.templates import Template, canonical

MARKS = ("<<", ">>")
finite = st.floats(allow_nan=False, allow_infinity=False)


def fill(text, delimiters=MARKS, **values):
    template = Template.parse(text, "deck", delimiters)
    template.check({name: len(v) if np.ndim(v) else None for name, v in values.items()})
    return template.fill(values)


def read(tmp_path, data):
    (tmp_path / "deck").write_bytes(data)
    return TemplateFile(tmp_path / "deck", MARKS)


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
def test_the_default_format_has_13_digits_and_a_point_in_the_20_characters_of_calculix(value):
    text = fill("<<x>>", x=value)
    assert len(text) <= 20 and "." in text
    assert float(text) == pytest.approx(value, rel=5e-13, abs=0)
    assert float(fill("<<x:24>>", x=value)) == value


@pytest.mark.parametrize(
    ("value", "text"),
    [(1.234567890123456e-09, "1.234567890123456e-9"), (1 / 3, "0.3333333333333333")],
)
def test_the_default_format_is_exact_where_it_can_be(value, text):
    assert fill("<<x>>", x=value) == text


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


FIELDS = {"E": np.array([1.5, 2.5, 3.5]), "t": np.array([7.0, 8.0, 9.0]), "x": 0.5}


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("*E\n<<E>>\n*END", "*E\n1.5\n2.5\n3.5\n*END"),
        ("<<E[0]>> << E[ 2 ]:5.2f>>", "1.5  3.50"),
        ("[<<each E>><<E>>, <<end>>]\n", "[1.5, 2.5, 3.5, ]\n"),
        (
            "*A\n <<each E>> \n<<E.number>>, <<E>>, <<t:.0f>>, <<x>>\n<<end>>\n*B",
            "*A\n1, 1.5, 7, 0.5\n2, 2.5, 8, 0.5\n3, 3.5, 9, 0.5\n*B",
        ),
        ("<<each t>>\n<<t.number:3>><<E[1]>>\n<<end>>", "  12.5\n  22.5\n  32.5\n"),
    ],
)
def test_an_array_is_written_whole_by_member_or_in_a_block(text, expected, newline):
    assert fill(text.replace("\n", newline), **FIELDS) == expected.replace("\n", newline)


def test_a_word_is_written_as_it_is_and_takes_no_number_format():
    assert fill("<<soil>>|<<soil:<6>>|", soil="clay") == "clay|clay  |"
    with pytest.raises(ValueError, match="'clay' is a word"):
        fill("<<soil:.3f>>", soil="clay")


def test_inputs_may_have_names_that_look_like_the_marks_for_arrays():
    assert fill("<<end>> <<a[1]>>", **{"end": 1.0, "a[1]": 2.0}) == "1.0 2.0"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<<E[3]>>", "E has 3 values, which count from 0"),
        ("<<x[0]>>", "x is one number"),
        ("<<each x>><<end>>", "x is not an array"),
        ("<<E.number>>", "Put it between `each E` and `end`"),
        ("<<each E>><<E>>", "close this block"),
        ("<<each E>><<each t>><<end>><<end>>", "close this block"),
        ("<<each E>>\n<<end>>\n<<each E>><<short>><<end>>", "line 3: short has 2 values"),
    ],
)
def test_a_placeholder_that_does_not_fit_its_array_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        fill(text, short=np.zeros(2), **FIELDS)
