"""The option `coarse`: what it refuses, how it calls the model, and what the journal keeps."""

import json
import math
import shutil
import sys
from pathlib import Path

import pytest
import torch

import torchrel as tr
from tests.coarse.models import COARSE, INPUTS, QUICK, Counted, g, never, rough
from torchrel.evaluation.driver.model import Model
from torchrel.results import record_of

FIXTURE = Path(__file__).parents[1] / "records" / "with_coarse"
SHORT = {"max_calls": 5, **QUICK}
pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def lines(directory):
    return list(map(json.loads, (directory / "journal.jsonl").read_text("utf-8").splitlines()))


@pytest.mark.parametrize("cost", [0, 1, -0.1, math.nan, "0.02", True])
def test_a_cost_must_be_a_share_of_a_run_of_g(cost):
    with pytest.raises((TypeError, ValueError), match="runs of g"):
        tr.Coarse(rough, cost=cost)


X = INPUTS.sample(6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": rough}, r"Coarse\(g2, cost=0.02\)"),
        ({"coarse": tr.Coarse(lambda R, depth: R, cost=0.1)}, "coarse model cannot stand in"),
        ({"coarse": tr.Coarse(lambda x: x, cost=0.1)}, "vectorized=True"),
        ({"coarse": (X, [math.nan] * 6)}, "None of the 6 runs"),
        ({"coarse": (1e3 * X, X[:, 0])}, "units"),
        ({"coarse": COARSE, "gradient": True}, "not from both"),
        ({"coarse": COARSE, "gradient": "autograd"}, "not from both"),
        ({"coarse": COARSE, "data": (X, X[:, 0], torch.ones_like(X))}, "gradient=False"),
        ({"coarse": COARSE, "noise": "aleatory"}, "scatter"),
        ({"coarse": COARSE, "method": tr.paper_method()}, "AutoKriging"),
    ],
)
def test_a_mistake_is_refused_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.analyze(never, INPUTS, **options)


def test_a_broken_coarse_model_stops_the_study_before_g_is_run():
    with pytest.raises(ZeroDivisionError) as caught:
        tr.analyze(never, INPUTS, coarse=tr.Coarse(lambda R: R / 0, cost=0.1))
    assert "The coarse model failed at" in caught.value.__notes__[0]


def test_a_coarse_model_gets_only_the_inputs_that_it_names(tmp_path):
    program = [sys.executable, "-S", "-c", "print(<<R>> - 6.5)"]

    def read(folder):
        return float(next(folder.glob("*stdout*")).read_text())

    solver = tr.ExternalSolver(program, read, directory=tmp_path)
    x = X[:1].numpy()
    for model, vectorized in [(solver, False), (solver, True), (lambda R: R - 6.5, False)]:
        call = Model.coarse(model, INPUTS, vectorized).bind(x, torch.device("cpu"))
        assert call() == pytest.approx(x[0, 0] - 6.5)
    with pytest.raises(ValueError, match="no effect"):
        Model(solver, INPUTS, vectorized=False)


def test_an_interrupted_study_goes_on_as_if_unbroken_and_pays_for_no_run_twice(tmp_path):
    whole, calls = tr.analyze(g, INPUTS, coarse=COARSE, **SHORT), []

    def interrupted(R, S, t):
        calls.append(R)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return rough(R, S, t)

    options = {"coarse": tr.Coarse(interrupted, cost=0.05), "directory": tmp_path, **SHORT}
    with pytest.raises(KeyboardInterrupt):
        tr.analyze(g, INPUTS, **options)
    resumed = tr.analyze(g, INPUTS, assume_unchanged=True, **options)
    assert torch.equal(resumed.X, whole.X)
    assert resumed.interval == whole.interval
    assert len(calls) == whole.n_coarse_calls + 1
    with tr.Study.load(tmp_path) as loaded:
        assert loaded.result().interval == whole.interval
        assert len(loaded.data[0]) == 5
    header, *events = lines(tmp_path)
    sources = [event.get("source") for event in events if event["event"] == "tell"]
    assert header["version"] == 2
    assert (sources.count(None), sources.count("coarse")) == (5, whole.n_coarse_calls)


@pytest.fixture
def stored(tmp_path):
    """A copy of a study of 4 calls and 21 coarse runs. It was written at commit 7da7987."""
    return shutil.copytree(FIXTURE, tmp_path / "study")


def test_a_stored_study_goes_on_with_its_coarse_runs(stored):
    coarse = Counted(rough)
    result = tr.analyze(
        g, INPUTS, coarse=tr.Coarse(coarse, cost=0.05), directory=stored, max_calls=4
    )
    assert (result.n_calls, result.n_coarse_calls) == (4, 21)
    assert 0 < len(coarse.points) <= 6  # Those are the check that it gives the same values.


def test_stored_coarse_runs_serve_without_their_model_where_the_options_allow(stored):
    with tr.Study.load(stored) as study:
        assert study.result().n_coarse_calls == 21
    with tr.Study.load(stored, method=tr.paper_method()) as study:
        assert any("coarse runs are not used" in note for note in study.result().notes)


def test_a_lower_cost_at_a_resume_enlarges_the_coarse_design(stored):
    options = {"directory": stored, "assume_unchanged": True, **QUICK}
    tr.analyze(g, INPUTS, coarse=COARSE, max_calls=4, **options)
    result = tr.analyze(g, INPUTS, coarse=tr.Coarse(rough, cost=0.01), max_calls=5, **options)
    assert result.n_coarse_calls >= 10 + 30
    assert "coarse model" in result.surrogate


def test_the_runs_of_a_changed_coarse_model_are_set_aside(stored):
    other = tr.Coarse(lambda R, S: R - S, cost=0.5)
    result = tr.analyze(g, INPUTS, coarse=other, directory=stored, max_calls=5, rtol=0.2)
    runs = record_of(result).sources.coarse.told
    assert torch.equal(runs.y[:, 0], runs.x[:, 0] - runs.x[:, 1])
    assert any("coarse model has changed" in note for note in result.notes)
    assert result.origins[:4] == ("stored",) * 4


def test_a_changed_g_is_offered_its_old_runs_as_coarse_ones(stored, tmp_path):
    with pytest.raises(ValueError, match=r"coarse=Study\.load\(.+\)\.data"):
        tr.analyze(rough, INPUTS, directory=stored)
    with tr.Study.load(stored) as old:
        options = {"coarse": old.data, "directory": tmp_path / "new", "max_calls": 4, "seed": 1}
    for _ in range(2):
        assert tr.analyze(rough, INPUTS, **options).n_coarse_calls == 4
    assert sum(event.get("given", False) for event in lines(tmp_path / "new")) == 4


def test_contradicted_data_are_offered_as_coarse_runs():
    x = INPUTS.to_physical(2 * INPUTS.to_normal(INPUTS.sample(20)))
    result = tr.analyze(g, INPUTS, data=(x, rough(*x.T)), max_calls=25, **QUICK)
    assert any("as coarse= in place of data=" in note for note in result.notes)


def test_an_unknown_source_is_not_taken_for_g(stored):
    path = stored / "journal.jsonl"
    path.write_text(path.read_text("utf-8").replace('"coarse"', '"medium"'), "utf-8")
    with pytest.raises(ValueError, match="'medium' is not a source"):
        tr.Study.load(stored)
