"""Runs given as data: where a result says that they came from, and whether it believes them."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, PLANE_PF, Counted, plane, small_budgets, values

ROD = tr.problems.get("noisy_rod")


def rod(fy, d, P, strength=1.0):
    return strength * fy * math.pi * d**2 / 4000 - P


def rows(count, strength=1.0):
    u = 2 * torch.randn(count, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    X = ROD.inputs.to_physical(u)
    return X, rod(*X.T, strength)


@pytest.mark.parametrize(("count", "strength", "unit"), [(15, 1.0, 1000), (40, 1.1, 1)])
def test_rows_in_other_units_or_from_another_model_are_named_and_left_out(count, strength, unit):
    X, y = rows(count, strength)
    with pytest.warns(tr.ReliabilityWarning, match=f"all given runs, rows 0 to {count - 1}"):
        result = tr.analyze(rod, ROD.inputs, data=(X, unit * y), seed=0)
    assert result.converged and result.pf == pytest.approx(ROD.pf, rel=0.05)
    assert result.n_calls <= count + 40


def test_one_mistyped_row_is_named_and_the_others_are_kept():
    X, y = rows(20)
    y[7] = -y[7].abs() - 50
    with pytest.warns(tr.ReliabilityWarning, match=r"leaves out row 7 \(counted"):
        result = tr.analyze(rod, ROD.inputs, data=(X, y), seed=0)
    assert result.converged and result.pf == pytest.approx(ROD.pf, rel=0.05)


def test_sound_rows_are_spot_checked_and_save_calls():
    result = tr.analyze(rod, ROD.inputs, data=rows(20), seed=0)
    assert result.notes == () and result.n_calls < 40
    assert 2 <= result.n_calls - len(result.X.unique(dim=0)) <= 8
    assert f"({result.n_calls - 20} new, 20 given as data)" in repr(result)


@small_budgets
def test_a_result_with_no_new_run_says_so():
    result = tr.analyze(rod, ROD.inputs, data=rows(30, 1.1), max_calls=30, seed=0)
    assert result.origins == ("given",) * 30 and not result.converged
    assert any(note.startswith("No run was new") for note in result.notes)
    assert "(0 new, 30 given as data)" in repr(result)


@small_budgets
def test_a_resumed_study_tells_stored_runs_from_new_ones(tmp_path):
    tr.analyze(plane, PLANE_INPUTS, directory=tmp_path, max_calls=11, seed=0)
    result = tr.analyze(plane, PLANE_INPUTS, directory=tmp_path, max_calls=12)
    assert result.origins == ("stored",) * 11 + ("new",)


def test_thousands_of_rows_are_thinned_to_those_that_tell_most():
    X = torch.randn(3000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    g = Counted(plane)
    result = tr.analyze(g, PLANE_INPUTS, data=(X, values(plane, X)), max_calls=3030, seed=0)
    assert result.converged and result.pf == pytest.approx(PLANE_PF, rel=0.03)
    assert "most informative of" in result.notes[0] and len(result.model.train_targets) < 250


def test_a_frame_of_the_runs_starts_another_study():
    inputs = tr.Inputs(
        {"soil": tr.Discrete({"clay": 0.3, "sand": 0.7}), "x": tr.Normal(mean=0, std=1)}
    )

    def g(soil, x):
        return {"clay": 2.5, "sand": 3.5}[soil] - x

    frame = tr.analyze(g, inputs, seed=0).to_frame()
    assert list(frame) == ["soil", "x", "g"] and set(frame["soil"]) == {"clay", "sand"}
    assert np.array_equal(
        frame["g"], [g(*row) for row in zip(frame["soil"], frame["x"], strict=True)]
    )
    again = tr.analyze(g, inputs, data=frame, seed=1)
    assert again.pf == pytest.approx(0.3 * norm.sf(2.5) + 0.7 * norm.sf(3.5), rel=0.05)


def test_a_margin_in_small_units_does_not_hide_wrong_rows_of_the_others():
    def g(u, shift=0):
        return {
            "stress": 100 * (3 + shift + torch.arange(12) - u[:, :1]),
            "sag": 0.02 + 2e-4 * u[:, 1],
        }

    X = 2 * torch.randn(15, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with pytest.warns(tr.ReliabilityWarning, match="all given runs"):
        result = tr.analyze(g, PLANE_INPUTS, data=(X, g(X, 1)), vectorized=True, seed=0)
    assert result.pf == pytest.approx(norm.sf(3), rel=0.03)


@small_budgets
def test_repeated_runs_that_differ_within_the_declared_noise_are_kept():
    study = tr.Study(PLANE_INPUTS, noise=0.3, seed=0)
    X = study.ask(10)
    study.tell(X, values(plane, X))
    study.tell(X, [value + 0.8 for value in values(plane, X)])
    assert not any("contradict" in note for note in study.result().notes)
