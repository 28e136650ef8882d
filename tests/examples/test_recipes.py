"""A model behind UM-Bridge and an FMU, with the real packages. Every server is on loopback."""

import math
import platform
import runpy
import sys
from pathlib import Path

import psutil
import pytest
from scipy import stats

from tests.truth import assert_agrees
from torchrel.evaluation.solver.processes import is_alive

EXAMPLES = Path(__file__).parents[2] / "examples"
# Put at the top of a model's method, this goes wrong in the way that the input `code` selects.
FAULTS = """
        import os, pathlib, signal, time
        if {code} == -1:
            pathlib.Path("../../hung").write_text(str(os.getpid()))
            time.sleep(3600)
        if {code} == -2:
            os.kill(os.getpid(), signal.SIGKILL if os.name == "posix" else signal.SIGTERM)
        if {code} == -3:
            {refusal}
"""
needs_pythonfmu = pytest.mark.skipif(
    sys.platform == "darwin" or platform.machine() not in ("x86_64", "AMD64"),
    reason="pythonfmu has binaries only for Linux and Windows on x86-64",
)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["study.py"])


def load(script, run_name="example"):
    return runpy.run_path(str(EXAMPLES / script), run_name=run_name)


def with_faults(script, method, code, refusal):
    """A copy of an example's model, with the faults in the method of that signature."""
    text, copy = (EXAMPLES / script).read_text("utf-8"), Path("faulty.py")
    assert method in text
    copy.write_text(
        text.replace(method, method + FAULTS.format(code=code, refusal=refusal)), "utf-8"
    )
    return copy


def chance_to_exceed(limit, *factors):
    """For a product of independent lognormal factors, each as (mean, cov, exponent)."""
    mean = sum(power * math.log(m / math.hypot(1, cov)) for m, cov, power in factors)
    variance = sum(power**2 * math.log1p(cov**2) for _, cov, power in factors)
    return stats.norm.sf(math.log(limit), mean, math.sqrt(variance))


def assert_a_hang_is_ended(run):
    # On a busy machine, a short time-out can pass before the model has even begun.
    for timeout in (2, 6, 20, 60):
        with pytest.raises(TimeoutError, match="time-out"):
            run(timeout)
        if Path("hung").exists():
            break
    pid = int(Path("hung").read_text())
    assert not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid)))


def test_a_study_through_um_bridge_agrees_with_the_closed_form(monkeypatch):
    client = load("um_bridge/client.py")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    # One server for all runs halves the time. The next test starts one for each.
    with client["served"]([sys.executable, str(EXAMPLES / "um_bridge/server.py")]) as url:
        (server,) = (p for p in psutil.Process().children() if "server.py" in "".join(p.cmdline()))
        assert {each.laddr.ip for each in server.net_connections()} == {"127.0.0.1"}
        sys.argv.append(url)
        result = load("um_bridge/study.py", "__main__")["result"]
    assert result.converged and result.n_calls < 30 and not result.n_failed
    assert_agrees(result, chance_to_exceed(0.02 * 6e-5 / 27, (5e3, 0.2, 1), (210e9, 0.05, -1)))


def test_a_server_that_hangs_or_crashes_fails_that_run_alone():
    make_solver, method = load("um_bridge/study.py")["make_solver"], "parameters, config):"
    script = with_faults("um_bridge/server.py", method, "parameters[0][1]", "raise OSError('mesh')")
    server = [sys.executable, script]
    assert_a_hang_is_ended(lambda timeout: make_solver(server, timeout)(E=2e11, F=-1))
    with pytest.raises(RuntimeError, match="ConnectionError"):
        make_solver(server)(E=2e11, F=-2)
    assert make_solver(server)(E=2e11, F=4e3) == pytest.approx(0.02 - 0.009)
    with pytest.raises(RuntimeError, match="exited with code 3 before it listened"):
        make_solver([sys.executable, "-c", "raise SystemExit(3)"])(E=2e11, F=4e3)


@needs_pythonfmu
def test_a_study_of_an_fmu_agrees_with_the_closed_form():
    result = load("fmu/study.py", "__main__")["result"]
    assert result.converged and result.n_calls < 30 and not result.n_failed
    assert_agrees(result, chance_to_exceed(60 * 2 * 9.81, (20, 0.1, 2), (0.7, 0.12, -1)))


@needs_pythonfmu
def test_an_fmu_that_hangs_crashes_or_stops_early_fails_that_run_alone():
    study = load("fmu/study.py")
    fmu = study["build"](with_faults("fmu/braking.py", "step_size):", "self.speed", "return False"))
    solver = study["make_solver"](fmu)
    assert_a_hang_is_ended(lambda timeout: study["make_solver"](fmu, timeout)(speed=-1, friction=1))
    with pytest.raises(RuntimeError, match=r"ended by signal|exited with code"):
        solver(speed=-2, friction=1)
    with pytest.raises(RuntimeError, match="stopped at t = 0"):
        solver(speed=-3, friction=1)
    assert solver(speed=9.81, friction=0.5) == pytest.approx(60 - 9.81)
