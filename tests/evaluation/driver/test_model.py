"""Discrete values and random fields on their way to g, and through the journal."""

import sys

import numpy as np
import pytest

import torchrel as tr
from tests.bookkeeping import small_budgets

pytestmark = small_budgets

INPUTS = tr.Inputs(
    {
        "soil": tr.Discrete({"clay": 0.5, "sand": 0.5}),
        "bolts": tr.Discrete({2: 0.999, 3: 0.001}),
        "gap": tr.Discrete({0.1: 0.5, 1 / 3: 0.5}),
        "E": tr.RandomField(np.linspace(0, 1, 20), tr.Normal(mean=9, std=1), length=5, terms=2),
        "k": 2.0,
    }
)


def expected(X):
    x = INPUTS.arguments(X)
    return (x["E"].min(1) - x["k"] * x["bolts"] - x["gap"] + (x["soil"] == "sand")).tolist()


@pytest.mark.parametrize("workers", [None, 1])
def test_g_gets_declared_values_and_arrays(workers, tmp_path):
    def g(soil, bolts, gap, E, k):
        assert (type(soil), type(bolts), type(E), E.shape) == (str, int, np.ndarray, (20,))
        assert gap in (0.1, 1 / 3)
        return E.min() - k * bolts - gap + (soil == "sand")

    options = {"max_calls": 5, "on_error": "raise", "directory": tmp_path, "seed": 0}
    result = tr.analyze(g, INPUTS, workers=workers, **options)
    assert result.y.tolist() == pytest.approx(expected(result.X))
    assert tr.Study.load(tmp_path).data[0].equal(result.X)


def test_a_vectorized_g_gets_the_columns_that_give_the_same_arguments():
    result = tr.analyze(expected, INPUTS, vectorized=True, max_calls=5, seed=0)
    assert result.X.shape == (5, 6) and result.y.tolist() == expected(result.X)


def test_a_solver_gets_words_whole_numbers_and_fields_in_its_deck(tmp_path):
    (tmp_path / "deck").write_text(
        "E = [<<each E>><<E>>, <<end>>]\n"
        "print(min(E) - <<k>> * len(range(<<bolts:d>>)) - <<gap>> + ('<<soil>>' == 'sand'))"
    )
    solver = tr.ExternalSolver(
        [sys.executable, "-S", "deck"],
        lambda folder: float((folder / "stdout.log").read_text()),
        templates=[tmp_path / "deck"],
        directory=tmp_path,
    )
    result = tr.analyze(solver, INPUTS, max_calls=3, seed=0)
    assert result.y.tolist() == pytest.approx(expected(result.X))


def test_states_are_told_as_words_or_after_float32():
    study = tr.Study(INPUTS, seed=0)
    X = study.ask(2)
    study.tell(X.float(), [1.0, 2.0])
    study.tell(["Sand", 3, np.float32(1 / 3), 0.5, 0.5, 2], 3.0)
    study.tell({"soil": "clay", "bolts": 2, "gap": 0.1, "E_term1": 1, "E_term2": 0}, 4.0)
    assert len(study.pending) == 0
    assert study.data[0][:, :3].tolist() == [*X[:, :3].tolist(), [1, 3, 1 / 3], [0, 2, 0.1]]
    with pytest.raises(ValueError, match="row 0: bolts = 4 is outside"):
        study.tell(["clay", 4, 0.1, 0, 0], 1.0)


def test_a_likely_slip_in_the_inputs_is_named_before_any_run():
    with pytest.warns(tr.ReliabilityWarning, match="looks like a percentage"):
        tr.Study(tr.Inputs({"fy": tr.LogNormal(mean=400, cov=7)}))
