import subprocess
import sys
from pathlib import Path

import pytest

from torchrel import problems
from torchrel.evaluation import ExternalSolver
from torchrel.evaluation.identity import fingerprint
from torchrel.evaluation.identity.fingerprint import Fingerprint

PRELUDE = """
import dataclasses, functools, logging, math, threading, types
import numpy as np, pandas as pd, torch
from scipy import interpolate, stats
"""
# Each has the number 0.8 in one place.
MODELS = {
    "constant": "g = lambda R: 0.8 * R",
    "global": "k = 0.8\ng = lambda R: k * R",
    "closure": "g = (lambda k: lambda R: k * R)(0.8)",
    "default": "def g(R, k=0.8): return k * R",
    "keyword": "def g(R, *, k=0.8): return k * R",
    "helper": "def h(R): return 0.8 * R if R < 9 else h(R / 2)\ng = lambda R: h(R)",
    "comprehension": "k = 0.8\ng = lambda R: sum(k * r for r in [R])",
    "set": "g = lambda R: float(R in {'a', 'b', 'c', 0.8})",
    "dict": "c = {'steel': {'k': [1, 0.8]}}\ng = lambda R: c['steel']['k'][1] * R",
    "table by number": "c = {(1, 2): 0.8}\ng = lambda R: c[1, 2] * R",
    "array": "a = np.r_[np.zeros(5000), 0.8, np.zeros(5000)]\ng = lambda R: a.sum() * R",
    "tensor": "a = torch.tensor(0.8, requires_grad=True)\ng = lambda R: a * R",
    "frame": "t = pd.DataFrame({'n': ['a'], 'k': [0.8]})\ng = lambda R: t.k[0] * R",
    "namespace": "c = types.SimpleNamespace(k=0.8)\ng = lambda R: c.k * R",
    "partial": "g = functools.partial(lambda R, k: k * R, k=0.8)",
    "decorated": "@functools.cache\ndef g(R): return 0.8 * R",
    "vectorize": "h = np.vectorize(lambda R: 0.8 * R)\ng = lambda R: h(R)",
    "no_grad": "@torch.no_grad()\ndef g(R): return 0.8 * R",
    "distribution": "d = stats.norm(0.8)\ng = lambda R: d.cdf(R)",
    "spline": "s = interpolate.interp1d([0, 9], [0.8, 1])\ng = lambda R: s(R)",
    "instance": "class M:\n def __call__(self, R): return self.k * R\ng = M()\ng.k = 0.8",
    "base class": "class A:\n k = 0.8\nclass B(A):\n def f(s, R): return s.k * R\ng = B().f",
    "property": "class M:\n k = property(lambda s: 0.8)\nm = M()\ng = lambda R: m.k * R",
    "static": "class M:\n @staticmethod\n def f(R): return 0.8 * R\ng = lambda R: M.f(R)",
    "slots": "@dataclasses.dataclass(slots=True)\nclass C:\n k: float\n"
    "g = (lambda c: lambda R: c.k)(C(0.8))",
    "network": "g = torch.nn.Sequential(torch.nn.Linear(1, 1, bias=False))\n"
    "g[0].weight.data.fill_(0.8)",
    "module": "m = types.ModuleType('mine')\nm.k = 0.8\ng = lambda R: m.k * R",
    "with a lock": "c = [threading.Lock(), logging.getLogger('a'), 0.8]\nc.append(c)\n"
    "g = lambda R: c[2]",
}


def define(source):
    namespace = {"__name__": "__main__"}
    exec(PRELUDE + source, namespace)
    return namespace["g"]


def digest(g):
    return Fingerprint.of(g).digest()


@pytest.mark.parametrize("source", MODELS.values(), ids=MODELS)
def test_a_changed_number_is_seen_wherever_it_is_and_a_comment_is_not(source):
    original = digest(define(source))
    assert digest(define(f"# A comment\n\nunused = 3\n{source}  # and another")) == original
    assert digest(define(source.replace("0.8", "0.9"))) != original


def test_a_docstring_is_not_seen_but_an_operator_and_a_library_function_are():
    source = "from math import sin as f\ndef g(R):\n    return f(R) + 1"
    assert digest(define(source.replace(":\n", ':\n    "Doc."\n'))) == digest(define(source))
    changes = (source, source.replace("+", "-"), source.replace("sin", "cos"))
    assert len({digest(define(each)) for each in changes}) == 3


