"""Evaluate g on a Dask cluster: each free worker gets a new point at once.

Needs `pip install ".[dask]"`. This cluster is local; docs/solvers.md has one for Slurm.
"""

import time

from distributed import Client, LocalCluster

import torchrel as tr

INPUTS = tr.Inputs({"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.Gumbel(mean=150, std=30)})


def margin(R: float, S: float) -> float:
    time.sleep(0.2)  # Your solver goes here.
    return R - S


def main() -> None:
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        # Nothing listens beyond this machine, the scheduler's status pages included.
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        print(tr.analyze(margin, INPUTS, executor=client, seed=0))


# Dask's workers import this file, and must not start clusters of their own.
if __name__ == "__main__":
    main()
