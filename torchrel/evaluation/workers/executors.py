"""Where g runs: in this thread, in local processes, on a user's executor, or on Dask."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import cloudpickle
import loky
import psutil
from loky.process_executor import TerminatedWorkerError

from torchrel._base import check_count
from torchrel.evaluation.solver import processes
from torchrel.evaluation.solver.external import ExternalSolver
from torchrel.evaluation.workers import worker

Call = Callable[[], Any]
Models = dict[str, Callable[..., Any]]
"""The functions that are to be run, by what a message calls them."""

# The time between SIGTERM and SIGKILL. A solver's supervisor waits its own grace period before it
# kills the solver, so it gets a second more.
_GRACE_SECONDS = processes.GRACE_SECONDS + 1


class Inline:
    """Runs g in the caller's thread, and is the base class of the other places where g can run.

    A future's result is what g returned or raised, and the seconds that it took. If the future
    itself holds an exception, then the executor has failed, and not g.
    """

    shares_workers = False
    """Whether a worker's death can end other runs than the one that caused it."""

    def capacity(self) -> int:
        """How many calls to keep in flight."""
        return 1

    def submit(self, call: Call) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(worker.attempt(call, os.getpid()))
        if isinstance(output := future.result()[0], SystemExit):  # g means to end this process.
            raise output
        return future

    def killed_its_worker(self, error: BaseException) -> bool:
        """Whether a future's exception means that its worker died, and that others can go on."""
        return False

    def close(self, abandoned: list[Future[Any]]) -> None:
        """Stop the runs in `abandoned`, and free what was made for this analysis."""


class LocalWorkers(Inline):
    """Processes on this machine. Each is a pool of its own, as one death breaks a whole pool."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._latest: dict[loky.ProcessPoolExecutor, Future[Any]] = {}
        self._pids: dict[loky.ProcessPoolExecutor, Future[int]] = {}

    def capacity(self) -> int:
        return self._count

    def submit(self, call: Call) -> Future[Any]:
        idle = next((pool for pool, future in self._latest.items() if future.done()), None)
        pool = idle or self._start()
        try:
            self._latest[pool] = pool.submit(worker.attempt, call, os.getpid())
        except loky.BrokenProcessPool:
            if idle is None:
                raise
            del self._latest[pool], self._pids[pool]
            pool.shutdown(kill_workers=True)
            return self.submit(call)
        return self._latest[pool]

    def killed_its_worker(self, error: BaseException) -> bool:
        return isinstance(error, TerminatedWorkerError)

    def close(self, abandoned: list[Future[Any]]) -> None:
        busy = [pool for pool, future in self._latest.items() if not future.done()]
        workers = []
        for pool in busy:
            # A worker that has not yet reported its process id has started no program.
            with contextlib.suppress(TimeoutError, loky.BrokenProcessPool, psutil.Error):
                workers.append(psutil.Process(self._pids[pool].result(timeout=0)))
                workers[-1].suspend()  # Otherwise g might start its next program.
        # loky would end the programs by SIGKILL, which leaves their licences taken.
        processes.end_descendants(workers, _GRACE_SECONDS, worker.gets_sigterm)
        for pool in self._latest:
            pool.shutdown(kill_workers=pool in busy)

    def _start(self) -> loky.ProcessPoolExecutor:
        # The cores are divided among the workers, whose libraries would otherwise each use all.
        threads = os.environ.get("OMP_NUM_THREADS", str(max(1, loky.cpu_count() // self._count)))
        env, arguments = {"OMP_NUM_THREADS": threads}, (os.getpid(), _GRACE_SECONDS)
        pool = loky.ProcessPoolExecutor(1, initializer=worker.serve, initargs=arguments, env=env)
        self._pids[pool] = pool.submit(os.getpid)
        return pool


class UserExecutor(Inline):
    """The user's executor, which stays open afterwards."""

    def __init__(self, executor: Executor, count: int | None, models: Models) -> None:
        self._executor, self._count, self._models = executor, count, models

    def capacity(self) -> int:
        # Executors have no public size, but the standard ones and loky's agree on this name.
        return self._count or getattr(self._executor, "_max_workers", None) or loky.cpu_count()

    def submit(self, call: Call) -> Future[Any]:
        return self._executor.submit(worker.attempt, call, os.getpid())

    def close(self, abandoned: list[Future[Any]]) -> None:
        for future in abandoned:
            future.cancel()
        for model in self._models.values() if abandoned else ():
            if isinstance(model, ExternalSolver):
                self._cancel_solver(model)

    def _cancel_solver(self, solver: ExternalSolver) -> None:
        solver.cancel()


class DaskCluster(UserExecutor):
    """A `distributed.Client`, whose workers may come and go."""

    # Dask counts a death against every task that runs or waits on the worker.
    shares_workers = True

    def __init__(self, client: Any, count: int | None, models: Models) -> None:
        super().__init__(client.get_executor(pure=False), count, models)
        self._client = client

    def capacity(self) -> int:
        # One task waits even while there is no worker, so that an adaptive cluster starts one.
        return self._count or max(1, sum(self._client.nthreads().values()))

    def killed_its_worker(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def _cancel_solver(self, solver: ExternalSolver) -> None:
        # Cancelling a Dask future does not stop a task that has begun.
        with contextlib.suppress(Exception):
            self._client.run(solver.cancel, on_error="ignore")


def choose_place(
    g: Callable[..., Any], workers: int | None, executor: Any, coarse: Any = None
) -> Inline:
    """Where g and any `coarse` model run. Refuses one that cannot be sent there."""
    models = {"g": g} | ({} if coarse is None else {"The coarse model": coarse})
    if workers is not None:
        check_count("workers", workers)
    if executor is None and workers is None:
        return Inline()
    if executor is None or (hasattr(executor, "get_executor") and hasattr(executor, "nthreads")):
        for name, model in models.items():
            try:
                cloudpickle.dumps(model)
            except Exception as error:
                raise TypeError(
                    f"{name} cannot be sent to another process ({error}). Open files, locks and "
                    "connections inside it, or use threads: executor=ThreadPoolExecutor(4)."
                ) from error
        if executor is None:
            return LocalWorkers(workers or 1)
        return DaskCluster(executor, workers, models)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}. "
            "For local processes, pass workers=4; for a Dask cluster, Client(cluster)."
        )
    return UserExecutor(executor, workers, models)
