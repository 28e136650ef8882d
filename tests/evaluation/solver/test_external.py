import json
import os
import pickle
import shutil
import sys
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import loky
import numpy as np
import pytest

from torchrel.evaluation.solver.external import ExternalSolver, setup_of

posix = pytest.mark.skipif(os.name != "posix", reason="needs a shell script")
DOUBLE = "print(2 * float(open('deck.txt').read()))"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    folder = tmp_path / "étude de cas; $HOME"
    folder.mkdir()
    monkeypatch.chdir(folder)
    Path("deck.txt").write_text("<<x>>")


def printed(folder):
    return float((folder / "stdout.log").read_text())


def python(code, *arguments, read=printed, templates=("deck.txt",), **options):
    command = [sys.executable, "-S", "-c", code, *arguments]
    return ExternalSolver(command, read, templates=templates, **options)


def kept():
    return list(Path("solver-runs").absolute().glob("*"))


def test_a_good_run_is_exact_and_leaves_no_folder():
    assert python(DOUBLE)(x=1 / 3) == 2 / 3
    assert kept() == []


def test_keep_leaves_a_record_of_each_run():
    python(DOUBLE, keep=True)(x=0.5)
    (folder,) = kept()
    assert json.loads((folder / "solver-run.json").read_text())["inputs"] == {"x": 0.5}


def test_a_pickled_solver_depends_on_neither_directory_nor_template(monkeypatch, tmp_path):
    data = pickle.dumps(python(DOUBLE))
    Path("deck.txt").unlink()
    monkeypatch.chdir(tmp_path)
    assert pickle.loads(data)(x=2.0) == 4.0


def test_runs_in_threads_do_not_mix():
    solver = python(DOUBLE)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda x: solver(x=x), range(6))) == [0, 2, 4, 6, 8, 10]


def test_runs_in_processes_do_not_mix():
    solver = python(DOUBLE, read=lambda folder: float((folder / "stdout.log").read_text()))
    with loky.ProcessPoolExecutor(2) as pool:
        futures = [pool.submit(solver, x=x) for x in range(4)]
        assert [future.result() for future in futures] == [0, 2, 4, 6]


def test_arguments_take_placeholders_and_meet_no_shell():
    code = "import sys; print(sys.argv[1:], file=sys.stderr); print(0)"
    solver = python(code, "--t=<<épaisseur:.2f>>", "a b; $HOME *", Path("deck.txt"), keep=True)
    solver(x=0.0, épaisseur=0.5)
    assert (kept()[0] / "stderr.log").read_text() == "['--t=0.50', 'a b; $HOME *', 'deck.txt']\n"


def test_a_path_argument_is_found_from_the_current_directory():
    Path("model.py").write_text(DOUBLE)
    solver = ExternalSolver([sys.executable, Path("model.py")], printed, templates="deck.txt")
    assert solver(x=4.0) == 8.0


def test_a_file_left_behind_gets_a_hint():
    Path("model.py").write_text(DOUBLE)
    solver = ExternalSolver([sys.executable, "model.py"], printed, templates="deck.txt")
    with pytest.raises(RuntimeError, match=r"needs 'model\.py' .* list it under `files`"):
        solver(x=4.0)


@posix
@pytest.mark.parametrize("option", ["files", "templates", None])
def test_a_program_may_be_relative_copied_or_a_template(option):
    Path("run it.sh").write_text("#!/bin/sh\necho " + ("<<x>>" if option == "templates" else "$1"))
    Path("run it.sh").chmod(0o755)
    options = {option: ["run it.sh"]} if option else {}
    assert ExternalSolver(["./run it.sh", "<<x>>"], printed, **options)(x=3.0) == 3.0


def test_files_are_copied_as_they_are_and_templates_go_over_them():
    Path("case/0").mkdir(parents=True)
    Path("case/mesh").write_bytes(b"<<x>>\xff\r\n")
    Path("case/0/U").write_text("<<x>>")
    code = "open('case/mesh', 'ab').write(b'!'); print(open('case/0/U').read())"
    solver = python(code, files=["case"], templates={"case/0/U": "case/0/U"}, keep=True)
    assert solver(x=1.5) == 1.5
    assert (kept()[0] / "case/mesh").read_bytes() == b"<<x>>\xff\r\n!"
    assert Path("case/mesh").read_bytes() == b"<<x>>\xff\r\n"


