import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchrel as tr
from torchrel.cli import status


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("--version", 0, f"torchrel {tr.__version__}"),
        ("--help", 0, "Exit codes"),
        ("new --help", 0, "--max-calls"),
        ("", 2, "required: COMMAND"),
        ("ask beam -n 0", 2, "whole number from 1 on"),
        ("status beam", 1, "There is no study in beam"),
        ("status inputs.csv", 1, "is a file"),
        ("new beam other.csv", 1, "other.csv: No such file"),
        ("new beam inputs.csv --rtol 5", 1, "rtol must lie between 0 and 1"),
        ("new beam inputs.csv --correlation R S high", 1, "needs a number"),
    ],
)
def test_a_call_ends_with_its_code_and_a_message_and_leaves_no_folder(cli, line, code, words):
    ended = cli(line, expect=code)
    assert words in ended.said and not (ended.out if code else ended.err)
    assert not Path("beam").exists()


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (KeyError("\x1b[2J"), 1)])
def test_there_is_a_traceback_only_on_request(cli, monkeypatch, error, code):
    def fail(_):
        raise error

    monkeypatch.setattr(status, "status", fail)
    assert cli("status beam", expect=code).said.startswith("torchrel: ")
    with pytest.raises(type(error)):
        cli("status beam --traceback")


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_the_module_survives_a_closed_pipe_and_says_where_the_points_are(cli):
    cli("new beam inputs.csv")
    reader, writer = os.pipe()
    os.close(reader)
    env = os.environ | {"PYTHONPATH": str(Path(tr.__file__).parents[1])}
    call = [sys.executable, "-m", "torchrel", "ask", "beam", "-n", "2"]
    ended = subprocess.run(call, stdout=writer, stderr=subprocess.PIPE, text=True, env=env)
    os.close(writer)
    assert ended.returncode == 141
    assert ended.stderr.startswith("The points are pending") and ended.stderr.count("\n") == 1
    assert cli("ask beam --pending").out.count("\n") == 3


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("--help", 0),
        ("--version", 0),
        ("tell --help", 0),
        ("", 2),
        ("ask beam -n 0", 2),
        ("run bad.toml", 1),
    ],
)
def test_help_and_errors_of_usage_come_without_torch(line, code, tmp_path):
    (tmp_path / "bad.toml").write_text("directory = beam")
    env = os.environ | {"PYTHONPATH": str(Path(tr.__file__).parents[1])}
    script = (
        "import runpy, sys\n"
        "try: runpy.run_module('torchrel', run_name='__main__')\n"
        "finally: print('loaded:', {'torch', 'numpy'} & set(sys.modules))"
    )
    call = [sys.executable, "-c", script, *line.split()]
    ended = subprocess.run(call, capture_output=True, text=True, env=env, cwd=tmp_path)
    assert ended.returncode == code and ended.stdout.endswith("loaded: set()\n")
