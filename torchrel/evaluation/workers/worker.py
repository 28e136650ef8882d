"""The code that runs beside g in a worker.

This module and `processes`, the only one of torchrel's that it uses, are pickled by value. So a
local worker need not import torchrel, and is spared the time and memory that importing torch takes.
"""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle
import psutil

from torchrel.evaluation.solver import processes

_WATCH_SECONDS = 0.5


def attempt(call: Callable[[], Any], caller: int) -> tuple[Any, float]:
    """What `call` returns or raises, and the seconds that it took.

    g's exception is returned, so that an exception of the future always means a failed executor.
    `caller` is the id of the process that runs the analysis.
    """
    started = time.perf_counter()
    return _output(call, caller), time.perf_counter() - started


def _output(call: Callable[[], Any], caller: int) -> Any:
    try:
        return call()
    except (Exception, SystemExit) as error:
        if os.getpid() == caller:
            return error
        trace = "".join(traceback.format_exception(error)).rstrip()
        try:
            portable = pickle.loads(cloudpickle.dumps(error))
            portable.add_note(f"In the worker:\n{trace}")
        except Exception:  # Many exception classes cannot be rebuilt from their arguments.
            portable = RuntimeError(f"{type(error).__name__}: {error}")
            portable.add_note(f"In the worker:\n{trace}")
        return portable


def serve(caller: int, grace: float) -> None:
    """Set up a worker process, so that it ignores Ctrl-C and ends when `caller` does."""
    # A solver that received Ctrl-C might stop early, and report a wrong value.
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()
    threading.Thread(target=_end_with, args=(psutil.Process(caller), grace), daemon=True).start()


def gets_sigterm(worker: psutil.Process, process: psutil.Process) -> bool:
    """Whether to send SIGTERM to a `process` that descends from a `worker`, when that is ended.

    A child with a session of its own, as a solver's supervisor has, passes the signal on to its
    descendants. A second signal would interrupt the solver's handler of the first.
    """
    return sys.platform == "win32" or worker.pid in (process.ppid(), os.getsid(process.pid))


def _end_with(caller: psutil.Process, grace: float) -> None:
    while processes.is_alive(caller):
        time.sleep(_WATCH_SECONDS)
    processes.end_descendants([psutil.Process()], grace, gets_sigterm)
    os._exit(1)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
cloudpickle.register_pickle_by_value(processes)
