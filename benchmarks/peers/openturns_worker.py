"""One run of OpenTURNS's active learning, in its own environment.

It follows the example in its manual: a Latin hypercube on ± 4 deviations, a Matérn kernel, and the
U function with its stop at 2. Subset sampling, at its default size, reaches the rare failures.
"""

from typing import Any

import numpy as np
import openturns as ot
from openturns import experimental

from benchmarks.peers.protocol import evaluate, report, serve

SAMPLES_A_LEVEL = 10_000
MAX_CALLS = 400


def run(dim: int, setting: str, seed: int, overrides: dict[str, Any]) -> None:
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    box = ot.JointDistribution([ot.Uniform(-4.0, 4.0)] * dim)
    design = ot.LHSExperiment(box, dim + 8).generate()  # The manual has 10 points in 2 inputs.
    values = ot.Sample(evaluate(np.array(design))[:, None])
    kernel = ot.MaternModel([4.0] * dim, 2.5)
    # Under the manual's constant trend the surrogate may fail nowhere, and the sampling never ends.
    trend = ot.LinearBasisFactory(dim).build()
    fitter = ot.GaussianProcessFitter(design, values, kernel, trend)

    def g(u: ot.Sample) -> np.ndarray:
        # The estimate that chose this point is reported now, in case the run is cut short.
        report(pf=learning.getSimulationAlgorithm().getResult().getProbabilityEstimate())
        return evaluate(np.array(u))[:, None]

    margin = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=g), ot.RandomVector(ot.Normal(dim))
    )
    sampling = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.LessOrEqual(), 0.0))
    sampling.setBlockSize(SAMPLES_A_LEVEL)
    sampling.setMaximumOuterSampling(1)
    learning = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampling, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    learning.setConvergenceCriterion(learning.ACTIVE_LEARNING)
    learning.setMaximumIterations(MAX_CALLS - len(design))
    learning.setSimulationAlgorithmSeed(seed)
    learning.run()
    converged = learning.getHasConverged()
    report(
        pf=learning.getResult().getProbabilityEstimate(),
        converged=converged,
        status="converged" if converged else "max_iterations",
    )


if __name__ == "__main__":
    serve(run)
