import errno
import io
import math
import os
import signal
import sys

import pandas as pd
import pytest
import torch

from tests.bookkeeping import (
    PLANE_INPUTS,
    PLANE_PF,
    Counted,
    plane,
    records,
    small_budgets,
    values,
    wavy,
)
from tests.truth import assert_right, roughly
from torchrel.analysis import analyze
from torchrel.inputs import Inputs, Normal
from torchrel.learning.learner import Learner
from torchrel.study.study import Study

pytestmark = small_budgets


def run(g, **options):
    """A g that counts its calls changes itself, so a resume would spend runs on checking it."""
    return analyze(g, PLANE_INPUTS, **{"seed": 0, "assume_unchanged": True} | options)


def notes(caught):
    return "\n".join(caught.value.__notes__)


def test_g_gets_plain_floats_by_name_constants_included():
    kinds = set()

    def g(S, factor, R):
        kinds.update(map(type, (S, factor, R)))
        return R - factor * S

    inputs = Inputs({"R": Normal(mean=20, std=3), "factor": 2, "S": Normal(mean=5, std=2)})
    assert_right(analyze(g, inputs, seed=0), PLANE_PF)
    assert kinds == {float}


def test_a_vectorized_g_gets_whole_rounds_and_may_overwrite_them():
    sizes = []

    def g(X):
        sizes.append(len(X))
        y = values(wavy, X)
        X.zero_()
        return y

    result = run(g, vectorized=True, batch_size=3, max_calls=19)
    assert sum(sizes) == result.n_calls == 19 and result.status == "max_calls"
    assert sizes[0] > 3 and set(sizes[1:-1]) == {3}
    assert torch.equal(result.X, run(wavy, batch_size=3, max_calls=19).X)


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        (lambda a, b: 0, {}, r"keywords x1, x2, but g\(a, b\)"),
        (lambda x: 0, {}, "pass vectorized=True"),
        (plane, {"vectorized": True}, "one n × 2 tensor"),
        (3.0, {}, "g must be a function"),
        (plane, {"workers": 0}, "workers must be at least 1"),
        (plane, {"executor": "slurm"}, "executor must be"),
        (plane, {"data": torch.zeros(2, 3)}, r"pair \(X, y\)"),
    ],
)
def test_a_call_that_cannot_work_is_refused_at_once(g, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        run(g, directory=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_skipped_runs_are_recorded_with_their_reasons(tmp_path):
    g = Counted(plane, {1: ArithmeticError("diverged"), 3: math.nan, 4: math.inf})
    result = run(g, directory=tmp_path)
    assert (result.n_failed, result.n_calls) == (3, len(g.calls))
    assert result.pf == roughly(PLANE_PF)
    reasons = [record["error"] for record in records(tmp_path, "tell") if record["error"]]
    assert reasons == ["ArithmeticError: diverged", "g is nan", "g is inf"]


def test_raise_gives_the_users_exception_and_a_mended_g_goes_on_exactly(tmp_path):
    options = {"on_error": "raise", "max_calls": 15}
    with pytest.raises(KeyError, match="mesh") as caught:
        run(Counted(wavy, {14: KeyError("mesh")}), directory=tmp_path, **options)
    assert caught.value.study.data[1].isfinite().sum() == 13
    assert "g failed at {'x1':" in notes(caught) and str(tmp_path) in notes(caught)
    mended = Counted(wavy)
    result = run(mended, directory=tmp_path, **options)
    assert (len(mended.calls), result.n_failed) == (2, 0)
    assert torch.equal(result.X, run(wavy, **options).X)


@pytest.mark.parametrize("on_error", ["skip", "failure"])
def test_a_broken_g_stops_early_and_leaves_no_mark_on_the_study(on_error, tmp_path):
    def broken(x1, x2):
        return x1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        run(broken, directory=tmp_path, on_error=on_error)
    assert caught.traceback[-1].name == "broken"
    assert "first 5 runs all failed" in notes(caught)
    result = run(plane, directory=tmp_path, on_error=on_error)
    assert result.n_failed == 0
    assert_right(result, PLANE_PF)


def test_a_g_that_returns_nothing_is_an_error_even_on_a_tiny_budget():
    with pytest.raises(RuntimeError, match=r"no value \(None\)"):
        run(lambda x1, x2: None, max_calls=2)


def test_a_g_that_broke_since_the_last_call_does_not_burn_the_budget(tmp_path):
    run(wavy, directory=tmp_path, max_calls=1)
    g = Counted(lambda x1, x2: OSError("no licence"))
    with pytest.raises(OSError, match="no licence"):
        run(g, assume_unchanged=False, directory=tmp_path)
    assert len(g.calls) == 1
    assert run(wavy, directory=tmp_path, max_calls=11).n_failed == 0


@pytest.mark.parametrize("g", [lambda µ: µ, lambda **x: x["\u00b5"]])
def test_an_input_named_with_the_micro_sign_reaches_g(g):
    result = analyze(g, Inputs({"\u00b5": Normal(mean=2, std=1)}), max_calls=2)
    assert result.y.tolist() == result.X[:, 0].tolist()


def test_a_batch_that_raises_is_not_counted_as_a_failed_region():
    with pytest.raises(ZeroDivisionError) as caught:
        run(lambda X: 1 / 0, vectorized=True, on_error="failure")
    assert "Return NaN for the rows" in notes(caught)
    assert len(caught.value.study.data[0]) == 0


@pytest.mark.parametrize("output", [True, "1.5", [1.0, 2.0]])
def test_a_wrong_output_stops_at_once_and_is_handed_back(output):
    g = Counted(plane, {3: output})
    with pytest.raises((TypeError, ValueError)) as caught:
        run(g)
    assert caught.value.study.data[0].tolist() == g.calls[:2]
    [(X, y)] = caught.value.unrecorded
    assert (X.tolist(), y) == (g.calls[2:], output)


def test_a_tuple_of_columns_is_not_taken_for_rows():
    with pytest.raises(TypeError, match="dict of columns"):
        run(lambda X: (X[:, 0], X[:, 1]), vectorized=True, max_calls=2, system="series")


def test_several_margins_without_a_system_cost_one_call_which_is_kept(tmp_path):
    g = Counted(lambda x1, x2: {"a": 2 - x1, "b": 2 - x2})
    for _ in range(2):
        with pytest.raises(ValueError, match="system='series'"):
            run(g, directory=tmp_path)
    assert len(g.calls) == 1
    result = run(g, directory=tmp_path, system="series", max_calls=3)
    assert result.X.tolist() == g.calls


def test_an_error_in_the_numerics_loses_nothing_without_a_directory(monkeypatch):
    g, assess = Counted(plane), Learner.assess

    def fragile(self, data, *others):
        return 1 / 0 if len(data.x) else assess(self, data, *others)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError) as caught:
        patch.setattr(Learner, "assess", fragile)
        run(g)
    assert "data=error.study.data" in notes(caught)
    assert run(g, data=caught.value.study.data).X.tolist() == g.calls


def test_after_ctrl_c_only_the_interrupted_run_is_repeated(tmp_path):
    g = Counted(wavy, {4: KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt) as caught:
        run(g, directory=tmp_path, max_calls=6)
    assert len(caught.value.study.data[0]) == 3
    result = run(g, directory=tmp_path, max_calls=6)
    assert g.calls[3] == g.calls[4]
    assert result.X.tolist() == g.calls[:3] + g.calls[4:]


def test_ctrl_c_during_a_write_waits_for_the_record(tmp_path, monkeypatch):
    def g(x1, x2):
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
        return 7.0

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(g, directory=tmp_path)
    finally:
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert caught.value.study.data[1].tolist() == [7.0]
    assert [record["y"] for record in records(tmp_path, "tell")] == [{"g": 7.0}]


def test_a_full_disk_gives_a_clear_error_an_intact_journal_and_the_unwritten_value(
    tmp_path, monkeypatch
):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def g(x1, x2):
        if len(records(tmp_path, "tell")) == 2:
            monkeypatch.setattr(os, "fsync", full)
        return plane(x1, x2)

    with pytest.raises(OSError, match=r"journal\.jsonl: No space left") as caught:
        run(g, directory=tmp_path)
    monkeypatch.undo()
    assert len(records(tmp_path, "tell")) == 2
    with Study.load(tmp_path) as study:
        study.tell(*caught.value.unrecorded[0])
        assert study.data[1].tolist() == values(plane, study.data[0])
        assert len(study.data[0]) == 3


def test_the_same_call_resumes_with_a_larger_budget_and_a_finished_one_costs_nothing(tmp_path):
    g = Counted(wavy)
    run(g, directory=tmp_path, max_calls=13)
    resumed = run(g, directory=tmp_path, max_calls=15)
    again = run(g, directory=tmp_path, max_calls=15)
    whole = run(wavy, max_calls=15)
    assert whole.X.tolist() == g.calls
    assert whole.interval == resumed.interval == again.interval
    tighter = run(g, directory=tmp_path, max_calls=16, rtol=0.02, device="cpu")
    assert tighter.n_calls == len(g.calls) == 16


def test_points_left_pending_do_not_overrun_a_smaller_budget(tmp_path):
    X = Study(PLANE_INPUTS, directory=tmp_path, seed=0).ask(5)
    assert torch.equal(run(plane, directory=tmp_path, max_calls=3).X, X[:3])


def test_earlier_data_are_told_once_however_often_the_call_is_repeated(tmp_path):
    table = pd.DataFrame({"x2": [0.0, 0.0, 1.0, 2.0], "x1": [1.0, 1.0, 0.0, 0.0]})
    table["g"] = plane(table.x1, table.x2).mask(table.x2 == 1)
    g = Counted(plane)
    for rows in (3, 3, 4):
        data = table[:rows], table.g[:rows]
        result = run(g, data=data, directory=tmp_path, max_calls=5, on_error="raise")
    assert (result.n_calls, result.n_failed, len(g.calls)) == (6, 1, 2)


def test_a_running_analysis_is_not_taken_over(tmp_path):
    with pytest.raises(RuntimeError, match="Another study is running"):
        run(lambda x1, x2: Study.load(tmp_path), directory=tmp_path, on_error="raise")


def test_g_may_change_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    run(lambda x1, x2: os.chdir(tmp_path / "scratch") or x1, directory="study", max_calls=3)
    assert len(records(tmp_path / "study", "tell")) == 3


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (True, False, False), (False, True, True)],
)
def test_progress_shows_only_where_someone_watches(terminal, progress, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    result = run(plane, progress=progress)
    last = ["", *screen.getvalue().splitlines()][-1]
    assert last.startswith(f"{result.n_calls}/1000 calls, Pf ") if shown else not last
    assert ("% (goal ± 5 %)" in last) == shown


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "w") as writer:
        monkeypatch.setattr(sys, "stderr", writer)
        run(plane, max_calls=2)
        writer.flush()
        assert b"starting" in reader.read(4096)


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    options = {"vectorized": True, "directory": tmp_path, "device": "cpu"}
    with torch.device("meta"):
        run(lambda X: 2 - X[:, 0], data=({"x1": 0.5, "x2": 1}, 1.5), max_calls=3, **options)
        with Study.load(tmp_path, max_calls=4) as study:
            tensors = [study.ask(), study.pending, *study.data]
    assert {tensor.device.type for tensor in tensors} == {"cpu"}
