import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial

import loky
import pytest
import torch

from tests.bookkeeping import (
    PLANE_INPUTS,
    PLANE_PF,
    Counted,
    is_alive,
    plane,
    records,
    small_budgets,
    start_script,
    wait_until,
    wavy,
)
from torchrel import ExternalSolver
from torchrel.analysis import analyze
from torchrel.evaluation.workers import worker
from torchrel.evaluation.workers.executors import LocalWorkers
from torchrel.study.study import Study

pytestmark = small_budgets

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


def run(g, **options):
    return analyze(g, PLANE_INPUTS, **{"seed": 0} | options)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


class OneSlowRun:
    """The first run lasts until `release()` is true, and the others return `g` at once."""

    def __init__(self, g, release):
        self.g, self.release, self.first = g, release, threading.Lock()

    def __call__(self, x1, x2):
        if self.first.acquire(blocking=False):
            wait_until(self.release)
            return wavy(x1, x2)
        return self.g(x1, x2)


def test_free_workers_get_new_points_while_one_run_drags_on(threads):
    g = Counted(wavy)
    result = run(OneSlowRun(g, lambda: len(g.calls) == 15), executor=threads, max_calls=16)
    assert (result.n_calls, result.n_failed, len(g.calls)) == (16, 0, 15)
    assert len(result.X.unique(dim=0)) == 16


def test_runs_in_flight_at_convergence_join_the_result(threads, tmp_path):
    g = Counted(plane)
    result = run(lambda x1, x2: time.sleep(0.1) or g(x1, x2), executor=threads, directory=tmp_path)
    assert result.converged and result.pf == pytest.approx(PLANE_PF, rel=0.05)
    assert sorted(result.X.tolist()) == sorted(g.calls)
    assert Study.load(tmp_path).result().interval == result.interval


def test_workers_limits_the_runs_in_flight_on_an_executor(threads):
    slots = threading.BoundedSemaphore(2)

    def g(x1, x2):
        assert slots.acquire(blocking=False)
        time.sleep(0.02)
        slots.release()
        return plane(x1, x2)

    assert run(g, executor=threads, workers=2, max_calls=6).n_failed == 0


def test_rounds_give_the_sequential_result_whichever_worker_finishes_first(threads, tmp_path):
    def g(x1, x2):
        time.sleep(x1 * 100 % 0.05)
        return wavy(x1, x2)

    options = {"batch_size": 3, "max_calls": 18}
    parallel, sequential = (
        run(g, executor=threads, directory=tmp_path, **options),
        run(g, **options),
    )
    assert torch.equal(parallel.X, sequential.X) and parallel.interval == sequential.interval
    assert any("row" in record for record in records(tmp_path, "tell"))
    assert torch.equal(Study.load(tmp_path).data[0], sequential.X)


def test_a_vectorized_round_is_shared_among_the_workers(threads):
    sizes = []
    run(
        lambda X: sizes.append(len(X)) or X[:, 0],
        vectorized=True,
        executor=threads,
        batch_size=5,
        max_calls=5,
    )
    assert sorted(sizes) == [1, 2, 2]


def test_an_error_waits_for_the_runs_in_flight(threads, tmp_path, caplog):
    g = OneSlowRun(lambda x1, x2: 1 / 0, lambda: "Waiting for" in caplog.text)
    with pytest.raises(ZeroDivisionError) as caught:
        run(g, executor=threads, on_error="raise", directory=tmp_path)
    assert caught.value.study.data[1].isfinite().tolist() == [False, False, True]


def test_quick_failures_do_not_stop_a_study_whose_good_runs_are_slow(threads, tmp_path):
    others = Counted(wavy, dict.fromkeys(range(1, 6)))
    g = OneSlowRun(others, lambda: len(records(tmp_path, "tell")) >= 5)
    result = run(g, executor=threads, workers=2, directory=tmp_path, max_calls=8)
    assert (result.n_calls, result.n_failed) == (8, 5)


def test_a_broken_executor_stops_the_analysis_and_blames_no_point():
    with loky.ProcessPoolExecutor(2) as executor, pytest.raises(BrokenExecutor) as caught:
        run(lambda x1, x2: os._exit(1), executor=executor)
    assert len(caught.value.study.data[0]) == 0 and len(caught.value.study.pending)


