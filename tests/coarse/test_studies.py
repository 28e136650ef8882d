"""Whole studies with a coarse model: the answer is that of g, whatever the coarse model says."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.coarse.models import COARSE, INPUTS, PF, QUICK, Counted, g, rough
from tests.truth import assert_agrees, assert_right, nearly_always, roughly
from torchrel.results import record_of
from torchrel.stopping.probes import ModeDirections


@cache
def study():
    fine, coarse = Counted(g), Counted(rough)
    return tr.analyze(fine, INPUTS, coarse=tr.Coarse(coarse, cost=0.05), **QUICK), fine, coarse


def test_the_answer_and_its_counts_are_those_of_g():
    result, fine, coarse = study()
    assert_right(result, PF, rtol=0.2)
    assert result.n_calls == len(fine.points) == len(result.X) == result.history[-1].n_calls
    assert result.y.tolist() == [g(**x) for x in fine.points]
    assert result.n_coarse_calls == len(coarse.points) == result.to_dict()["n_coarse_calls"]
    assert record_of(result).checks.probes >= 1
    assert all(x in coarse.points for x in fine.points[:4])


def test_the_result_and_the_report_say_how_well_the_models_agreed(tmp_path):
    result, fine, _ = study()
    (found,) = record_of(result).sources.coarse.agreements
    pairs = np.array([(g(**x), rough(**x)) for x in fine.points])
    assert found.correlation == pytest.approx(np.corrcoef(pairs.T)[0, 1], abs=1e-4)
    assert found.largest == pytest.approx(np.abs(np.diff(pairs)).max(), rel=1e-2)
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (str(result), page):
        assert f"{result.n_coarse_calls}, at a cost of 0.05" in text
        assert f"correlation {found.correlation:.4f}" in text
    assert "Runs of the coarse model" in page


def test_the_result_predicts_g_and_not_the_coarse_model():
    result, x = study()[0], torch.tensor([[8.0, 8.0]], dtype=torch.float64, requires_grad=True)
    value = result.predict({"R": x[:, 0], "S": x[:, 1]}).value
    assert float(value.detach()) == pytest.approx(0, abs=0.2)
    assert torch.autograd.grad(value.sum(), x)[0][0].tolist() == pytest.approx([1, -1], abs=0.3)
    assert result.model.posterior(torch.zeros(1, 2)).mean.shape == (1, 1)


def test_the_probes_make_up_for_the_short_design(monkeypatch):
    limits, plan = [], ModeDirections.plan

    def recorded(self, reach, distance, least, most, thorough, gain):
        limits.append((most, thorough))
        return plan(self, reach, distance, least, most, thorough, gain)

    def plane(u):
        return 3 - u.sum(1) / 6**0.5

    monkeypatch.setattr(ModeDirections, "plan", recorded)
    options = {"vectorized": True, "callback": lambda _: bool(limits), "seed": 0}
    coarse = tr.Coarse(lambda u: plane(u) - 0.5, cost=0.2)
    tr.analyze(plane, tr.Inputs.standard_normal(6), coarse=coarse, **options)
    most, thorough = limits[0]
    assert (most, thorough < 1) == (6 + 3 + 2, True)


@nearly_always
def test_a_coarse_model_saves_runs_on_a_wiggly_g(seed):
    def wiggly(x1, x2):
        return 2 + math.sin(2.5 * x1) - (x1**2 + 4) * (x2 - 1) / 20

    inputs = tr.Inputs({"x1": tr.Normal(mean=1.5, std=1), "x2": tr.Normal(mean=2.5, std=1)})
    coarse = tr.Coarse(lambda x1, x2: wiggly(x1, x2) - 0.8 + 0.1 * x1, cost=0.01)
    result = tr.analyze(wiggly, inputs, coarse=coarse, seed=seed)
    assert_right(result, 3.132e-2)
    assert result.n_calls <= 14


@nearly_always
def test_a_mode_that_the_coarse_model_lacks_is_found(seed):
    problem, coarse = tr.problems.get("hidden_mode"), tr.Coarse(lambda u: 3.6 - u[:, 0], cost=0.1)
    result = tr.analyze(
        problem.g, problem.inputs, vectorized=True, coarse=coarse, batch_size=3, rtol=0.2, seed=seed
    )
    assert_right(result, problem.pf, rtol=0.2)


def test_a_useless_coarse_model_is_dropped_and_g_gets_its_whole_design():
    result = tr.analyze(g, INPUTS, coarse=tr.Coarse(lambda: 1.0, cost=0.5), batch_size=3, **QUICK)
    assert_right(result, PF, rtol=0.2)
    assert result.n_calls > 10
    assert result.n_coarse_calls <= 20
    assert any("does not use the coarse runs" in note for note in result.notes)


def test_failed_coarse_runs_are_no_failures_of_the_structure():
    def fragile(R, S, t):
        return math.nan if S < 4.5 else rough(R, S, t)

    coarse = tr.Coarse(fragile, cost=0.05)
    result = tr.analyze(g, INPUTS, coarse=coarse, on_error="failure", batch_size=3, **QUICK)
    assert_right(result, PF, rtol=0.2)
    assert result.n_failed == 0
    assert not record_of(result).sources.coarse.told.succeeded.all()


@pytest.mark.parametrize("target", [2.3, 3.3])
def test_a_verdict_is_that_of_g(target):
    # The coarse model's own β, 2.83 ± 1, lies on the other side of the target.
    coarse = tr.Coarse(lambda R, S, t: g(R + 2.8 * (target - 2.8), S, t), cost=0.05)
    result = tr.analyze(g, INPUTS, coarse=coarse, target_beta=target, batch_size=3, seed=0)
    assert result.meets_target is (target < 2.83)


def test_a_tail_is_that_of_g():
    def load(R, S):
        return math.exp((S - R) / 3)

    coarse = tr.Coarse(lambda R, S: 0.8 * load(R, S) + 0.01 * S, cost=0.05)
    tail = tr.exceedance(
        lambda R, S, t: load(R, S), INPUTS, PF, coarse=coarse, batch_size=3, **QUICK
    )
    assert tail.converged
    assert tail.n_coarse_calls > tail.n_calls
    assert_agrees(tail.at(1.0), PF)


WITHOUT_T = tr.Inputs({name: INPUTS.variables[name] for name in "RS"})


def pf_at(t):
    return stats.norm.sf((10 * t - 6) / math.hypot(t, 1))


def test_a_sweep_is_that_of_g():
    options = {"coarse": COARSE, "batch_size": 6, "rtol": 0.4, "seed": 0}
    curve = tr.sweep(g, WITHOUT_T, {"t": (0.9, 1.0)}, **options)
    assert curve.converged
    assert "coarse model" in curve.surrogate
    assert_agrees(curve.at(0.95), pf_at(0.95))


def test_a_design_is_that_of_g():
    options = {"coarse": COARSE, "batch_size": 6, "rtol": 0.3, "seed": 0}
    best = tr.design(g, WITHOUT_T, {"t": (0.8, 1.3)}, cost=lambda t: t, target_beta=3, **options)
    assert best.meets_target
    assert best.n_coarse_calls > 0
    assert pf_at(best.parameters["t"]) == roughly(stats.norm.sf(3), rtol=0.15)


def test_arrays_on_two_meshes_need_not_have_the_same_size():
    def on_mesh(cells, bias):
        return lambda R, S, t: {"stress": g(R, S, t) + bias + 0.1 * S * np.linspace(0, 1, cells)}

    coarse = tr.Coarse(on_mesh(10, -0.5), cost=0.05)
    result = tr.analyze(on_mesh(30, 0), INPUTS, coarse=coarse, batch_size=3, **QUICK)
    assert_right(result, PF, rtol=0.2)
    assert "coarse model" in result.surrogate
    assert result.profile("stress").pf.argmax() == 0


def test_both_models_share_the_workers():
    with ThreadPoolExecutor(3) as executor:
        result = tr.analyze(
            g, INPUTS, coarse=tr.Coarse(rough, cost=0.3), executor=executor, **QUICK
        )
    assert_right(result, PF, rtol=0.2)
    assert result.n_coarse_calls >= 11


def test_an_earlier_revision_may_have_had_other_constants_and_fewer_inputs():
    inputs = tr.Inputs({**WITHOUT_T.variables, "t": 1.1, "e": tr.Normal(mean=0, std=0.2)})
    earlier = study()[0]
    result = tr.analyze(
        lambda R, S, t, e: g(R, S + e, t), inputs, coarse=earlier, batch_size=3, **QUICK
    )
    assert_right(result, stats.norm.sf(5 / math.hypot(1.1, 1, 0.2)), rtol=0.2)
    assert result.n_coarse_calls == earlier.n_calls
    assert set(result.origins) == {"new"}


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_a_study_runs_on_a_gpu(cuda):
    def on_device(model):
        return lambda x: model(*x.T)

    coarse = tr.Coarse(on_device(rough), cost=0.05)
    options = {"vectorized": True, "batch_size": 4, "max_calls": 8, "device": "cuda", **QUICK}
    result = tr.analyze(on_device(g), INPUTS, coarse=coarse, **options)
    assert result.X.is_cuda
    assert "coarse model" in result.surrogate
    assert_agrees(result, PF)