def test_the_program_gets_its_standard_input_and_environment(monkeypatch):
    monkeypatch.setenv("INHERITED", "10")
    code = "from os import environ as e; print(float(input()) + int(e['INHERITED']) + int(e['N']))"
    assert python(code, stdin="deck.txt", env={"N": 100})(x=1.0) == 111.0
    assert "N" not in os.environ


def test_read_gets_the_inputs_that_it_names_and_may_return_several_margins():
    solver = python(DOUBLE, read=lambda folder, µ: {"a": µ - printed(folder), "b": µ})
    point = {"x": 1.0, "\u00b5": 5.0}
    assert solver(**point) == {"a": 3.0, "b": 5.0}
    solver = python(DOUBLE, read=lambda folder, **inputs: np.array(list(inputs.values())))
    assert solver(x=1.0, self=2.0).tolist() == [1.0, 2.0]


def test_an_array_goes_into_the_deck_and_to_read_and_arrays_come_back():
    def read(folder, x):
        return {"stress": np.loadtxt(folder / "stdout.log") - x, "sag": 3.1}

    field = np.linspace(1, 2, 1000)
    solver = python("for v in open('deck.txt'): print(3 * float(v))", read=read, keep=True)
    assert solver(x=field)["stress"] == pytest.approx(2 * field, rel=1e-12)
    record = json.loads((kept()[0] / "solver-run.json").read_text())
    assert record["inputs"] == {"x": field.tolist()}


@pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")
def test_calculix_reads_small_numbers_and_a_field_as_they_are_meant():
    Path("bar.inp").write_text(
        "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 2, 0, 0\n*NSET, NSET=TIP\n3\n"
        "*ELEMENT, TYPE=T3D2, ELSET=E1\n1, 1, 2\n*ELEMENT, TYPE=T3D2, ELSET=E2\n2, 2, 3\n"
        "<<each E>>\n*MATERIAL, NAME=M<<E.number>>\n*ELASTIC\n<<E>>, 0\n"
        "*SOLID SECTION, ELSET=E<<E.number>>, MATERIAL=M<<E.number>>\n1.0\n<<end>>\n"
        "*BOUNDARY\n1, 1, 3\n2, 2, 3\n3, 2, 3\n*STEP\n*STATIC\n*CLOAD\n3, 1, <<P>>\n"
        "*NODE PRINT, NSET=TIP\nU\n*END STEP\n"
    )
    solver = ExternalSolver(
        ["ccx", "-i", "bar"],
        lambda folder: float((folder / "bar.dat").read_text().split()[-3]),
        templates=["bar.inp"],
    )
    P, E = 1.234567890123456e-09, np.array([2e-5 / 3, 1e-5 / 7])
    assert solver(P=P, E=E) == pytest.approx(P * (1 / E).sum(), rel=1e-4)


def test_a_failed_run_gives_its_code_its_folder_and_the_end_of_its_logs():
    code = "import os; print('step\\n' * 9999 + 'last'); os.write(2, b'diverged \\xff'); 1 / 0"
    with pytest.raises(RuntimeError, match=r"(?s)exited with code 1.*last.*diverged") as caught:
        python(code)(x=1.0)
    (folder,) = kept()
    assert str(folder) in str(caught.value)
    assert len(str(caught.value)) < 2000
    assert (folder / "deck.txt").read_text() == "1.0"


def test_other_exit_codes_can_count_as_success():
    assert python(DOUBLE + "; raise SystemExit(8)", success_codes=[0, 8])(x=1.0) == 2.0


def test_a_run_that_writes_nothing_cannot_return_the_previous_output():
    solver = python(
        "<<x>> > 0 and open('out', 'w').write('7')",
        read=lambda folder: float((folder / "out").read_text()),
        keep=True,
    )
    assert solver(x=1.0) == 7.0
    with pytest.raises(RuntimeError, match="`read` failed with FileNotFoundError") as caught:
        solver(x=-1.0)
    assert isinstance(caught.value.__cause__, FileNotFoundError)


