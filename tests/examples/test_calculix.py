import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.truth import roughly
from torchrel.cli.main import main

EXAMPLE = Path(__file__).parents[2] / "examples" / "calculix"
needs_ccx = pytest.mark.skipif(
    shutil.which("ccx") is None, reason="CalculiX is not installed (Debian package calculix-ccx)"
)


def load(script, run_name=None):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLE / script), run_name=run_name))


@pytest.fixture
def reference(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return load("reference.py")


def test_the_reference_quadrature_has_converged(reference):
    finer = reference.failure_probability(nodes=40)
    assert reference.failure_probability() == pytest.approx(finer, rel=1e-5)


@needs_ccx
@pytest.mark.parametrize(
    ("E", "depth", "density", "crowd", "axle"),
    [(33e9, 0.255, 2450, 2e3, 25e3), (26e9, 0.24, 2500, 3e3, 45e3), (2e11 / 7, 0.27, 2300, 0, 9e4)],
)
def test_the_finite_element_model_matches_beam_theory(reference, E, depth, density, crowd, axle):
    point = {"E": E, "depth": depth, "density": density, "crowd": crowd, "axle": axle}
    margin = load("footbridge.py").make_solver()(**point)
    assert reference.ALLOWED_SAG - margin == pytest.approx(reference.sag(**point), rel=5e-4)


@needs_ccx
def test_the_example_agrees_with_its_reference(reference):
    result = load("footbridge.py", run_name="__main__").result
    assert result.converged
    assert result.n_failed == 0
    assert result.pf == roughly(reference.failure_probability())


@needs_ccx
def test_the_study_files_run_without_python_and_agree_with_the_reference(reference, capsys):
    shutil.copytree(EXAMPLE, "copy", ignore=shutil.ignore_patterns("*-study", "solver-runs"))
    assert main(["run", "copy/sag_tail.toml", "--check"]) == 0
    assert main(["run", "copy/footbridge.toml"]) == 0
    capsys.readouterr()
    main(["status", "copy/footbridge-study", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["converged"] and facts["n_failed"] == 0
    assert facts["pf"] == roughly(reference.failure_probability())
