"""Runs OpenTURNS's subset sampling in its own process, and evaluates g for it."""

import os
import pickle
import subprocess
import time
from typing import Any

import numpy as np

from benchmarks.peers.environment import CHECKOUT, OPENTURNS
from benchmarks.peers.runner import ONE_THREAD
from benchmarks.references import margin
from benchmarks.store import Record
from torchrel.problems import Problem

SAMPLES_A_LEVEL = 10_000
# A run that is stuck on a plateau is ended after this many levels, by an error in its g.
MOST_LEVELS = 30
# As `simulate` does, g gets no more points at once than keep its many margins in the cache.
BLOCK_NUMBERS = 2**20


class Subset:
    """The peer's process, as a context manager."""

    def __enter__(self) -> "Subset":
        command = [str(OPENTURNS.python()), "-E", "-m", "benchmarks.peers.subset_worker"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._worker = subprocess.Popen(command, cwd=CHECKOUT, env=os.environ | ONE_THREAD, **pipes)
        pickle.load(self._worker.stdout)
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.kill()
        self._worker.communicate()

    def run(self, problem: Problem, seed: int) -> Record:
        """One run: `pf` or None, `calls`, and `cpu_seconds` for OpenTURNS and g together."""
        dim, calls, seconds = problem.inputs.dim, 0, 0.0
        margins = problem.g(problem.inputs.sample(1)).numel()
        rows = BLOCK_NUMBERS // max(dim, margins)
        reply = self._exchange({"dim": dim, "seed": seed, "size": SAMPLES_A_LEVEL})
        while isinstance(reply, bytes):
            u, start = np.frombuffer(reply).reshape(-1, dim).copy(), time.process_time()
            y = np.concatenate([margin(problem, u[k : k + rows]) for k in range(0, len(u), rows)])
            calls, seconds = calls + len(u), seconds + time.process_time() - start
            reply = self._exchange(y.tobytes() if calls < MOST_LEVELS * SAMPLES_A_LEVEL else None)
        return reply | {"calls": calls, "cpu_seconds": round(reply["cpu_seconds"] + seconds, 4)}

    def _exchange(self, message: Any) -> Any:
        pickle.dump(message, self._worker.stdin)
        self._worker.stdin.flush()
        return pickle.load(self._worker.stdout)
