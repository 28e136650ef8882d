"""Every edit of a model is refused, and what is no edit costs no run."""

import json
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import torchrel as tr
from tests.bookkeeping import records, small_budgets
from tests.evaluation.identity.styles import OPAQUE, TRANSPARENT, project
from torchrel.evaluation.identity import fingerprint
from torchrel.evaluation.identity.fingerprint import Fingerprint

pytestmark = [small_budgets, pytest.mark.filterwarnings("ignore:.*torch.jit")]

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})
# What a script may gain around its model. `mean` and `value` are also names of attributes.
SURROUNDINGS = {
    "before": "# Checked\n\nimport matplotlib\nmax_calls = 500\nnp.random.seed(1)",
    "after": "def plot(result): return result.pf\nmean = value = np.random.rand(3)",
}


def run(g, directory):
    """Too few runs for a fit, which keeps a test of so many styles quick."""
    return tr.analyze(g, RS, directory=directory, seed=0, max_calls=3)


def digest(g):
    found = Fingerprint(g)
    assert found.opaque is None
    return found.digest


@pytest.mark.parametrize("name", TRANSPARENT | OPAQUE)
def test_an_edit_is_refused_and_the_model_without_it_resumes(name, tmp_path):
    style, study = (TRANSPARENT | OPAQUE)[name], tmp_path / "study"
    with project(style, tmp_path / "first") as g:
        assert run(g, study).n_failed == 0
    refusal = pytest.raises(ValueError, match="g has changed")
    with project(style, tmp_path / "edited", edited=True) as g, refusal:
        run(g, study)
    with project(style, tmp_path / "moved", **SURROUNDINGS) as g:
        checks = [note for note in run(g, study).notes if "stored points" in note]
    if name in TRANSPARENT:
        assert checks == []
    assert len(records(study, "tell")) == 3


def digests_of_styles(folder, **surroundings):
    found = {}
    for number, (name, style) in enumerate(TRANSPARENT.items()):
        with project(style, Path(folder) / str(number), **surroundings) as g:
            found[name] = digest(g)
    return found | {name: digest(tr.problems.get(name).g) for name in tr.problems.names()}


def test_another_process_with_more_around_the_model_gives_the_same_fingerprints(tmp_path):
    script = (
        "from tests.evaluation.identity.test_fingerprint import *\n"
        "print(json.dumps(digests_of_styles(sys.argv[1], **SURROUNDINGS)))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "there"],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"PYTHONHASHSEED": "7"},
    )
    assert json.loads(printed) == digests_of_styles(tmp_path / "here")


def test_docstrings_comments_and_line_breaks_are_no_edit(tmp_path):
    plain = "class M:\n def k(s): return 0.8\ndef g(R, S): return M().k() * R - S"
    wordy = (
        "class M:\n 'A model.'\n def k(s):\n  'Its factor.'\n  return 0.8\n"
        "def g(R: float, S: float):  # MPa\n 'The margin.'\n return (M().k() * R\n - S)"
    )
    with project(plain, tmp_path) as first, project(wordy, tmp_path) as second:
        assert digest(first) == digest(second)


def test_the_benchmark_problems_have_fingerprints_of_their_own():
    models = [tr.problems.get(name).g for name in tr.problems.names("standard")]
    assert len({digest(g) for g in models}) == len({id(g) for g in models})


def test_what_is_too_large_or_too_deep_to_read_is_opaque_and_named(monkeypatch):
    monkeypatch.setattr(fingerprint, "_MOST_OBJECTS", 5000)
    monkeypatch.setattr(fingerprint, "_MOST_BYTES", 1000)
    mesh, field, chain = [types.SimpleNamespace(x=k) for k in range(5000)], np.ones(200), []
    for _ in range(2000):
        chain = [chain]
    assert Fingerprint(lambda: mesh).opaque == "mesh"
    assert Fingerprint(lambda: field).opaque == "field"
    assert Fingerprint(lambda: chain).opaque == "chain"


def test_taking_a_fingerprint_runs_no_module_of_the_user(tmp_path):
    style = "def g(R, S):\n import licence\n--- licence.py\nraise SystemExit"
    with project(style, tmp_path) as g:
        assert Fingerprint(g).opaque == "licence"


FILES = {
    "deck": "<<x>> @x@",
    "case/mesh": "1 2",
    "case/a": "#!/bin/sh",
    "linked/part": "4",
    "big": "3",
    "run": "#!/bin/sh",
    "script": "pass",
}


def solver(folder, limit=1.0, argument="-n", program=None, **options):
    command = [program or folder / "run", argument, folder / "big"]
    sources = {"templates": [folder / "deck"], "files": [folder / "case"]}
    return tr.ExternalSolver(command, lambda folder: limit, **sources | options)


@pytest.fixture
def projects(tmp_path):
    for folder in (tmp_path / "a", tmp_path / "b"):
        for name, text in (FILES | {"case/b": "#!/bin/sh"}).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)
        (folder / "case" / "link").symlink_to(folder / "linked")
    return tmp_path / "a", tmp_path / "b"


def test_a_solver_may_move_and_change_what_does_not_affect_its_values(projects):
    here, there = projects
    assert digest(solver(here)) == digest(solver(there, timeout=5, keep=True, directory="runs"))


@pytest.mark.parametrize("name", FILES)
def test_an_edit_of_any_file_of_a_solver_is_seen(projects, name):
    folder = projects[0]
    before = digest(solver(folder, argument=str(folder / "script")))
    (folder / name).write_text(FILES[name] + " ")
    assert digest(solver(folder, argument=str(folder / "script"))) != before


@pytest.mark.parametrize(
    "change",
    [
        {"limit": 2.0},
        {"argument": "-m"},
        {"env": {"MESH": "fine"}},
        {"delimiters": ("@", "@")},
        {"stdin": "deck"},
        {"program": "case/b"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_setting_of_a_solver_is_seen_also_through_a_function(projects, change):
    def wrapped(solver):
        return lambda x: solver(x=x)

    original = solver(projects[0], program="case/a")
    changed = solver(projects[0], **{"program": "case/a"} | change)
    assert digest(original) != digest(changed)
    assert digest(wrapped(original)) != digest(wrapped(changed))