def test_local_workers_run_a_closure_without_torch_and_outlive_its_crashes(tmp_path):
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"at step {step}")

    def first_time(name):
        try:
            (tmp_path / name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def g(x1, x2):
        assert "torch" not in sys.modules
        if first_time("crash"):
            os._exit(9)
        if first_time("diverge"):
            raise Diverged(4, 1e9)
        if first_time("exit"):
            sys.exit("no mesh")
        return 2 - (x1 + x2) / 2**0.5

    result = run(g, workers=2, directory=tmp_path)
    assert result.pf == pytest.approx(PLANE_PF, rel=0.05)
    reasons = sorted(record["error"] for record in records(tmp_path, "tell") if record["error"])
    assert reasons[:2] == ["RuntimeError: Diverged: at step 4", "SystemExit: no mesh"]
    assert reasons[2].startswith("TerminatedWorkerError") and len(reasons) == 3


def test_a_workers_exception_keeps_its_type_and_traceback():
    def solve(x1, x2):
        return {}["stress"]

    with pytest.raises(KeyError) as caught:
        run(solve, workers=2)
    assert ", in solve" in "".join(caught.value.__notes__)


def test_a_g_that_cannot_travel_is_refused_at_once():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        run(lambda x1, x2: lock.locked(), workers=2)


def test_an_unknown_placeholder_is_refused_before_any_run(tmp_path):
    solver = ExternalSolver([sys.executable, "<<x1>>", "<<x3>>"], float, directory=tmp_path)
    with pytest.raises(ValueError, match="Unknown placeholder"):
        run(solver)
    assert not list(tmp_path.iterdir())


# The first three runs finish. Later ones leave their process id in a file name, and hang.
SOLVER = """
import os, pathlib, sys, time
folder = pathlib.Path(sys.argv[1])
for i in range(3):
    try:
        (folder / f"finished{i}").touch(exist_ok=False)
        sys.exit()
    except FileExistsError:
        pass
(folder / f"{os.getpid()}.pid").touch()
time.sleep(600)
"""

HANGING_ANALYSIS = """
import os, signal, subprocess, sys
from concurrent.futures import ThreadPoolExecutor
from torchrel.analysis import analyze
from torchrel import ExternalSolver
from torchrel.inputs import Inputs

signal.signal(signal.SIGINT, signal.default_int_handler)
command = [sys.executable, os.path.abspath("solver.py"), os.getcwd()]
plain = lambda x1, x2: subprocess.check_call(command) + x1
external = ExternalSolver(command, lambda folder, x1, x2: x1)
analyze({}, inputs=Inputs.standard_normal(2), directory="study")
"""


@posix_only
@pytest.mark.parametrize(
    ("arguments", "stop"),
    [
        ("plain, workers=2", signal.SIGINT),
        ("external, executor=ThreadPoolExecutor(2)", signal.SIGINT),
        ("plain, workers=2", signal.SIGTERM),
    ],
)
def test_a_stopped_analysis_keeps_what_finished_and_leaves_no_solver(arguments, stop, tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    source = HANGING_ANALYSIS.format(arguments)
    with start_script(tmp_path, source, start_new_session=True) as script:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 or script.poll() is not None)
            os.killpg(script.pid, stop)
            assert script.wait(60) == -stop
        finally:
            script.kill()
    wait_until(lambda: not any(is_alive(int(file.stem)) for file in tmp_path.glob("*.pid")))
    assert [record["error"] for record in records(tmp_path / "study", "tell")] == [None] * 3


# Hands back its licence slowly, which a second SIGTERM or an early SIGKILL would cut short.
LICENSED = "trap 'sleep 0.5 && echo >> {0}/released; exit' TERM; touch {0}/taken; sleep 600 & wait"


@posix_only
@pytest.mark.parametrize("kind", ["function", "ExternalSolver"])
def test_a_program_on_a_local_worker_gets_one_sigterm_and_time_to_act(kind, tmp_path):
    command = ["/bin/sh", "-c", LICENSED.format(tmp_path)]
    call = partial(subprocess.call, command)
    if kind == "ExternalSolver":
        call = ExternalSolver(command, lambda folder: 0.0, directory=tmp_path)
    place = LocalWorkers(1)
    future = place.submit(call)
    wait_until(lambda: (tmp_path / "taken").exists() or future.done())
    place.close([future])
    assert (tmp_path / "released").read_text() == "\n"


@posix_only
def test_a_program_on_a_local_worker_gets_sigterm_when_the_analysis_is_killed(tmp_path):
    command = ["/bin/sh", "-c", LICENSED.format(tmp_path)]
    with (
        subprocess.Popen(["sleep", "600"]) as caller,
        loky.ProcessPoolExecutor(1, initializer=worker.serve, initargs=(caller.pid, 60)) as pool,
    ):
        future = pool.submit(subprocess.call, command)
        wait_until(lambda: (tmp_path / "taken").exists() or future.done())
        caller.kill()
        future.exception()
    assert (tmp_path / "released").read_text() == "\n"


# Importing torch takes seconds, so one process forks a child for each life of the analysis.
KILLED_AT_RANDOM = """
import os, random, signal, time
from tests.bookkeeping import PLANE_INPUTS, wavy
from torchrel.analysis import analyze

def g(x1, x2):
    with open("calls", "a") as log:
        print(repr(x1), repr(x2), file=log)
    time.sleep(0.02)
    return wavy(x1, x2)

def calls():
    return os.path.getsize("calls") if os.path.exists("calls") else 0

expected = analyze(wavy, PLANE_INPUTS, max_calls=16, seed=0)
moments, kills = random.Random(0), 0
while True:
    before = calls()
    if not (child := os.fork()):
        result = analyze(g, PLANE_INPUTS, max_calls=16, seed=0, directory="study")
        os._exit(int(result.interval != expected.interval or not result.X.equal(expected.X)))
    peek = os.WEXITED | os.WNOHANG | os.WNOWAIT
    while calls() == before and not os.waitid(os.P_PID, child, peek):
        time.sleep(0.002)
    time.sleep(moments.uniform(0, 0.08))
    os.kill(child, signal.SIGKILL)
    status = os.waitpid(child, 0)[1]
    if os.WIFEXITED(status):
        print(kills, os.WEXITSTATUS(status))
        break
    kills += 1
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has imported torch")
def test_kill_9_at_random_moments_repeats_at_most_the_run_in_flight(tmp_path):
    with start_script(tmp_path, KILLED_AT_RANDOM, stdout=subprocess.PIPE) as script:
        kills, differs_from_uninterrupted = map(int, script.communicate()[0].split())
    calls = (tmp_path / "calls").read_text().splitlines()
    assert kills >= 3 and not differs_from_uninterrupted
    assert len(set(calls)) == 16 and len(calls) <= 16 + kills
