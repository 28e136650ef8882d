"""The code that runs beside g in a worker.

It travels by value and imports nothing from torchrel, which spares each local worker the seconds
and the memory that importing torch takes.
"""

import contextlib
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

_WATCH_SECONDS = 0.5


def attempt(call: Callable[[], Any], caller: int) -> Any:
    """What `call` returns or raises, so that a future's own exception is never g's."""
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


def serve(caller: int) -> None:
    """Make this process end with `caller`, and not before."""
    # A solver that heard Ctrl-C might stop early and still report a value.
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()
    threading.Thread(target=_end_with, args=(psutil.Process(caller),), daemon=True).start()


def _end_with(caller: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    for child in reversed(psutil.Process().children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
