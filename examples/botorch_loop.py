"""Your own BoTorch loop, with a stock SingleTaskGP and the optimal criterion with correlation.

python examples/botorch_loop.py --rounds 12 --pool-size 20000
"""

import argparse

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from torchrel.acquisition import OptimalWCO
from torchrel.moments import failure_moments


def g(X: torch.Tensor) -> torch.Tensor:
    """From n × 2 standard normal points to n × 1 margins. Failure is g ≤ 0."""
    return 2 - X[:, 1:] + torch.sin(1.5 * X[:, :1])


def fit(X: torch.Tensor, Y: torch.Tensor) -> SingleTaskGP:
    # g is exact, so the noise is fixed near the least that GPyTorch allows.
    noise = torch.full_like(Y, 2e-6 * Y.var().item())
    model = SingleTaskGP(X, Y, noise, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--batch-size", type=int, default=3)
    parser.add_argument("--pool-size", type=int, default=1024)
    options = parser.parse_args()

    pool = draw_sobol_normal_samples(2, options.pool_size, dtype=torch.float64, seed=0)
    X = 2 * draw_sobol_normal_samples(2, 8, dtype=torch.float64, seed=1)
    Y = g(X)
    model = fit(X, Y)
    for _ in range(options.rounds):
        new, _ = optimize_acqf_discrete(OptimalWCO(model, pool), options.batch_size, pool)
        X, Y = torch.cat([X, new]), torch.cat([Y, g(new)])
        model = fit(X, Y)
        moments = failure_moments(model, pool)
        print(f"{len(X):3d} calls: Pf {moments.mean:.5f}, deviation {moments.variance**0.5:.5f}")
    print(f"The true g on the same pool: Pf {(g(pool) <= 0).double().mean():.5f}")


if __name__ == "__main__":
    main()
