"""Any posterior as a BoTorch model."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from torchrel.models.adapters.kriging import gaussian_posterior
from torchrel.models.adapters.posteriors import Posterior


class PosteriorModel(Model):
    """For a surrogate that is no single Kriging. It predicts, and cannot take further data."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.source = posterior

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at `X` (… × q × d). Noise is added only if a tensor gives it."""
        X, q = X.double(), X.shape[-2]
        mean, std = (part.view(X.shape[:-1]) for part in self.source.marginals(X.flatten(0, -2)))
        covariance = torch.diag_embed(std.square())
        if q > 1:
            joint = [self.source.covariance_with(x)(x) for x in X.reshape(-1, *X.shape[-2:])]
            apart = 1 - torch.eye(q, dtype=X.dtype, device=X.device)
            covariance = covariance + torch.stack(joint).view(covariance.shape) * apart
        return gaussian_posterior(mean, covariance, observation_noise, posterior_transform, X)
