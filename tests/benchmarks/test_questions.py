import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from benchmarks.questions import (
    catalogue,
    curves,
    designs,
    program,
    stock,
    surfaces,
    truth,
    verdicts,
)
from benchmarks.questions.cases import DesignCase, TailCase
from benchmarks.questions.references import stored


@pytest.mark.parametrize("level", [4.0, -2.5])
def test_sampling_finds_a_normal_tail_and_its_complement(level):
    case = TailCase("sum", lambda u: u.sum(-1) / 2, tr.Inputs.standard_normal(4), (1e-1, 1e-5))
    pf, _ = truth.probability(case.at(level), n=12)
    assert truth.beta(pf) == pytest.approx(level, abs=0.005)


def test_the_stored_optimum_of_the_column_is_that_of_the_closed_form():
    variances = np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
    mean = (np.log([0.6, 1e4, 3000]) - variances / 2) @ [1, 1, -2]
    fractile = stats.norm.ppf(0.05, mean, math.sqrt(variances @ [1, 1, 4]))
    area = math.sqrt(12 * 1.4622e6 / math.pi**2 / math.exp(fractile))
    assert stored()["column"]["cost"] == pytest.approx(area, rel=2e-4)


def test_trying_all_finds_the_cheapest_safe_sizes_of_a_closed_form():
    ranges = {"a": tr.Choice([0.5, 0.74, 1.01, 1.6]), "n": range(1, 6)}
    case = DesignCase(
        "product",
        lambda x: x[:, 1] * x[:, 2] - x[:, 0],
        tr.Inputs.standard_normal(1),
        ranges,
        cost=lambda a, n: 5 * a + n,
        beta=3.0,
    )
    assert catalogue.optimum(case)["parameters"] == {"a": 1.01, "n": 3}


def test_every_question_has_a_reference_that_is_precise_enough():
    with_points = [*curves.CASES, *surfaces.CASES]
    names = [*with_points, *designs.CASES, *stock.CASES, *verdicts.UNSEEN]
    assert sorted(stored()) == sorted(names)
    points = [point for name in with_points for point in stored()[name]["points"]]
    points += [stored()[name] for name in verdicts.UNSEEN]
    assert max(point["error"] / point["pf"] for point in points) < 0.004


def test_a_verdict_is_false_only_on_the_wrong_side_of_the_target():
    given = [(0.1, True), (0.5, False), (0.5, None), (-0.1, False), (-0.5, True)]
    runs = [{"problem": "truss", "offset": at, "meets_target": it, "calls": 20} for at, it in given]
    found = [it.value for it in verdicts.measures(runs, [{"problem": "truss", "calls": 50}])]
    assert found == pytest.approx([1 / 3, 1 / 2, 1 / 5, *[0.4] * 5])


def test_a_curve_that_crashed_is_wrong_at_every_point():
    def curve(off):
        pfs = [point["pf"] * (1 + off) for point in stored()["run_up"]["points"]]
        return {"points": [[pf, 0.97 * pf, 1.03 * pf] for pf in pfs], "calls": 30}

    common = {"problem": "run_up", "status": "converged", "calls": 30}
    compared = curve(0.04) | {"filled": curve(0.2), "single": {"calls": 20}}
    runs = [common | compared, common | curve(0.01), common | {"status": "error"}]
    found = [it.value for it in curves.measures(runs)]
    assert found[:7] == pytest.approx([2 / 3, 1 / 3, None, 1.5, 0.2, 2 / 3, 30 / 40])


def test_a_design_must_be_cheap_safe_and_allowed():
    good = {"problem": "youn_choi", "status": "converged", "calls": 30, "allowed": True}
    good |= {"cost": 6.75, "true_betas": [2.99, 8]}
    faults = [{}, {"cost": 6.81}, {"true_betas": [3.2, 2.97]}, {"allowed": False}]
    found = [it.value for it in designs.measures([good | fault for fault in faults])]
    assert found[:3] == [3 / 4, 2 / 4, 1 / 4]


def test_the_space_filling_design_spans_the_tail_and_the_range():
    tail = curves.CASES["truss_tail"]
    radii = tail.inputs.to_normal(curves.space_filling(tail, 60, seed=0)).norm(dim=-1)
    assert 0.8 < radii.max() - stats.norm.isf(1e-6) <= 1
    levels = curves.space_filling(curves.CASES["run_up"], 60, seed=0)[:, -1]
    assert (len(levels), levels.min(), levels.max()) == pytest.approx((60, -2, 4), abs=0.3)


def test_a_crash_after_the_first_call_is_stored_with_its_calls(capsys):
    def solve(model, **options):
        model(np.zeros((3, 1)))
        return SimpleNamespace(status="converged")

    record = program.timed(solve, abs, dict)
    assert (record["status"], record["calls"]) == ("error", 3)
    assert "n_calls" in capsys.readouterr().err
