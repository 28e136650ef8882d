import _thread
import os
import signal
import sys
import threading

import psutil
import pytest

from tests.bookkeeping import PLANE_INPUTS, PLANE_PF, is_alive, records, wait_until
from torchrel.analysis import analyze
from torchrel.evaluation import ExternalSolver

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    import dask

    cluster_options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(**cluster_options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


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