@pytest.mark.parametrize("result", [None, "1.0", [], np.nan, {"a": np.inf}, np.array([1, np.nan])])
def test_a_result_that_is_no_finite_number_keeps_its_folder(result):
    with pytest.raises(RuntimeError, match="must be finite numbers"):
        python("", read=lambda folder: result)(x=1.0)
    assert len(kept()) == 1


def test_a_time_out_keeps_its_folder():
    with pytest.raises(TimeoutError, match=r"time-out of 0\.1 s\.\nIts folder is kept"):
        python("import time; time.sleep(600)", timeout=0.1)(x=1.0)
    assert len(kept()) == 1


@posix
def test_a_program_that_cannot_start_says_why():
    Path("run").write_text("#!/no/such/interpreter\n")
    Path("run").chmod(0o755)
    with pytest.raises(RuntimeError, match=r"run could not be started .*No such file"):
        ExternalSolver(["./run", "<<x>>"], printed)(x=1.0)


def test_cancel_ends_the_runs_of_this_solver_and_its_copies_only():
    code = "import os, time\nwhile not os.path.exists('../../go'): time.sleep(0.02)\n" + DOUBLE
    solver, other = python(code, timeout=120), python(code, timeout=120)
    with ThreadPoolExecutor(3) as pool:
        copy = pickle.loads(pickle.dumps(solver))
        futures = [pool.submit(each, x=1.0) for each in (solver, copy, other)]
        while len(kept()) < 3 and not any(future.done() for future in futures):
            time.sleep(0.01)
        solver.cancel()
        Path("go").touch()
        assert [type(future.exception()) for future in futures[:2]] == [CancelledError] * 2
        assert futures[2].result() == 2.0
    assert solver(x=2.0) == 4.0


@pytest.mark.parametrize(
    ("arguments", "read", "names", "message"),
    [
        ([], printed, ["X"], r"<<x>> in .*deck\.txt, line 1\. The inputs are \['X'\]"),
        (["<<y>>"], printed, ["x"], "<<y>> in the command"),
        ([], lambda folder, fy: 0.0, ["x"], r"`read` asks for \['fy'\]"),
        ([], printed, ["x", "y"], r"\['y'\] would have no effect"),
        ([], printed, ["x", "\u00b5", "\u03bc"], "spellings of one name"),
    ],
)
def test_names_that_do_not_match_are_refused_before_any_run(arguments, read, names, message):
    solver = python(DOUBLE, *arguments, read=read)
    with pytest.raises(ValueError, match=message):
        setup_of(solver).check(dict.fromkeys(names))
    with pytest.raises(ValueError, match=message):
        solver(**dict.fromkeys(names, 1.0))
    assert kept() == []


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"command": "ccx -i beam"}, TypeError, "must be a list"),
        ({"command": ["no-such-solver"]}, FileNotFoundError, "neither on PATH"),
        pytest.param({"command": ["./deck.txt"]}, PermissionError, "chmod", marks=posix),
        ({"command": [sys.executable, Path("gone")]}, FileNotFoundError, "does not exist"),
        ({"read": lambda: 0.0}, TypeError, "first parameter"),
        ({"templates": ["gone"]}, FileNotFoundError, "does not exist"),
        ({"templates": ["."]}, IsADirectoryError, "is a folder"),
        ({"templates": {"../deck.txt": "deck.txt"}}, ValueError, "outside that folder"),
        ({"templates": ["deck.txt"], "files": ["deck.txt"]}, ValueError, "Two files"),
        ({"files": {"stdout.log": "deck.txt"}}, ValueError, "Two files"),
        ({"files": ["."]}, ValueError, "holds the runs' own folders"),
        ({"stdin": "deck.txt"}, ValueError, "not the name of one"),
        ({"timeout": 0}, ValueError, "positive"),
        ({"delimiters": "@@"}, ValueError, "a pair"),
    ],
)
def test_a_bad_set_up_is_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        ExternalSolver(**{"command": [sys.executable], "read": printed, **options})
