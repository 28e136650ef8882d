"""Run a peer in its own process on one of our problems, and evaluate g for it."""

import contextlib
import json
import os
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.peers.environment import CHECKOUT, PYSTRA, Peer
from benchmarks.references import margin
from benchmarks.store import Record
from torchrel import problems

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_peer(
    peer: Peer,
    python: Path,
    problem: problems.Problem,
    setting: str,
    seed: int,
    *,
    time_limit: float | None = None,
    enough: Callable[[Record], bool] = lambda outcome: False,
    **overrides: Any,
) -> Record:
    """One run on one thread: `pf`, `calls`, `converged`, `status`, `seconds`, `cpu_seconds`.

    `trace` pairs the calls so far with each estimate on the way. A system's margins reach the peer
    as one number. `overrides` go to Pystra's `ActiveLearning`.

    The clock starts after the peer is imported. A run cut off by `time_limit`, in seconds of CPU so
    that other load does not count against it, has the status "timed_out", its last estimate (or
    None), and its calls so far, which are a lower bound. So has one that `enough` ends.
    """
    job = {"dim": problem.inputs.dim, "setting": setting, "seed": seed, "overrides": overrides}
    outcome: Record = {"pf": None, "calls": 0, "converged": False, "cpu_seconds": None}
    trace: dict[int, float] = {}
    command = [str(python), "-E", "-m", f"benchmarks.peers.{peer.name}_worker", json.dumps(job)]
    pipe = subprocess.PIPE
    worker = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, cwd=CHECKOUT, env=os.environ | ONE_THREAD
    )
    assert worker.stdin and worker.stdout
    ended, expired = threading.Event(), threading.Event()
    deadline = threading.Thread(target=_watch, args=(worker.pid, time_limit, ended, expired))
    # The pipe breaks, or a line is torn, when the deadline falls in the middle of an exchange.
    with contextlib.suppress(BrokenPipeError, json.JSONDecodeError), worker:
        if not worker.stdout.readline():
            raise RuntimeError(f"{peer.title} did not start under {python}; its error is above.")
        start = time.perf_counter()
        deadline.start()
        try:
            for message in map(json.loads, worker.stdout):
                outcome |= message.get("report", {})
                if message.get("report", {}).get("pf") is not None:
                    trace[outcome["calls"]] = float(f"{outcome['pf']:.4g}")
                if "u" in message and enough(outcome):
                    expired.set()
                    break
                if "u" in message:
                    values = margin(problem, np.array(message["u"], dtype=float))
                    outcome["calls"] += len(values)
                    worker.stdin.write(json.dumps(values.tolist()).encode() + b"\n")
                    worker.stdin.flush()
                if "status" in outcome:
                    break
        finally:
            seconds = time.perf_counter() - start
            ended.set()
            worker.kill()
    outcome.setdefault("status", "timed_out" if expired.is_set() else "error")
    return outcome | {"seconds": round(seconds, 2), "trace": [*map(list, trace.items())]}


def _watch(pid: int, limit: float | None, ended: threading.Event, expired: threading.Event) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        start = sum(process.cpu_times()[:2])
        while limit and not ended.wait(0.25):
            if sum(process.cpu_times()[:2]) - start >= limit:
                expired.set()
                process.kill()
                return


def time_rastrigin(
    seed: int = 0, *, max_iterations: int = 700, python: str | None = None
) -> Record:
    """Pystra's U run on Rastrigin with the paper's pool and initial design sizes, on one thread.

    The likelihood search has no restarts, which is Pystra's fastest setting.
    """
    return run_peer(
        PYSTRA,
        PYSTRA.python(python),
        problems.get("rastrigin"),
        "default",
        seed,
        n_candidates=10_000,
        n_initial=12,
        max_iterations=max_iterations,
        surrogate_kwargs={"n_restarts": 0},
    )
