import math

import pytest

from benchmarks import simulators
from benchmarks.report import budgets
from benchmarks.report import simulators as report
from benchmarks.report.contents import load, sections


def run(*steps, status="converged", problem="a", seed=0, error=0.0):
    """A run with these steps of (calls, pf, low, high), in multiples of a reference of 0.001."""
    trace = [[calls, *(1e-3 * it for it in rest)] for calls, *rest in steps]
    calls, pf, *interval = trace[-1]
    record = {"problem": problem, "seed": seed, "status": status, "calls": calls, "trace": trace}
    record |= {"pf": pf, "interval": interval}
    return budgets.with_references([record], lambda _: (1e-3, 1e-3 * error))[0]


def values(runs):
    return {it.name: it.value for it in budgets.measures(runs)}


def test_a_budget_reads_the_last_step_within_it_and_a_stopped_study_keeps_its_answer():
    stopped = run((32, 9, 5, 20), (60, 2, 1, 4), (61, 3, 1, 4), (80, 1, 0.9, 1.1))
    found = [budgets.reading(stopped, budget) for budget in budgets.BUDGETS]
    assert [it and it.pf for it in found] == [None, 2e-3, 1e-3, 1e-3]


def test_a_run_that_was_cut_has_no_estimate_at_budgets_that_it_never_reached():
    cut = run((20, 2, 1, 4), (60, 1, 0.9, 1.1), status="timed_out")
    found = [budgets.reading(cut, budget) for budget in budgets.BUDGETS]
    assert [it and it.pf for it in found] == [2e-3, 1e-3, None, 1e-3]
    assert not budgets.right(cut)
    lost = cut | {"pf": None, "trace": []}
    assert budgets.readings([lost, run((20, math.nan, 0, 1), status="max_calls")], None) == []


def test_each_kind_of_run_counts_where_it_belongs():
    runs = [
        run((30, 1.2, 0.5, 2), (50, 1.04, 0.99, 1.09)),
        run((30, 8, 2.5, 25), (200, 0.8, 0.76, 0.84)),
        run((30, 0.5, 0.3, 0.6), (250, 1, 0.8, 1.2), status="max_calls"),
        run((50, 0, 0, 0.1), (100, 1.1, 0.9, 1.2)),
    ]
    expected = {
        "At 30 calls: covers": 1 / 3,
        "At 30 calls: over a factor of 2 away": 1 / 3,
        "At 30 calls: median width, high / low": 4,
        "At 30 calls: median error, as a factor": 2,
        "At 60 calls: over a factor of 2 away": 2 / 4,
        "At the stop: covers": 3 / 4,
        "Converged and over 15 % off": 1 / 4,
        "Converged and within 5 %": 1 / 4,
        "β within 0.1 at 40 calls": 1 / 4,
        "Calls, geometric mean": (50 * 200 * 250 * 100) ** 0.25,
    }
    found = values(runs)
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("error", "covers", "right"), [(0, False, False), (0.015, False, True), (0.03, True, True)]
)
def test_the_error_of_the_reference_is_allowed_for(error, covers, right):
    near = run((50, 1.07, 1.02, 1.12), error=error)
    assert (budgets.reading(near).covers, budgets.right(near)) == (covers, right)


def test_calls_are_compared_on_the_seeds_that_both_releases_have():
    def taking(calls, **key):
        return run((calls, 1, 0.9, 1.1), **key)

    ours = [taking(50), taking(250, seed=1), taking(20, problem="b"), taking(9, problem="c")]
    baseline = [taking(100), taking(160, problem="b")]
    assert budgets.calls_ratios(ours, baseline) == [
        pytest.approx(1 / 2),
        pytest.approx(1 / 8),
        None,
    ]


def test_the_baseline_release_is_a_target_of_the_check_and_is_on_neither_page(tmp_path):
    name = simulators.names("tuned")[0]
    pf = simulators.get(name).pf
    shared = {"problem": name, "seed": 0, "status": "converged", "hardware": "", "commit": "abc"}
    shared |= {"pf": pf, "interval": [pf / 2, 2 * pf], "trace": []}
    runs = [{"release": "current", "calls": 25}, {"release": report.BASELINE, "calls": 100}]
    results = load(tmp_path, "cpu") | {"simulators": [shared | it for it in runs]}
    tuned, unseen, _ = report.against_baseline(results["simulators"])["Calls"]
    assert (tuned.value, tuned.verdict, unseen.verdict) == (pytest.approx(0.25), "met", "no data")
    section = sections(results)["Real simulators"]
    assert "- Calls, geometric mean: 25 tuned on" in section.summary("")
    assert f"| `{name}` | 1 | 25 | 1 | 1 | 0 | 1 | 1/1, 4, 1 |" in section.in_full()
    assert "baseline" not in section.summary("") + section.in_full()
