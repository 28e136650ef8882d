import math

import pytest

from benchmarks.default_method import CALL_TARGETS, GROUPS, names_in
from benchmarks.report import paper, peers, reliability, sizes, solver
from benchmarks.report.text import rewrite
from torchrel import problems


def run(problem="truss", *, off=0.0, status="converged", calls=10, seed=0, **fields):
    pf = problems.get(problem).pf * (1 + off)
    record = {"problem": problem, "pf": pf, "interval": [0.95 * pf, 1.05 * pf], "status": status}
    return record | {"calls": calls, "seed": seed, "batch_size": 1} | fields


def test_accuracy_counts_each_kind_of_run_where_it_belongs():
    runs = [
        run(off=0.04),
        run(off=-0.1),
        run(off=0.2),
        run(off=0.5, status="max_calls"),
        run(off=math.nan, status="error"),
        run("jump", status="max_calls"),
    ]
    measures = reliability.accuracy(runs)
    assert [it.value for it in measures] == pytest.approx([1 / 3, 2 / 6, 1 / 5, 1 / 6, 3 / 5])
    assert {it.verdict for it in measures} == {"missed"}


def test_batches_are_compared_on_the_seeds_that_both_have():
    runs = [run(calls=10), run(calls=90, seed=1), run(calls=12, batch_size=4)]
    (case,) = reliability.cases_of(runs, [], names_in(*GROUPS))
    assert case.batch_ratio == pytest.approx(1.2)


def test_a_peer_run_that_timed_out_is_never_wrong_and_bounds_the_calls():
    cut = {"status": "timed_out", "off": 1.0, "setting": "best"}
    pystra = [run(calls=10, setting="best"), run(calls=30, **cut), run("jump", calls=80, **cut)]
    assert reliability.peer_cells(pystra[:2]) == ["1/1, 1 cut", "≥ 20"]
    cases = reliability.cases_of([run(), run("jump")], pystra, names_in(*GROUPS))
    lead, calls, calls_where_right = reliability.against_pystra(cases, "best")
    assert (lead.value, lead.verdict) == (0, "missed")
    assert calls.value == pytest.approx(math.sqrt(10 / 20 * 10 / 80))
    assert calls_where_right.value == pytest.approx(1)


def test_wrong_runs_count_apart_for_the_band_the_hidden_modes_and_the_rest():
    runs = [run("band", off=-0.9), run("band", seed=1, calls=400), run("truss", off=0.5)]
    runs += [run(name) for name in ("hidden_6", "hidden_10")] + [run("hidden_20", off=-0.6)]
    runs += [run("fan", off=0.1), run("flow_rate", status="timed_out", off=0.5)]
    measures = solver.summaries(runs)["Tuned on"]
    # Each of the six problems weighs the same, and `band` is right in half of its runs.
    expected = [2.5 / 6, 2.5 / 6, 1 / 2, 1 / 3, 0, 5 / 6, 205 / 150]
    assert [it.value for it in measures] == pytest.approx(expected)
    assert (measures[4].goal, measures[4].verdict) == ("≤ 0.5%", "met")


def test_the_formulas_calls_are_compared_with_the_baseline_in_the_geometric_mean():
    runs = [run("truss", calls=25), run("jump", calls=30), run("jump", seed=1, calls=90)]
    assert solver.against_baseline(runs).value == pytest.approx(math.sqrt(25 / 50 * 60 / 60))
    assert set(solver.BASELINE_CALLS) == set(problems.names())


def test_a_step_with_many_margins_is_measured_against_a_step_with_one():
    runs = [
        {"part": "step", "size": 1, "cpu_seconds": 0.5, "first": {"cpu_seconds": 3}},
        {
            "part": "step",
            "size": 10_000,
            "cpu_seconds": 2.0,
            "peak_gb": 0.7,
            "first": {"cpu_seconds": 6},
        },
        {"part": "margins", "size": 100_000, "cpu_seconds": 600, "status": "timed_out"},
    ]
    runs = [each | {"device": "cpu"} for each in runs]
    measured = [(it.value, it.verdict) for it in sizes.measures(runs)]
    assert measured == [(2, "met"), (4, "missed"), (0.7, "met"), (0, "missed")]
    assert "100,000 | 600 | – | – | – | timed_out |" in sizes.size_table(runs)


def test_every_target_of_calls_names_a_problem():
    assert set(CALL_TARGETS) <= set(names_in(*GROUPS))


def test_rewriting_replaces_only_the_text_between_its_markers():
    page = "a\n<!-- begin t -->\nold\n<!-- end t -->\nb"
    assert rewrite(page, {"t": r"\1"}) == "a\n<!-- begin t -->\n\n\\1\n\n<!-- end t -->\nb"
    with pytest.raises(SystemExit, match="begin other"):
        rewrite(page, {"other": ""})


def test_a_peer_is_judged_by_its_last_estimate_within_our_calls():
    pf = problems.get("truss").pf
    trace = [[8, 3 * pf], [10, 1.1 * pf], [11, pf]]
    theirs = [
        run(calls=11, trace=trace),
        run(calls=8, trace=trace[:1], status="timed_out"),
        run(calls=11, trace=trace[2:]),
        run(calls=5),
    ]
    found = peers.at_equal_calls([run(calls=10)], theirs, ["truss", "jump"])
    assert [(it["pf"], it["cut"]) for it in found["truss"]] == [
        (1.1 * pf, False),
        (3 * pf, True),
        (None, False),
    ]
    assert [peers.within(found, bound) for bound in (0.05, 0.25)] == pytest.approx([0, 1 / 3])


def test_a_peer_that_was_cut_is_left_out_of_the_summary_with_our_runs_on_that_problem():
    pf = problems.get("truss").pf
    theirs = [run(trace=[[10, pf]]), run("jump", calls=9, trace=[[9, 1]], status="timed_out")]
    summary = peers.summary_table(
        [run(), run("jump", off=1)], [it | {"setting": "best"} for it in theirs]
    )
    assert summary.endswith("| Pystra best | Formulas | 1/2 | 100% | 100% |")


def test_a_change_is_compared_with_the_paper_on_the_seeds_that_it_shares_with_its_twin():
    changed = [{"variant": "short_u", "seed": seed, "calls": 313.2 + seed} for seed in (0, 100)]
    usual = [{"criterion": "u", "seed": seed, "calls": 300.8 - seed} for seed in (0, 50)]
    # The paper has 350.8 calls.
    assert paper.gap_closed("short_u", changed, usual) == pytest.approx(12.4 / 50)
    assert paper.gap_closed("short_u", changed, []) is None
