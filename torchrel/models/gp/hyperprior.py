"""Bounds and Gaussian priors for a model's parameters θ, most of which are logarithms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class ParameterPrior:
    """For p parameters: three vectors of length p, and the p × p covariance."""

    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    log_density: Callable[[Tensor], Tensor] | None = None
    """A prior that the user has set. It also holds in a fit by maximum likelihood."""

    @staticmethod
    def normal(
        count: int, bounds: tuple[float, float], mean: float, deviation: float, common: float = 0.0
    ) -> "ParameterPrior":
        """`count` parameters, each with an independent `deviation` from a value that they share.

        That value has the `mean`, and the standard deviation `common`.
        """
        lower, upper, means = (np.full(count, float(value)) for value in (*bounds, mean))
        return ParameterPrior(lower, upper, means, common**2 + deviation**2 * np.eye(count))

    @staticmethod
    def joined(priors: Sequence["ParameterPrior"]) -> "ParameterPrior":
        """Independent groups of parameters, one after the other."""
        size = sum(len(prior.mean) for prior in priors)
        vectors, covariance, start = np.zeros((3, size)), np.zeros((size, size)), 0
        densities = []
        for prior in priors:
            at = slice(start, start := start + len(prior.mean))
            vectors[:, at] = prior.lower, prior.upper, prior.mean
            covariance[at, at] = prior.covariance
            densities += [(prior.log_density, at)] if prior.log_density else []

        def log_density(theta: Tensor) -> Tensor:
            return sum((density(theta[at]) for density, at in densities), theta.new_zeros(()))

        lower, upper, mean = vectors
        return ParameterPrior(lower, upper, mean, covariance, log_density if densities else None)

    def shifted(self, offset: np.ndarray | float) -> "ParameterPrior":
        """The prior of θ + `offset`."""
        lower, upper, mean = (values + offset for values in (self.lower, self.upper, self.mean))
        return ParameterPrior(lower, upper, mean, self.covariance)
