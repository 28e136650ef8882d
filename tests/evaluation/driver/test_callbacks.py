"""`callback=`: watching a study round by round, and stopping it."""

import html
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, Counted, plane, records, small_budgets, wavy


def run(g=wavy, **options):
    return tr.analyze(g, PLANE_INPUTS, **{"seed": 0, "max_calls": 14} | options)


@small_budgets
def test_each_round_is_shown_and_a_stopped_study_resumes_on_the_same_path(tmp_path):
    seen = []
    whole = run(batch_size=2, callback=lambda result: seen.append(result) or len(seen))
    counts = [result.n_calls for result in seen]
    assert counts == [*range(counts[0], 14, 2), 14] and len(counts) > 1
    assert all(result.status == "running" and result.pf > 0 for result in seen[:-1])
    assert (seen[-1].status, seen[-1].pf) == ("max_calls", whole.pf)

    stopped = run(batch_size=2, directory=tmp_path, callback=lambda result: np.True_)
    assert (stopped.status, stopped.converged) == ("stopped", False)
    assert (stopped.n_calls, stopped.interval) == (counts[0], seen[0].interval)
    resumed = run(batch_size=2, directory=tmp_path)
    assert torch.equal(resumed.X, whole.X) and resumed.pf == whole.pf


def test_a_stopped_result_and_its_report_say_that_it_is_provisional(tmp_path):
    result = run(callback=lambda result: True, target_beta=6.0)
    assert "stopped (not converged, the callback stopped" in " ".join(str(result).split())
    assert result.meets_target is None and "callback" in result.notes[0]
    page = html.unescape(result.report(tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "the status is stopped, and the answer is provisional" in page


def test_a_study_that_ends_by_itself_keeps_its_status_and_warns_once():
    with pytest.warns(tr.ReliabilityWarning) as caught:
        result = run(max_calls=11, callback=lambda result: result.n_calls == 11)
    assert result.status == "max_calls"
    assert sum("budget ended" in str(each.message) for each in caught) == 1


def test_stopping_waits_for_the_runs_in_flight_and_keeps_them(tmp_path):
    g, seen = Counted(lambda x1, x2: time.sleep(0.02 + 0.02 * abs(x1)) or wavy(x1, x2)), []
    with ThreadPoolExecutor(3) as pool:
        options = {"executor": pool, "max_calls": 100, "directory": tmp_path}
        result = run(g, callback=lambda result: seen.append(result) or len(seen) == 2, **options)
    assert result.status == "stopped" and len(seen) == 2
    assert result.n_calls == len(g.calls) == len(records(tmp_path, "tell")) < 30


@pytest.mark.parametrize("error", [KeyError("pf"), KeyboardInterrupt()], ids=repr)
def test_an_exception_in_the_callback_loses_no_run(error, tmp_path):
    def faulty(result):
        raise error

    g = Counted(wavy)
    with pytest.raises(type(error)) as caught:
        run(g, callback=faulty, directory=tmp_path)
    assert len(caught.value.study.data[1]) == len(records(tmp_path, "tell")) == len(g.calls) > 0


async def later(result):
    pass


@pytest.mark.parametrize("callback", [True, "print", [print], lambda: 0, lambda a, b: 0, later])
def test_a_bad_callback_is_refused_before_any_run(callback, tmp_path):
    g = Counted(plane)
    with pytest.raises(TypeError, match="callback must"):
        run(g, callback=callback, directory=tmp_path / "study")
    assert not g.calls and not (tmp_path / "study").exists()


def shifted(x1, x2, t):
    return wavy(x1, x2) + t


QUESTIONS = {
    tr.Tail: lambda **options: tr.exceedance(wavy, PLANE_INPUTS, 1e-2, **options),
    tr.Curve: lambda **options: tr.sweep(shifted, PLANE_INPUTS, {"t": (0, 1)}, **options),
    tr.Design: lambda **options: tr.design(
        shifted, PLANE_INPUTS, {"t": (0, 3)}, cost=lambda t: t, target_beta=2, **options
    ),
}


@pytest.mark.parametrize("kind", QUESTIONS)
def test_the_other_questions_show_their_own_answers_and_stop(kind, tmp_path):
    seen = []
    answer = QUESTIONS[kind](seed=0, callback=lambda answer: seen.append(answer) or True)
    assert [type(each) for each in (*seen, answer)] == [kind, kind]
    assert answer.status == answer.to_dict()["status"] == "stopped" and "stopped" in str(answer)
    assert getattr(answer, "meets_target", None) is None
    assert "provisional" in answer.report(tmp_path / "page.html").read_text(encoding="utf-8")
