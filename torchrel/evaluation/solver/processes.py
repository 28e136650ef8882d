"""Run a command so that none of its processes outlives the run, or the caller.

A caller that is killed cannot clean up, so a supervisor stands between it and the command. The
supervisor is this file run as a script, which is why the file imports nothing from torchrel. It
takes its job on standard input, and answers with the command's process id and then the outcome.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypedDict

import psutil

# The time between SIGTERM and SIGKILL, in which a solver can return a licence or cancel a job.
GRACE_SECONDS = 3.0
_POLL_SECONDS = 0.05
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


class Job(TypedDict):
    """A command, and the paths of its folder and standard streams."""

    command: list[str]
    folder: str
    env: dict[str, str]
    stdin: str
    stdout: str
    stderr: str
    timeout: float | None


def run(job: Job, cancelled: threading.Event) -> int:
    """Return the command's exit code, which is negative if a signal ended it.

    Raises TimeoutError, CancelledError once `cancelled` is set, or OSError if the command could
    not be run. However the call ends, the command and its descendants have ended by then.
    """
    # In a session of its own, the supervisor survives a signal to the caller's whole group.
    supervisor = subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    assert supervisor.stdin is not None
    try:
        with suppress(BrokenPipeError):
            supervisor.stdin.write(json.dumps(job).encode() + b"\n")
            supervisor.stdin.flush()
        while supervisor.poll() is None and not cancelled.is_set():
            with suppress(subprocess.TimeoutExpired):
                supervisor.wait(_POLL_SECONDS)
    finally:
        report = _dismiss(supervisor)

    match report.get("outcome"):
        case "exited":
            return report["code"]
        case "timeout":
            raise TimeoutError(f"was stopped at its time-out of {job['timeout']:g} s")
        case "unstarted":
            raise OSError(f"could not be started ({report['error']})")
    if cancelled.is_set():
        raise CancelledError("was cancelled")
    raise OSError("was stopped from outside, by a signal to the process that supervised it")


def _dismiss(supervisor: subprocess.Popen[bytes]) -> dict[str, Any]:
    """Have the supervisor end the command, and collect what it reported."""
    # Closing the pipe would not be enough: a forked copy of the caller may hold it open.
    output, _ = supervisor.communicate(b"\n")
    report: dict[str, Any] = {}
    for line in output.splitlines():
        # Other lines than the reports can come from Python's start-up hooks.
        with suppress(ValueError, TypeError):
            report.update(json.loads(line))
    if "pid" in report and "outcome" not in report:
        _kill_group(report["pid"])
    return report


def _supervise(caller: int) -> None:
    line = sys.stdin.buffer.readline()
    if not line.strip():
        return
    job: Job = json.loads(line)
    stops: list[object] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: stops.append(received))
    try:
        command = _start(job)
    except OSError as error:
        _report(outcome="unstarted", error=str(error))
        return
    try:
        _report(pid=command.pid)
        # Either a byte or the end of the pipe means stop.
        threading.Thread(target=lambda: stops.append(sys.stdin.buffer.read(1)), daemon=True).start()
        outcome = _watch(command, job["timeout"], stops, caller)
    finally:
        end_descendants([psutil.Process()], GRACE_SECONDS, lambda *_: True)
        # Only Linux hands orphans to the supervisor. Elsewhere they are reached by their group.
        _kill_group(command.pid)
        psutil.wait_procs(psutil.Process().children(), timeout=0)  # This reaps those that ended.
    _report(outcome=outcome, code=command.returncode)


def _report(**fields: object) -> None:
    # The pipe is broken if the caller has died.
    with suppress(OSError):
        os.write(sys.stdout.fileno(), f"\n{json.dumps(fields)}\n".encode())


def _start(job: Job) -> subprocess.Popen[bytes]:
    before_exec = _bind_descendants()
    with (
        open(job["stdin"], "rb") as stdin,
        open(job["stdout"], "wb") as stdout,
        open(job["stderr"], "wb") as stderr,
    ):
        return subprocess.Popen(
            job["command"],
            cwd=job["folder"],
            env=job["env"],
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            preexec_fn=before_exec,
        )


def _bind_descendants() -> Callable[[], object] | None:
    """Make sure that descendants can be ended even if they detach themselves.

    Returns:
        A function that the child must call before it starts the command, if one is needed.
    """
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
        return lambda: prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if sys.platform == "win32":
        # Descendants inherit this job object, and Windows ends them when our handle to it closes.
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        handle = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, 64-bit
        limits[4] = 0x2000  # LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        extended_limit_information = 9
        kernel.SetInformationJobObject(
            handle, extended_limit_information, limits, ctypes.sizeof(limits)
        )
        kernel.AssignProcessToJobObject(handle, ctypes.c_void_p(kernel.GetCurrentProcess()))
    return None


def _watch(command: subprocess.Popen, timeout: float | None, stops: list, caller: int) -> str:
    """Wait until the command exits or times out, `stops` gets an entry, or the `caller` dies."""
    started = time.monotonic()
    while command.poll() is None:
        if stops or (sys.platform != "win32" and os.getppid() != caller):
            return "stopped"
        if timeout is not None and time.monotonic() - started > timeout:
            return "timeout"
        with suppress(subprocess.TimeoutExpired):
            command.wait(_POLL_SECONDS)
    return "exited"


def end_descendants(
    roots: list[psutil.Process], grace: float, gets_sigterm: Callable[[Any, Any], bool]
) -> None:
    """End every descendant of some processes: first by SIGTERM, then by SIGKILL.

    Args:
        roots: The processes, which are not ended themselves.
        grace: The seconds to wait after each signal.
        gets_sigterm: A function of a root and one of its descendants. The descendants for which it
            is false get only SIGKILL.
    """
    tree: dict[psutil.Process, psutil.Process] = {}  # Each descendant, with an ancestor of it.
    # A process may fork while it is being ended, so the search is repeated. That has a limit,
    # since a process that is stuck in the kernel or belongs to another user cannot be ended.
    for force in (False, True, True, True):
        # Known descendants are searched too, since orphans can no longer be reached from a root.
        for ancestor in (*roots, *tree):
            with suppress(psutil.Error):
                tree |= dict.fromkeys(ancestor.children(recursive=True), ancestor)
        if not (alive := list(filter(is_alive, tree))):
            return
        for process in alive:
            with suppress(psutil.Error, OSError):
                if force or gets_sigterm(tree[process], process):
                    process.kill() if force else process.terminate()
        deadline = time.monotonic() + grace
        while any(map(is_alive, alive)) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def is_alive(process: psutil.Process) -> bool:
    """Whether a `process` is still running. One that only waits to be reaped is not."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _kill_group(group: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)


if __name__ == "__main__":
    _supervise(caller=int(sys.argv[1]))
    # A normal exit would wait for the lock of the thread that still reads standard input.
    os._exit(0)
