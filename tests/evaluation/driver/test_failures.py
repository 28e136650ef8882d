"""Outages, and trying failed runs again."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import torchrel as tr
from tests.bookkeeping import (
    PLANE_INPUTS,
    ROD_INPUTS,
    ROD_PF,
    Counted,
    plane,
    records,
    rod,
    small_budgets,
    wait_until,
)

pytestmark = small_budgets


def run(g, **options):
    """A g that counts its calls changes itself, so a resume would spend runs on checking it."""
    defaults = {"seed": 0, "max_calls": 7, "assume_unchanged": True}
    return tr.analyze(g, PLANE_INPUTS, **defaults | options)


def down_from(first):
    return Counted(plane, {k: ConnectionError("no licence") for k in range(first, 99)})


@pytest.mark.parametrize("options", [{}, {"on_error": "failure", "batch_size": 4}])
def test_an_outage_halts_the_analysis_and_leaves_no_mark(options, tmp_path, monkeypatch):
    calls = []

    def g(fy, d, P):
        calls.append(P)
        if len(calls) >= 13 and "SERVER_IS_BACK" not in os.environ:
            raise ConnectionError("no licence")
        return rod(fy, d, P)

    with pytest.raises(ConnectionError, match="had succeeded before") as caught:
        tr.analyze(g, ROD_INPUTS, directory=tmp_path, seed=0, **options)
    assert len(calls) == 12 + 3 + 2
    assert caught.value.study.data[1].isfinite().tolist() == [True] * 12
    monkeypatch.setenv("SERVER_IS_BACK", "1")
    result = tr.analyze(g, ROD_INPUTS, directory=tmp_path, assume_unchanged=True, **options)
    assert calls[17:20] == calls[12:15]
    assert (result.converged, result.n_failed) == (True, 0)
    assert result.pf == pytest.approx(ROD_PF, rel=0.05)


def test_an_outage_in_the_last_runs_is_found_too():
    with pytest.raises(ConnectionError) as caught:
        run(down_from(6))
    assert (len(caught.value.study.data[0]), len(caught.value.study.pending)) == (5, 2)


def test_a_streak_of_a_working_solver_stays_in_the_data(tmp_path):
    g = Counted(plane, dict.fromkeys([2, 3, 4]))
    result = run(g, directory=tmp_path)
    assert g.calls[4] == g.calls[0] and (len(g.calls), result.n_calls, result.n_failed) == (8, 7, 3)
    assert run(g, directory=tmp_path).n_failed == 3 and len(g.calls) == 8


def test_one_unlucky_control_is_no_outage():
    assert run(Counted(plane, dict.fromkeys([3, 4, 5, 6]))).n_failed == 3


def test_a_streak_whose_control_was_interrupted_is_tried_again(tmp_path):
    g = Counted(plane, {2: OSError(), 3: OSError(), 4: OSError(), 5: KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        run(g, directory=tmp_path)
    assert run(g, directory=tmp_path).n_failed == 0


def test_runs_in_flight_during_an_outage_are_kept_only_if_they_succeed(tmp_path):
    others, slow = down_from(2), [threading.Lock(), threading.Lock()]

    def g(x1, x2):
        for lock, output in zip(slow, (1.0, None), strict=True):
            if lock.acquire(blocking=False):
                wait_until(lambda: records(tmp_path, "retry"))
                return output
        return others(x1, x2)

    with ThreadPoolExecutor(3) as threads, pytest.raises(ConnectionError) as caught:
        run(g, executor=threads, directory=tmp_path)
    assert caught.value.study.data[1].isfinite().tolist() == [True, True]


def test_retry_failed_runs_them_again_though_g_looks_the_same(tmp_path):
    g = Counted(plane, {2: TimeoutError(), 5: TimeoutError()})
    assert run(g, directory=tmp_path).n_failed == run(g, directory=tmp_path).n_failed == 2
    result = run(g, directory=tmp_path, retry_failed=True)
    assert (result.n_calls, result.n_failed) == (7, 0)
    assert g.calls[7:] == [g.calls[1], g.calls[4]]


def test_failed_rows_of_earlier_data_are_retried_once(tmp_path):
    g, data = Counted(plane), ([[0, 0], [1, 2]], [2.0, math.nan])
    for retry in (True, True, False):
        result = run(g, data=data, directory=tmp_path, max_calls=2, retry_failed=retry)
        assert (result.y.tolist(), g.calls) == ([2.0, plane(1, 2)], [[1, 2]])


def test_by_hand_the_failed_runs_become_pending(tmp_path):
    study = tr.Study(PLANE_INPUTS, directory=tmp_path, seed=0)
    X = study.ask(2).tolist()
    study.tell([*X, [1, 2]], [1.0, None, None])
    study.retry_failed()
    loaded = tr.Study.load(tmp_path)
    assert sorted(loaded.pending.tolist()) == sorted([X[1], [1, 2]])
    assert loaded.data[1].tolist() == [1.0]
