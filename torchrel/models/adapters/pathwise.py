"""Teaches BoTorch's pathwise samplers our kernels, and the uncertainty of a `Kriging`'s trend."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from botorch.sampling.pathwise.features.maps import FeatureMap
from botorch.sampling.pathwise.paths import GeneralizedLinearPath
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from torchrel.models.adapters.kriging import Kriging, process_of
from torchrel.models.adapters.modules import PartKernel, SumKernel
from torchrel.models.gp import Features


class _Features(FeatureMap):
    """The outputs of `maps` side by side, at the `inputs` of points such as `like`."""

    def __init__(self, inputs: Features, maps: Sequence[Features], like: Tensor) -> None:
        super().__init__()
        self._inputs, self._maps = inputs, list(maps)
        # BoTorch puts the output scale in front of this transform, so there must be one.
        self.input_transform, self.output_transform = None, torch.nn.Identity()
        self.num_outputs, self.batch_shape = self.forward(like).shape[-1], torch.Size()

    def forward(self, x: Tensor) -> Tensor:
        inputs = self._inputs(x)
        return torch.cat([features(inputs) for features in self._maps], -1)


@GenKernelFeatures.register(PartKernel)
def _of_part(kernel: PartKernel, *, num_inputs: int, num_outputs: int) -> FeatureMap:
    part, theta = kernel.part, kernel.theta.detach().clone()
    origin = theta.new_zeros(1, num_inputs)
    features = part.random_features(theta, num_outputs, part.inputs(origin))
    return _Features(part.inputs, [features], origin)


@GenKernelFeatures.register(SumKernel)
def _of_sum(kernel: SumKernel, *, num_inputs: int, num_outputs: int) -> FeatureMap:
    maps = [
        gen_kernel_features(each, kernel.width(num_inputs), num_outputs) for each in kernel.kernels
    ]
    return _Features(kernel.features, maps, next(kernel.parameters()).new_zeros(1, num_inputs))


@GaussianUpdate.register(Kriging, FixedNoiseGaussianLikelihood)
def _update(
    model: Kriging,
    likelihood: FixedNoiseGaussianLikelihood,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
    **others: Any,
) -> GeneralizedLinearPath:
    """Matheron's rule: a prior path, plus the Kriging prediction of its errors at the data.

    That prediction estimates the trend anew for each path, which adds the trend's uncertainty.
    """
    if given := [name for name, value in others.items() if value is not None]:
        raise TypeError(f"A Kriging updates paths at its own data and noise, so omit {given[0]}=.")
    process = process_of(model)
    targets = model.train_targets if target_values is None else target_values
    errors = targets - sample_values - likelihood.noise.sqrt() * torch.randn_like(sample_values)
    weights = process.solve(errors.unsqueeze(-2))[0].squeeze(-2)
    features = _Features(torch.nn.Identity(), [process.regressors], process.x)
    return GeneralizedLinearPath(features, weights)
