"""OpenTURNS's subset sampling, in its own environment, for one job after another.

Millions of numbers cross the pipe, so the messages are pickles of plain values and raw bytes. The
worker sends standard normal points and gets their margins, and ends each job with a dict. Its CPU
time leaves out all that it spends on that exchange.
"""

import pickle
import sys
import time
from typing import Any

import numpy as np
import openturns as ot


def exchange(message: Any) -> Any:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    return pickle.load(sys.stdin.buffer)


def run(dim: int, seed: int, size: int) -> dict[str, Any]:
    exchanging = 0.0

    def g(u: ot.Sample) -> np.ndarray:
        nonlocal exchanging
        start = time.process_time()
        values = np.frombuffer(exchange(np.asarray(u).tobytes())).reshape(-1, 1).copy()
        exchanging += time.process_time() - start
        return values

    start = time.process_time()
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(dim, 1, func_sample=g)
    margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    sampling = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.LessOrEqual(), 0.0))
    # A block has one point of each Markov chain. That is as accurate as the default blocks of one
    # point, and far faster. Larger blocks would cut the chains short.
    block = round(size * sampling.getConditionalProbability())
    sampling.setBlockSize(block)
    sampling.setMaximumOuterSampling(size // block)
    try:
        sampling.run()
        pf = sampling.getResult().getProbabilityEstimate()
    except Exception:  # OpenTURNS raises several types, as when g has a plateau.
        pf = None
    return {"pf": pf, "cpu_seconds": time.process_time() - start - exchanging}


if __name__ == "__main__":
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    job = exchange("started")
    while job is not None:
        job = exchange(run(**job))
