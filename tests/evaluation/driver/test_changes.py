"""Resuming a study with a g that has changed."""

import random
import sys

import numpy as np
import pytest
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, Counted, plane, records, small_budgets, wavy
from torchrel.evaluation.driver.changes import _MOST_REPEATS, _agrees

pytestmark = small_budgets

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=150, std=30)})


def run(g, directory, **options):
    return tr.analyze(g, PLANE_INPUTS, directory=directory, **{"seed": 0, "max_calls": 6} | options)


def test_a_changed_model_is_refused_and_the_study_is_untouched(tmp_path):
    first = tr.analyze(lambda R, S: R - S, RS, directory=tmp_path, seed=0)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(ValueError, match=r"g has changed.* g was .* is now .*new directory"):
        tr.analyze(lambda R, S: 0.8 * R - S, RS, directory=tmp_path, data=([250, 200], 0.0))
    assert (tmp_path / "journal.jsonl").read_bytes() == journal
    again = tr.analyze(lambda R, S: R - S, RS, directory=tmp_path)
    assert (again.pf, again.n_calls) == (first.pf, first.n_calls)
    assert first.pf == pytest.approx(2.035e-4, rel=0.05)


@pytest.mark.parametrize(
    "changed",
    [
        lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9.01 + x2])},
        lambda x1, x2: {"a": plane(x1, 1.01 * x2), "b": np.array([9 + x1, 9 + x2])},
        lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9 + x2, 1])},
    ],
    ids=["one member", "not at the median", "another mesh"],
)
def test_a_small_change_of_any_margin_is_refused(changed, tmp_path):
    run(lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9 + x2])}, tmp_path)
    with pytest.raises(ValueError, match="g has changed"):
        run(changed, tmp_path)


def test_a_harmless_change_costs_two_runs_once(tmp_path):
    first = run(Counted(plane), tmp_path)
    g = Counted(lambda x1, x2: print("solving") or plane(x1, x2) * (1 + 1e-9))
    second = run(g, tmp_path)
    assert len(g.calls) == 2 and all(point in first.X.tolist() for point in g.calls)
    assert second.n_calls == 6 and "showed no change" in second.notes[-1]
    run(g, tmp_path)
    assert len(g.calls) == 2


def test_a_log_of_calls_is_no_change_of_the_model(tmp_path):
    g = Counted(plane)
    run(g, tmp_path)
    run(g, tmp_path / "elsewhere")
    fresh = Counted(plane)
    run(g, tmp_path), run(fresh, tmp_path)
    assert (len(g.calls), len(fresh.calls)) == (12, 0)
    assert len(records(tmp_path, "options")[-1]["model"]["fingerprint"]) == 64


@pytest.mark.parametrize(("deck", "limit"), [("print(1.1 * <<x1>>)", 2), ("print(<<x1>>)", 3)])
def test_an_edited_template_or_reader_is_refused_but_not_a_comment(deck, limit, tmp_path):
    def solver(text, limit):
        (tmp_path / "deck").write_text(text)
        return tr.ExternalSolver(
            [sys.executable, "-S", "deck"],
            lambda folder, x2: limit - float((folder / "stdout.log").read_text()),
            templates=[tmp_path / "deck"],
            directory=tmp_path / "runs",
        )

    run(solver("print(<<x1>>)", 2), tmp_path, max_calls=2)
    with pytest.raises(ValueError, match="g has changed"):
        run(solver(deck, limit), tmp_path, max_calls=2)
    assert run(solver("print(<<x1>>)  # MPa", 2), tmp_path, max_calls=2).n_calls == 2


@pytest.mark.parametrize("noise", [0.05, "estimate", None])
def test_noise_is_not_taken_for_a_change_and_does_not_hide_one(noise, tmp_path):
    def noisy(shift, label):
        chance = random.Random(label)
        return lambda x1, x2: plane(x1, x2) + shift + chance.gauss(0, 0.05) * bool(label)

    run(noisy(0, "a"), tmp_path, noise=noise)
    assert "showed no change" in run(noisy(0, "b"), tmp_path, noise=noise).notes[-1]
    with pytest.raises(ValueError, match="g has changed"):
        run(noisy(2, "c"), tmp_path, noise=noise)


def test_noise_of_unknown_size_rarely_costs_a_study():
    refused, calls = 0, []
    for stored, *repeats in np.random.default_rng(0).standard_normal((2000, 1 + _MOST_REPEATS, 1)):
        verdicts = (_agrees(stored, np.array(repeats[:k]), np.ones(1), None) for k in range(1, 7))
        count, verdict = next((k, v) for k, v in enumerate(verdicts, 1) if v is not None)
        refused += not verdict
        calls.append(count)
    assert refused <= 1 and np.mean(calls) < 2.4


def test_a_solver_that_was_mended_gets_its_failed_runs_again(tmp_path):
    def diverging(x1, x2):
        return 3 - x1 if x1 < 2.5 or x2 < 0 else None

    before = run(diverging, tmp_path, max_calls=100)
    assert before.status == "undecided"
    after = run(lambda x1, x2: 3 - x1, tmp_path, max_calls=100)
    assert (after.converged, after.n_failed) == (True, 0)
    assert after.pf == pytest.approx(norm.sf(3), rel=0.05)


def test_a_change_that_mends_nothing_tries_one_failed_run(tmp_path):
    run(lambda x1, x2: x1 if x2 <= 0 else None, tmp_path)
    g = Counted(lambda x1, x2: None if x2 > 0 else x1)
    assert run(g, tmp_path).n_failed > 1
    assert [x2 > 0 for _, x2 in g.calls] == [False, False, True]


def test_a_result_has_the_same_fingerprint_with_and_without_a_directory(tmp_path):
    def fingerprint(g, directory):
        result = tr.analyze(g, PLANE_INPUTS, max_calls=2, directory=directory)
        return result._provenance.fingerprint

    assert fingerprint(plane, None) == fingerprint(plane, tmp_path) != fingerprint(wavy, None)
