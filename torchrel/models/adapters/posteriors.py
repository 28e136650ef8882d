"""The two questions that the rest of the package asks of a Gaussian posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from botorch.models.model import Model
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from torchrel.models.adapters.kriging import Kriging, check_width, process_of
from torchrel.models.gp import Process

# A BoTorch posterior builds the covariance of all its points, so it gets few at a time.
_CHUNK, _GPU_CHUNK = 256, 2048


class Posterior(Protocol):
    """A Gaussian random function of x. It answers on the device of its argument."""

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation at each row of `x` (N × d)."""

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from points (n × d) to their covariance with `columns` (m × d), n × m."""


@dataclass(frozen=True)
class ModelPosterior:
    """Any single-output BoTorch model that is Gaussian or an ensemble, read through `posterior`."""

    model: Model

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        """The points in chunks, in the model's dtype and on its device."""
        x = x.to(next(self.model.parameters(), x))
        return x.split(_CHUNK if x.is_cpu else _GPU_CHUNK)

    def _joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(x)
        if isinstance(posterior, EnsemblePosterior):
            return _ensemble_moments(posterior)
        # `variance` would be clamped at a floor in the output's own units.
        distribution = getattr(posterior, "distribution", None)
        if distribution is None or not hasattr(distribution, "covariance_matrix"):
            cure = "Use a model with a Gaussian posterior, or an ensemble."
            if hasattr(self.model, "outcome_transform"):
                cure = "Leave out its nonlinear outcome transform, and transform the data yourself."
            raise TypeError(
                f"The posterior of this {type(self.model).__name__} is not Gaussian, but a "
                f"{type(posterior).__name__}. {cure}"
            )
        return distribution.mean, distribution.covariance_matrix

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for chunk in self._chunks(x):
            mean, covariance = self._joint(chunk)
            means.append(mean)
            variances.append(covariance.diagonal().clone())
        floor = torch.finfo(x.dtype).tiny ** 0.5
        return torch.cat(means).to(x), torch.cat(variances).to(x).clamp(min=floor).sqrt()

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        chunks = self._chunks(columns)

        def tile(rows: Tensor, chunk: Tensor) -> Tensor:
            return self._joint(torch.cat([rows, chunk]))[1][: len(rows), len(rows) :]

        return lambda rows: torch.cat(
            [torch.cat([tile(block, chunk) for chunk in chunks], 1) for block in self._chunks(rows)]
        ).to(rows)


def _ensemble_moments(posterior: EnsemblePosterior) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the members' predictions, which stand for a normal posterior."""
    if posterior.ensemble_size < 2:
        raise ValueError(
            "A model with one prediction at each point has no uncertainty to learn from. Use a "
            "Gaussian process, or an ensemble of several members."
        )
    members = posterior.values[..., 0].T
    covariance = torch.cov(members, aweights=posterior.weights).view(len(members), -1)
    return posterior.mean[:, 0], covariance


@dataclass(frozen=True)
class Shifted:
    """A posterior less a threshold."""

    posterior: Posterior
    threshold: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.threshold):
            raise ValueError(f"threshold must be a finite number, got {self.threshold!r}.")

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self.posterior.marginals(x)
        return mean - self.threshold, deviation

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self.posterior.covariance_with(columns)

    def on(self, device: torch.device) -> "Shifted":
        """With a Kriging's factors on `device`. Any other model holds its own tensors."""
        inner = self.posterior
        return Shifted(inner.on(device) if isinstance(inner, Process) else inner, self.threshold)


@dataclass(frozen=True)
class Projected:
    """A posterior that is read where `project` moves each point."""

    posterior: Posterior
    project: Callable[[Tensor], Tensor]

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.marginals(self.project(x))

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        covariance = self.posterior.covariance_with(self.project(columns))
        return lambda rows: covariance(self.project(rows))


def posterior_of(model: Model) -> Posterior:
    """The fastest view of `model`: its own factor for a Kriging, `posterior` for the rest."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected a BoTorch model, got {type(model).__name__}.")
    if model.num_outputs != 1:
        raise ValueError(
            f"The model has {model.num_outputs} outputs. Pass a model of one limit state."
        )
    try:
        batch_shape = tuple(model.batch_shape or ())
    except NotImplementedError:
        batch_shape = ()
    if batch_shape:
        raise ValueError(f"The model is a batch of shape {batch_shape}. Pass a single model.")
    return process_of(model) if isinstance(model, Kriging) else ModelPosterior(model)


def model_on(model: Model, device: torch.device) -> Model:
    """`model.to(device)`, without the cached predictions that GPyTorch would leave behind."""
    if all(parameter.device == device for parameter in model.parameters()):
        return model
    training = model.training
    return model.train().to(device).train(training)


def checked_points(name: str, x: Tensor, model: Model) -> Tensor:
    """A user's points (… × d) for `model`, in the float64 that posteriors work in."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}. Use torch.as_tensor.")
    if isinstance(model, Kriging):
        check_width(model, x)
    if not x.isfinite().all():
        # Such a point would score NaN, which an argmax takes for the best value.
        raise ValueError(f"{name} holds NaN or infinity. Leave those rows out.")
    return x.double()
