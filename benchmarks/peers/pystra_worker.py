"""One run of Pystra's active learning, in its own environment."""

from typing import Any

import numpy as np
import pystra
from pystra import active_learning as al

from benchmarks.peers.protocol import evaluate, report, serve


def remote_g(**columns: np.ndarray) -> np.ndarray:
    return evaluate(np.column_stack([columns[f"u{i}"] for i in range(len(columns))]))


class Reporting(al.AllCriteria):
    """Stops as its criteria do, and reports each estimate, in case the run is cut short."""

    def should_stop(self, history: tuple) -> bool:
        report(pf=history[-1].failure_probability)
        return super().should_stop(history)


class Subset(al.SubsetSimulationEstimator):
    """Makes the final estimate from Pystra's default of four replications, however it explores.

    Exploring after every call is nearly all of a run's time, so two replications there halve it.
    """

    def estimate(self, *args: Any, **kwargs: Any) -> al.ReliabilityEstimate:
        return al.SubsetSimulationEstimator(n_samples=self.n_samples).estimate(*args, **kwargs)


def options(setting: str, dim: int) -> dict[str, Any]:
    default_stop = Reporting(criteria=(al.LearningThreshold(),))
    # The combined rule as Pystra's documentation of AllCriteria gives it.
    beta_stop = Reporting(criteria=(al.BetaBounds(consecutive=2), al.BetaStability(consecutive=2)))
    settings: dict[str, dict[str, Any]] = {
        "default": {"stopping_criterion": default_stop},
        "best": {
            "surrogate": "pc_kriging",
            # Pystra refuses a full cubic basis from 38 inputs on, and advises a smaller q-norm.
            "surrogate_kwargs": {"q_norm": 1.0 if dim < 38 else 0.75},
            "estimator": Subset(n_samples=20_000, n_replications=2),
            "stopping_criterion": beta_stop,
        },
    }
    return settings[setting]


def run(dim: int, setting: str, seed: int, overrides: dict[str, Any]) -> None:
    model = pystra.StochasticModel()
    for i in range(dim):
        model.add_variable(pystra.Normal(f"u{i}", 0.0, 1.0))
    analysis = al.ActiveLearning(
        model, pystra.LimitState(remote_g), rng=seed, **options(setting, dim) | overrides
    )
    result = analysis.run()
    report(pf=result.failure_probability, converged=result.converged, status=result.status)


if __name__ == "__main__":
    serve(run)
