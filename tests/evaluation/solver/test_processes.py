import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from torchrel.evaluation.solver import processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and setsid")

# A shell, its child, and a daemon that has left both its parent and its session.
TREE = "sleep 600 & a=$!; b=$(setsid sleep 600 >/dev/null & echo $!); echo $$ $a $b >t; mv t pids; "
# Loads the module by its path, to save importing torch.
CALLER = """
import os, runpy, sys, threading, time
def fork_a_copy():
    while not os.path.exists({folder!r} + "/pids"):
        time.sleep(0.01)
    if os.fork() == 0:
        os.read(0, 1)
        os._exit(0)
    print("forked", flush=True)
threading.Thread(target=fork_a_copy).start()
runpy.run_path({module!r})["run"]({job!r}, threading.Event())
"""


def job(folder, script, timeout=None):
    return processes.Job(
        command=["/bin/sh", "-c", script],
        folder=str(folder),
        env={"PATH": os.environ["PATH"]},
        stdin=os.devnull,
        stdout=str(folder / "out"),
        stderr=str(folder / "err"),
        timeout=timeout,
    )


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def tree(folder):
    assert eventually((folder / "pids").exists)
    return [int(pid) for pid in (folder / "pids").read_text().split()]


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(("script", "code"), [("true", 0), ("exit 7", 7), ("kill 0", -15)])
def test_the_exit_code_is_returned(tmp_path, script, code):
    assert processes.run(job(tmp_path, script), threading.Event()) == code


def test_a_finished_command_leaves_no_descendant(tmp_path):
    assert processes.run(job(tmp_path, TREE), threading.Event()) == 0
    assert not any(map(alive, tree(tmp_path)))


def test_a_time_out_ends_a_tree_that_ignores_sigterm(tmp_path):
    with pytest.raises(TimeoutError, match="time-out of 1 s"):
        processes.run(job(tmp_path, f"trap '' TERM; {TREE} wait", timeout=1), threading.Event())
    assert not any(map(alive, tree(tmp_path)))


def test_a_cancelled_command_may_clean_up_first(tmp_path):
    cancelled = threading.Event()
    script = f"trap 'touch released; exit' TERM; {TREE} wait"
    with ThreadPoolExecutor() as pool:
        future = pool.submit(processes.run, job(tmp_path, script), cancelled)
        pids = tree(tmp_path)
        assert all(map(alive, pids))
        cancelled.set()
        assert isinstance(future.exception(), CancelledError)
    assert not any(map(alive, pids))
    assert (tmp_path / "released").exists()


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, SystemExit])
def test_an_interruption_of_the_caller_ends_the_tree(tmp_path, interruption):
    class Interrupting(threading.Event):
        def is_set(self):
            tree(tmp_path)
            raise interruption

    with pytest.raises(interruption):
        processes.run(job(tmp_path, TREE + "wait"), Interrupting())
    assert not any(map(alive, tree(tmp_path)))


@pytest.mark.parametrize("whole_group", [False, True])
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_killed_caller_leaves_no_solver_even_if_it_had_forked(tmp_path, name, whole_group):
    script = CALLER.format(
        folder=str(tmp_path), module=processes.__file__, job=job(tmp_path, TREE + "wait")
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as caller:
        assert caller.stdout.readline() == b"forked\n"
        pids = tree(tmp_path)
        pids.append(psutil.Process(pids[0]).ppid())
        assert all(map(alive, pids))
        (os.killpg if whole_group else os.kill)(caller.pid, signal.Signals[name])
        assert eventually(lambda: not any(map(alive, pids)))


def test_a_killed_supervisor_is_an_error_and_leaves_no_solver(tmp_path):
    script = "sleep 600 & sleep 0.5; echo $$ $! >t; mv t pids; wait"
    with ThreadPoolExecutor() as pool:
        future = pool.submit(processes.run, job(tmp_path, script), threading.Event())
        pids = tree(tmp_path)
        psutil.Process(pids[0]).parent().kill()
        with pytest.raises(OSError, match="stopped from outside"):
            future.result()
    assert eventually(lambda: not any(map(alive, pids)))
