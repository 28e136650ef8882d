"""The benchmark on real simulators, with stand-ins for the solvers."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import torchrel as tr
from benchmarks import simulators
from benchmarks.harness import OutOfTime
from benchmarks.simulators import program, references
from benchmarks.simulators.simulator import NotConverged


def stand_in(g, **options):
    inputs = tr.Inputs({name: tr.Normal(mean=0, std=1) for name in "ab"})
    about = {"name": "stand_in", "field": "", "solver": "", "behaviour": ""}
    return simulators.Simulator(**about, g=g, inputs=inputs, options=options)


def collapsing(a, b):
    if a > 3:
        raise NotConverged
    return 3.5 - a


@pytest.fixture
def record(monkeypatch, tmp_path):
    """Runs the program with a stand-in for every simulator, and returns all that is stored."""

    def record(simulator, *arguments):
        monkeypatch.setattr(simulators, "get", lambda _: simulator)
        folders = ["--results", str(tmp_path), "--studies", str(tmp_path)]
        program.main(["--problems", "storm_sewer", "--runs", "1", *folders, *arguments])
        return replace(program.STORE, directory=tmp_path).records()

    threads = torch.get_num_threads()
    with threadpool_limits(None):
        yield record
    torch.set_num_threads(threads)


def test_every_simulator_loads_without_its_solver_and_has_a_reference():
    for name in simulators.names():
        simulator = simulators.get(name)
        assert simulator.name == name
        assert 1e-6 < simulator.pf < 1e-2
        assert 0 < simulator.standard_error <= 0.03 * simulator.pf
    with pytest.raises(ValueError, match="Choose one of"):
        simulators.get("other")


def test_the_unseen_simulators_run_only_if_they_are_named(monkeypatch):
    asked = []
    monkeypatch.setattr(program, "complete", lambda *job: asked.append(job[2]))
    program.main(["--runs", "1"])
    program.main(["--runs", "1", "--problems", "unseen"])
    names = [[run["problem"] for run in runs] for runs in asked]
    assert names == [simulators.names("tuned"), simulators.names("unseen")]


def test_a_run_is_stored_with_its_trace_and_its_study_and_is_not_made_twice(record, tmp_path):
    (run,) = record(stand_in(lambda a, b: 3 - a))
    assert (run["release"], run["status"]) == ("current", "converged")
    assert run["trace"][-1] == pytest.approx([run["calls"], run["pf"], *run["interval"]], rel=1e-3)
    with np.load(tmp_path / "current" / "storm_sewer-0.npz") as study:
        assert study["y"] == pytest.approx(3 - study["x"][:, 0])
        assert (len(study["x"]), study["design_size"]) == (run["calls"], run["trace"][0][0])
    assert record(stand_in(None)) == [run]


def test_a_run_that_is_cut_keeps_its_trace_and_its_crashes(record, tmp_path):
    calls = iter(range(100))

    def g(a, b):
        if (call := next(calls)) == 3:
            raise NotConverged
        if call == 17:
            raise OutOfTime
        return 3 - a + np.sin(3 * b)

    (run,) = record(stand_in(g))
    # The first call is the one that loads the solver.
    assert (run["status"], run["calls"], run["crashes"]) == ("timed_out", 16, 1)
    assert run["trace"][-1][0] == 16
    with np.load(tmp_path / "current" / "storm_sewer-0.npz") as study:
        assert np.flatnonzero(np.isnan(study["y"])).tolist() == [2]


def test_a_missing_solver_is_not_stored_as_a_result(record, tmp_path):
    def g(a, b):
        raise ImportError

    with pytest.raises(ImportError):
        record(stand_in(g))
    assert not list(tmp_path.glob("*.jsonl"))


def test_the_torchrel_of_another_checkout_is_the_one_imported(record, tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="2"):
        record(None, "--checkout", str(tmp_path))
    (tmp_path / "torchrel").mkdir()
    (tmp_path / "torchrel" / "__init__.py").write_text("raise SystemExit(42)")

    def execute(_, command):
        raise SystemExit(subprocess.run(command).returncode)

    monkeypatch.setattr(program, "commit_of", lambda _: "abc")
    monkeypatch.setattr(program.os, "execv", execute)
    with pytest.raises(SystemExit, match="42"):
        record(None, "--checkout", str(tmp_path))


@pytest.mark.parametrize(
    ("simulator", "pf"),
    [
        (stand_in(lambda a, b: 1.5 - max(a - 2, 0)), ndtr(-3.5)),
        (stand_in(collapsing, on_error="failure"), ndtr(-3)),
        (stand_in(lambda a, b: [3.5 - a, 3.7 + a], system="series"), ndtr(-3.5) + ndtr(-3.7)),
    ],
    ids=["a floor", "a collapse", "two modes"],
)
def test_a_reference_agrees_with_the_exact_probability(simulator, pf):
    reference, runs = references.sample(simulator, cov=0.02, burn_in=3, seed=0)
    assert abs(reference["pf"] - pf) < 4 * reference["standard_error"] < 0.081 * pf
    assert runs["weight"][~(runs["margin"] > 0)].sum() == pytest.approx(reference["pf"], rel=1e-3)


def test_no_reference_is_given_if_a_crash_has_no_declared_meaning():
    with pytest.raises(NotConverged):
        references.sample(stand_in(collapsing), cov=0.02, burn_in=3, seed=0)
