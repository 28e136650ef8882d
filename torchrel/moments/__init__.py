"""The mean and variance of Pf under a Gaussian posterior."""

from torchrel import _preload  # noqa: F401
from torchrel.moments.indicator import indicator_correlation, indicator_covariance
from torchrel.moments.summary import Moments, failure_moments

__all__ = ["Moments", "failure_moments", "indicator_correlation", "indicator_covariance"]
