import math
import subprocess
import sys

import pytest

from torchrel import AtLeast, AtMost, ExternalSolver
from torchrel.evaluation.solver.results import ResultsError, ResultsFile

DAKOTA = """\
  1.5000000000000000D+00 stress
 -2.5000000000000000-100 sag
[  1.0e+00  2.0e+00 ]
[ -3.0e+00
   4.0e+00 ]
[[ 1.0 0.0
   0.0 1.0 ]]
"""
DAKOTA_JSON = """{"functions": {"stress": 1.5, "sag": -2.5e-100},
"gradients": {"sag": [-3, 4], "stress": [1, 2]}, "metadata": {"seconds": 3}}"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "out.txt").write_bytes(content)
        return ResultsFile("out.txt", **options)(tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5", 5),
        ("\n  -.25E+01 \t\n\n", -2.5),
        ("−1.0d-3", -1e-3),
        ("0.1234+101", 0.1234e101),
        ("# the margin\ng = 1.234  # kN", 1.234),
        ("sag: 2", {"sag": 2}),
        ("sag,2.5\nstress, 3", {"sag": 2.5, "stress": 3}),
        ("1.5 a 2.5 b\n3 stress[0]", {"a": 1.5, "b": 2.5, "stress[0]": 3}),
        ("0.3 failure_index", {"failure_index": 0.3}),
        ("1.5\n2.5\n", {"g1": 1.5, "g2": 2.5}),
        (">0.4", AtLeast(0.4)),
        ("a <= 0\nb = > 1\n≥2 c", {"a": AtMost(0), "b": AtLeast(1), "c": AtLeast(2)}),
        ("[1, 2.5]", [1, 2.5]),
        ('{"a": [1, 2], "b": ">0.4", "fail": false}', {"a": [1, 2], "b": AtLeast(0.4)}),
        (DAKOTA, {"stress": 1.5, "sag": -2.5e-100}),
        (DAKOTA_JSON, {"stress": 1.5, "sag": -2.5e-100}),
    ],
)
def test_each_form_gives_its_numbers(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", " \n"])
def test_the_encoding_and_the_line_ends_do_not_matter(read, encoding, newline):
    text = "b 2\nσ\u00a01.5\n".replace("\n", newline)
    assert read(text.encode(encoding)) == {"σ": 1.5, "b": 2}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "holds no number"),
        ("FAIL", "marks a failed run"),
        (" Failed 3\n1.5 g", "marks a failed run"),
        ('{"fail": true, "functions": {"g": 1}}', "marks a failed run"),
        ("1,5", "decimal point"),
        ("g 1,234", "decimal point"),
        ("g ,5", "decimal point"),
        ('{"g": 1,5}', "decimal point"),
        ('{"g": "1,5"}', "decimal point"),
        ("17 0.35", "line 1, '17 0.35', is not a number with its name"),
        ("a 1\n[ 1\n2 ]\nb 1 234 MPa", "line 4"),
        ("1.5 e-3", "line 1"),
        ("g => 0.4", "line 1"),
        ("g - 0.4", "line 1"),
        ("1.#IND", "line 1"),
        ("g ********", "line 1"),
        ("1.5 g\n[ 1 2", "line 2"),
        ("12-100", "is not a number"),
        ("g 1\ng 2", "'g' twice"),
        ('{"g": 1, "g": 2}', "'g' twice"),
        ("3\ng 2", "'3' has no name"),
        ('{"g": true}', "'True' is not a number"),
        ('{"g": 1', "begins as JSON"),
    ],
)
def test_what_is_not_certain_is_refused_with_its_cause(read, text, words):
    with pytest.raises(ResultsError, match=r"^out\.txt gives no value") as caught:
        read(text)
    assert words in str(caught.value)


@pytest.mark.parametrize("text", [DAKOTA, DAKOTA_JSON])
def test_a_limit_turns_an_output_and_its_gradient_into_those_of_a_margin(read, text):
    limits = {"upper_limits": {"stress": 2}, "lower_limits": {"sag": -1}}
    gradients = {"stress": [-1, -2], "sag": [-3, 4]}
    assert read(text, gradient=True, **limits) == ({"stress": 0.5, "sag": 1}, gradients)
    assert read(text, gradient=True, outputs=["sag"])[1] == {"sag": [-3, 4]}


def test_an_upper_limit_turns_a_bound_round(read):
    assert read(">3", upper_limits={"g": 2}) == AtMost(-1)
    assert read(">3", lower_limits={"g": 2}) == AtLeast(1)


def test_only_the_named_outputs_are_read_and_they_must_be_there(read):
    assert read('{"g": 1, "solver": "v2", "mass": null}', outputs=["g"]) == 1
    assert math.isnan(read('{"g": null}'))
    with pytest.raises(ResultsError, match="`upper_limits` names 'stres', but it has 'stress'"):
        read("stress 1", upper_limits={"stres": 2})
    with pytest.raises(ResultsError, match="cannot be paired"):
        read("1 a\n2 b\n[ 1 2 ]", gradient=True)


def test_an_old_results_file_in_a_copied_folder_is_never_read(tmp_path):
    (tmp_path / "case").mkdir()
    command, results = [sys.executable, "-S", "-c", "<<x>>"], ResultsFile("case/out.txt")
    solver = ExternalSolver(command, results, files=[tmp_path / "case"], directory=tmp_path / "to")
    (tmp_path / "case" / "out.txt").write_text("1.5")
    with pytest.raises(RuntimeError, match=r"ended, but it wrote no case/out\.txt"):
        solver(x=1.0)


def test_a_worker_can_load_a_solver_without_torch():
    code = "import sys, torchrel.evaluation.solver.external; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
