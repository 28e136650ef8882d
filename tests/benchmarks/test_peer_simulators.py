"""The peers on the real simulators: what they are given, and when they are compared."""

import math

import numpy as np
import pytest
import torch

import torchrel as tr
from benchmarks import simulators
from benchmarks.peers.simulators import OneMargin
from benchmarks.report import peers

FIRST, SECOND, *_ = simulators.names()


def test_a_peer_gets_the_least_margin_and_a_crash_as_a_failure_of_the_usual_size():
    def g(a):
        if a > 5:
            raise RuntimeError("No equilibrium")
        return np.array([3 - a, math.nan if a < -5 else 4 + a])

    about = dict.fromkeys(("name", "field", "solver", "behaviour"), "")
    inputs = tr.Inputs({"a": tr.Normal(mean=0, std=1)})
    model = OneMargin(simulators.Simulator(**about, g=g, inputs=inputs))
    assert model.problem.g(torch.tensor([[1.0], [-3], [6], [-6]])).tolist() == [2, 1, -3, -3]
    assert model.crashes == 2


def theirs(name, status, calls, *steps):
    """A peer's run with these steps of (calls, multiple of the reference)."""
    trace = [[made, factor * simulators.get(name).pf] for made, factor in steps]
    about = {"problem": name, "setting": "best", "seed": 0, "time_limit": 45}
    return about | {"status": status, "calls": calls, "trace": trace}


def ours(name, factor):
    pf = factor * simulators.get(name).pf
    return {"problem": name, "status": "converged", "calls": 20, "pf": pf, "interval": [0, 1]}


@pytest.mark.parametrize(
    ("run", "errors"),
    [
        (theirs(FIRST, "timed_out", 100, (30, 4), (60, 0.5), (100, 1)), [4, 2, None, None]),
        (theirs(FIRST, "timed_out", 60, (30, 4), (59, 1)), [4, None, None, None]),
        (theirs(FIRST, "error", 61, (30, 4), (60, 0)), [4, math.inf, None, None]),
        (theirs(FIRST, "converged", 70, (65, 4), (70, 3)), [None, None, 3, 3]),
        (theirs(FIRST, "max_calls", 250, (30, math.nan), (50, 4), (250, 3)), [None, 4, 4, 3]),
    ],
    ids=["cut", "cut before its estimate", "failed", "stopped", "spent its budget"],
)
def test_a_peer_is_read_only_at_the_budgets_that_it_reached_or_stopped_before(run, errors):
    found = (peers.simulator_errors([ours(FIRST, 1)], [run], it) for it in (30, 60, 120, 250))
    assert [it[FIRST][0] if it else None for it in found] == pytest.approx(errors)


def test_our_error_is_taken_on_the_same_models_as_the_peers():
    runs = [theirs(FIRST, "converged", 30, (30, 2)), theirs(SECOND, "timed_out", 40, (30, 4))]
    summary = peers.simulator_summary([ours(FIRST, 1.5), ours(SECOND, 10.5)], runs)
    assert "| Pystra best | 30 | 2 | 3 | 6 | 1 |" in summary
    assert "| Pystra best | 60 | 1 | 2 | 1.5 | 0 |" in summary
    assert "| Pystra best | its last (30 to 30) | 2 | 3 | 6 | 1 |" in summary
    assert "cut at 45 CPU seconds, or ended by an error: Pystra best 1/2." in summary


def test_at_a_peers_last_estimate_we_are_read_at_the_same_calls():
    pf = simulators.get(FIRST).pf
    trace = [[calls, factor * pf, 0, 1] for calls, factor in ((70, 5), (80, 3), (81, 1))]
    longer = ours(FIRST, 1) | {"calls": 81, "trace": trace}
    cut = theirs(FIRST, "timed_out", 81, (30, 4), (80, 2))
    assert peers.simulator_errors([longer], [cut], None) == {FIRST: pytest.approx((2, 3))}
