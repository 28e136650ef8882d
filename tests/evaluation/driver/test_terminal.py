import contextlib
import os
import sys

import pytest

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, Counted, plane
from torchrel.evaluation.driver.progress import Progress
from torchrel.explain.tables import TextTable, as_text

termios = pytest.importorskip("termios")
SENTENCE = "The stopping rule was met, 破壊確率 is known well, and nothing is left to do about it."


@contextlib.contextmanager
def terminal(columns):
    """Standard output and error on a pseudo-terminal. Gives its screen, to be read."""
    screen, device = os.openpty()
    termios.tcsetwinsize(device, (24, columns))
    with (
        open(screen, "rb", buffering=0) as reader,
        open(device, "w", encoding="utf-8") as writer,
        contextlib.redirect_stdout(writer),
        contextlib.redirect_stderr(writer),
    ):
        yield reader


@pytest.mark.parametrize("columns", [30, 50])
def test_tables_fit_the_terminal_and_lose_no_word(columns):
    numbers = TextTable([("weld", *["1.000e-05"] * 6)], ("Component", *"abcdef"))
    with terminal(columns):
        labelled, in_columns = as_text([TextTable([("Remarkable", SENTENCE)])]), as_text([numbers])
    assert labelled.split() == ["Remarkable", *SENTENCE.split()]
    assert in_columns.count("1.000e-05") == 6
    lines = f"{labelled}\n{in_columns}".splitlines()
    assert max(len(line.encode("shift_jis")) for line in lines) <= columns


@pytest.mark.parametrize(("columns", "counts"), [(90, "1 without value, 4 running, "), (60, "")])
def test_progress_keeps_the_budget_and_the_goal_in_a_narrow_terminal(columns, counts):
    with terminal(columns) as screen, contextlib.closing(Progress(True, 200)) as bar:
        bar.show(23, 1, 4, "Pf 1.00e-05 ± 12 % (goal ± 5 %)")
        bar.close()
        sys.stderr.flush()
        shown = b""
        while b"\n" not in shown:
            shown += screen.read(4096)
    assert f"23/200 calls, {counts}Pf 1.00e-05 ± 12 % (goal ± 5 %)" in shown.decode()


def test_ctrl_c_ends_with_the_way_to_resume_even_before_the_first_run(tmp_path):
    g = Counted(plane, {1: KeyboardInterrupt()})
    with terminal(25), pytest.raises(KeyboardInterrupt) as caught:
        tr.analyze(g, PLANE_INPUTS, directory=tmp_path, progress=False)
    lines = caught.value.__notes__[-1].splitlines()
    assert lines[-3:] == [str(tmp_path), "To resume, make the same", "call again."]
