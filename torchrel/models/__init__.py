"""Surrogates: the Gaussian process, its parts, the choice of its form, and its BoTorch models."""

from torchrel import _preload  # noqa: F401
from torchrel.models.adapters import pathwise  # noqa: F401 (it registers with BoTorch)
from torchrel.models.adapters.kriging import Kriging

__all__ = ["Kriging"]
