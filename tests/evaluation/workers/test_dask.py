import _thread
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager

import psutil
import pytest

from tests.bookkeeping import PLANE_INPUTS, PLANE_PF, is_alive, records, small_budgets, wait_until
from torchrel import ExternalSolver
from torchrel.analysis import analyze

distributed = pytest.importorskip("distributed")
pytestmark = small_budgets


@contextmanager
def local_client(folder, workers, threads):
    import dask

    cluster_options = {
        "n_workers": workers,
        "threads_per_worker": threads,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": "127.0.0.1:0",
        "local_directory": str(folder),
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1 if workers > 1 else 0}),
        distributed.LocalCluster(**cluster_options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask"), workers=2, threads=1) as client:
        yield client


def test_only_the_point_that_kills_a_shared_worker_is_a_failed_run(tmp_path):
    def g(x1, x2):
        if x1 == x2 == 0:
            (tmp_path / "deaths" / str(os.getpid())).touch()
            os._exit(1)
        while os.getpid() == first_worker:
            time.sleep(0.01)
        return 1.0

    (tmp_path / "deaths").mkdir()
    with local_client(tmp_path, workers=1, threads=4) as client:
        first_worker = client.submit(os.getpid).result()
        result = analyze(g, PLANE_INPUTS, executor=client, max_calls=4, batch_size=4, seed=0)
    assert result.y.isnan().tolist() == [True, False, False, False]
    assert len(list((tmp_path / "deaths").iterdir())) == 2


def test_a_run_whose_worker_is_killed_moves_to_another(client, tmp_path):
    def g(x1, x2):
        (tmp_path / f"call {x1!r}").touch()
        if len(list(tmp_path.glob("call *"))) >= 4:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
                psutil.Process().kill()
            except FileExistsError:
                pass
        return 2 - (x1 + x2) / 2**0.5

    result = analyze(g, PLANE_INPUTS, executor=client, seed=0)
    assert (tmp_path / "killed").exists()
    assert result.converged and result.pf == pytest.approx(PLANE_PF, rel=0.05)
    assert (result.n_calls, result.n_failed) == (len(list(tmp_path.glob("call *"))), 0)


def test_a_point_that_kills_every_worker_is_a_failed_run(client, tmp_path):
    with pytest.raises(distributed.KilledWorker):
        g = lambda x1, x2: os._exit(1)  # noqa: E731
        analyze(g, PLANE_INPUTS, executor=client, max_calls=1, directory=tmp_path)
    assert records(tmp_path, "tell")[0]["error"].startswith("KilledWorker")


def test_ctrl_c_ends_the_solvers_on_the_cluster(client, tmp_path):
    hang = "import os, sys, time; open(f'{sys.argv[1]}/{os.getpid()}.pid', 'w'); time.sleep(600)"
    command = [sys.executable, "-c", hang, str(tmp_path)]
    solver = ExternalSolver(command, lambda folder, x1, x2: x1, directory=tmp_path / "runs")

    client.wait_for_workers(2)  # Or both runs could queue on the one that is back first.

    def interrupt():
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        _thread.interrupt_main()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            analyze(solver, PLANE_INPUTS, executor=client)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not any(is_alive(int(file.stem)) for file in tmp_path.glob("*.pid"))