def test_another_process_gives_the_same_fingerprints(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    script = (
        "from tests.evaluation.identity.test_fingerprint import *\n"
        "print(*(digest(define(source)) for source in MODELS.values()))"
    )
    root = Path(__file__).parents[3]
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    there = dict(zip(MODELS, printed.split(), strict=True))
    assert there == {name: digest(define(source)) for name, source in MODELS.items()}


def test_what_g_changes_by_running_is_left_out_and_its_neighbours_are_not():
    source = (
        "calls, count, deck = [], 0, {'k': 0.8}\n"
        "def g(R):\n    global count\n    count += 1\n    calls.append(R)\n"
        "    deck['R'] = R\n    return deck['k'] * deck['R']"
    )
    g = define(source)
    before = Fingerprint.of(g)
    g(1.0)
    state = before.state(Fingerprint.of(g))
    g(2)
    assert Fingerprint.of(g).digest() != before.digest()
    assert Fingerprint.of(g).digest(state) == before.digest(state)
    assert Fingerprint.of(define(source.replace("0.8", "1"))).digest(state) != before.digest(state)


def test_a_module_that_is_imported_inside_g_is_seen(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    g, digests = define("def g(R):\n    import my_model\n    return my_model.k * R"), []
    for text in ("k = 0.8", "k = 0.8  # checked", "k = 0.9"):
        (tmp_path / "my_model.py").write_text(text)
        digests.append(Fingerprint.of(g))
    assert digests[0] == digests[1] != digests[2]
    assert not digests[0].state(digests[2])


def test_the_benchmark_problems_have_fingerprints_of_their_own():
    models = [problems.get(name).g for name in problems.names("standard")]
    assert len({digest(g) for g in models}) == len({id(g) for g in models})


FILES = {"deck": "<<x>>", "case/mesh": "1 2", "big": "3", "run": "#!/bin/sh", "script": "pass"}


def solver(folder, limit=1.0, argument="-n", **options):
    command = [folder / "run", argument, folder / "big"]
    sources = {"templates": [folder / "deck"], "files": [folder / "case"]}
    return ExternalSolver(command, lambda folder: limit, **sources | options)


@pytest.fixture
def projects(tmp_path):
    for name, text in FILES.items():
        for path in (tmp_path / "a" / name, tmp_path / "b" / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            path.chmod(0o755)
    return tmp_path / "a", tmp_path / "b"


def test_a_solver_may_move_and_change_what_does_not_affect_its_values(projects):
    here, there = projects
    assert digest(solver(here)) == digest(solver(there, timeout=5, keep=True, directory="runs"))


@pytest.mark.parametrize("name", FILES)
def test_an_edit_of_any_file_of_a_solver_is_seen(projects, name):
    folder = projects[0]
    before = Fingerprint.of(solver(folder, argument=str(folder / "script")))
    (folder / name).write_text(FILES[name] + " ")
    after = Fingerprint.of(solver(folder, argument=str(folder / "script")))
    assert after.digest() != before.digest()
    if name != "deck":  # The others can be edited while an analysis runs, and are no state of g.
        assert not before.state(after)


def test_a_log_that_a_solver_starts_is_no_part_of_it(projects):
    g = solver(projects[0], argument=str(projects[0] / "log"))
    before = Fingerprint.of(g)
    (projects[0] / "log").write_text("run 1")
    state = before.state(after := Fingerprint.of(g))
    assert after.digest() != before.digest() and after.digest(state) == before.digest(state)


def test_a_huge_mesh_hides_nothing_beside_it(monkeypatch):
    monkeypatch.setattr(fingerprint, "_MOST_OBJECTS", 10)
    source = (
        "mesh = [types.SimpleNamespace(x=k) for k in range(500)]\n"
        "h = lambda R: 0.8 * R\ng = lambda R: mesh[0].x + h(R)"
    )
    assert digest(define(source)) != digest(define(source.replace("0.8", "0.9")))


@pytest.mark.parametrize("change", [{"limit": 2.0}, {"argument": "-m"}, {"env": {"MESH": "fine"}}])
def test_a_changed_setting_of_a_solver_is_seen_also_through_a_function(projects, change):
    def wrapped(solver):
        return lambda x: solver(x=x)

    original, changed = solver(projects[0]), solver(projects[0], **change)
    assert digest(original) != digest(changed)
    assert digest(wrapped(original)) != digest(wrapped(changed))
