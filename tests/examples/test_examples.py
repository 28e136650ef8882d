"""Every script and notebook runs, at small size. The CalculiX example has its own tests."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees

EXAMPLES = Path(__file__).parents[2] / "examples"
SCRIPTS = sorted(path.name for path in EXAMPLES.glob("*.py"))
NOTEBOOKS = sorted(path.stem for path in (EXAMPLES / "notebooks").glob("*.ipynb"))
# These take the place of the values in a notebook's cell that is tagged "parameters".
SMALL = {
    "bracket_design": {"RTOL": 0.25, "CHECK_CALLS": 40},
    "criteria_and_batches": {"POOL_SIZE": 2000, "CRITERIA": ["u", "wco"], "BATCH_RULES": ["mmse"]},
    "gradients_and_fields": {"RTOL": 0.3},
    "rare_event_truss": {"RTOL": 0.25, "CHECK_CALLS": 100},
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script in this process, which saves importing torch. Gives its names and output."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        return runpy.run_path(str(EXAMPLES / script), run_name="__main__"), capsys.readouterr().out

    return run


def printed(output):
    """The estimate of a converged study, as its table shows it."""
    rows = dict(re.findall(r"^(\S.*?)  +(.*)", output, re.MULTILINE))
    assert rows["Status"].startswith("converged")
    interval = tuple(map(float, rows["95 % interval"].split(" to ")))
    return SimpleNamespace(pf=float(rows["Failure probability"]), interval=interval)


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def resistance_less_load_pf():
    return lognormal(300, 0.1).expect(gumbel(150, 30).sf)


def test_the_quickstart_agrees_with_quadrature(run):
    def given(diameter):
        return lognormal(400 * np.pi * diameter**2 / 4000, 0.07).expect(gumbel(120, 20).sf)

    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    reference = np.average([given(30 + 0.5 * z) for z in nodes], weights=weights)
    assert_agrees(printed(run("quickstart.py")[1]), reference)


def test_the_system_agrees_with_monte_carlo(run):
    names, output = run("system.py")
    inputs = names["inputs"]
    x = inputs.to_physical(np.random.default_rng(0).standard_normal((500_000, inputs.dim)))
    failed = [min(names["margins"](*point).values()) <= 0 for point in x.tolist()]
    # The sample's own error is a few per cent.
    assert printed(output).pf == pytest.approx(np.mean(failed), rel=0.2)


def test_the_gpu_script_runs_on_the_cpu(run):
    output = run("gpu.py", "--device", "cpu", "--pool-size", "20000")[1]
    assert "20,000 points" in output
    assert_agrees(printed(output), tr.problems.get("four_branch_6").pf)


def test_the_readme_picture_can_be_remade(run):
    run("four_branch_figure.py", "picture.png")
    assert plt.imread("picture.png").std() > 0.05


# So small a budget leaves the answers open, and they say so.
@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_the_pictures_of_the_questions_can_be_remade(run):
    run("question_figures.py", "--max-calls", "10")
    assert all(plt.imread(f"{name}.png").std() > 0.05 for name in ("tail", "curve", "design"))


def test_the_dask_script_agrees_with_quadrature():
    # Its workers import the main module, so it has to be the main module.
    command = [sys.executable, str(EXAMPLES / "dask_cluster.py")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert_agrees(printed(done.stdout), resistance_less_load_pf())


def test_the_pile_takes_fewer_runs_than_it_has_inputs(run):
    names, output = run("differentiable_pile.py", "--device", "cpu", "--rtol", "0.3")

    def by_condensation(X):
        values, stiffness = names["inputs"].arguments(X), np.zeros(len(X))
        for spring in values["soil"].T[::-1] / 5:
            stiffness = spring + stiffness / (1 + stiffness / (5 * values["EA"]))
        return 12.5 - 1000 * values["load"] / stiffness

    sampled = tr.simulate(by_condensation, names["inputs"], vectorized=True, seed=0)
    assert int(re.search(r"(\d+) runs for 102 inputs", output)[1]) < 102
    assert_agrees(printed(output), sampled.pf)


CHECKED_ABOVE = {
    "differentiable_pile.py",
    *("quickstart.py", "system.py", "gpu.py"),
    *("four_branch_figure.py", "question_figures.py", "dask_cluster.py"),
}


@pytest.mark.parametrize("script", sorted(set(SCRIPTS) - CHECKED_ABOVE))
def test_any_other_script_runs_and_reports(script, run):
    assert run(script)[1].strip()


def read(name):
    return nbformat.read(EXAMPLES / "notebooks" / f"{name}.ipynb", as_version=4)


def code_cells(name):
    return [cell for cell in read(name).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_as_run_in_order_and_is_small_and_clean(name):
    nbformat.validate(read(name))
    cells = code_cells(name)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ename" in output or output.get("name") == "stderr" for output in outputs)
    texts = (each.get("text") or each.data["text/plain"] for each in outputs)
    assert not re.search(r"(?<!\w)/\w+/|[A-Z]:\\| at 0x|\r", " ".join(texts))
    assert (EXAMPLES / "notebooks" / f"{name}.ipynb").stat().st_size < 250_000


# A short verification of a sound result contradicts it, or sees few failures, now and then.
@pytest.mark.filterwarnings("ignore:The runs contradict", "ignore:.*so the interval is rough")
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_to_a_converged_result(name):
    names = {"__name__": "__main__"}
    shutil.copytree(EXAMPLES / "notebooks", ".", dirs_exist_ok=True)
    for cell in code_cells(name):
        exec(compile(cell.source, f"{name}, {cell.id}", "exec"), names)
        if "parameters" in cell.metadata.get("tags", []):
            assert SMALL.get(name, {}).keys() <= names.keys()
            names |= SMALL.get(name, {})
    assert (names.get("best") or names["result"]).converged
    if "best" in names:
        # The margin with the strict target is a tiny part of the chance that either fails.
        assert_agrees(names["check"], stats.norm.cdf(-3.8))
        (mode, *_) = names["best"].explain().modes
        assert (mode.margins, mode.beta) == (("yield",), pytest.approx(3.8, abs=0.15))
        page = Path("bracket.html").read_text(encoding="utf-8")
        assert "This design meets its targets." in page and "Partial factor" in page
    if "check" in names:
        check = names["check"]
        assert_agrees(check, check.result.pf)
        assert check.interval[1] < 10 * check.interval[0]
