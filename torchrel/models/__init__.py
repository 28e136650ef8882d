"""Kriging as GPyTorch exact GPs and BoTorch models: kernels, trends, warps, fitting, choice."""

from torchrel.models.adapters.kriging import Kriging

__all__ = ["Kriging"]
