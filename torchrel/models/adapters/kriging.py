"""Kriging as a GPyTorch exact GP and a BoTorch model."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchrel._base.devices import HOST, to_device
from torchrel.models.gp.fitting import maximum_likelihood
from torchrel.models.gp.forms import Form, check_kernel_and_trend
from torchrel.models.gp.process import NUGGET, Prior, Process
from torchrel.models.gp.trends import basis, check_determined

# A fit makes thousands of operations and waits on hundreds. Up to this many points each is too
# small for a GPU, so the host does them.
_MOST_HOST_POINTS = 1000


@dataclass(frozen=True)
class Standardizer:
    """Centres and scales points, so that one range of length scales suits any units."""

    centre: Tensor
    scale: Tensor

    @staticmethod
    def of(x: Tensor) -> "Standardizer":
        rows = x.detach().reshape(-1, x.shape[-1])
        scale = rows.std(0, correction=0)
        return Standardizer(rows.mean(0), torch.where(scale > 0, scale, 1.0))

    def __call__(self, x: Tensor) -> Tensor:
        return (x - self.centre.to(x)) / self.scale.to(x)


class UnclampedNormal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch would clamp it at 1e-10 in the output's own units.
        return self.lazy_covariance_matrix.diagonal().expand_as(self.mean)


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """Universal Kriging (Eq. 2 to 14): g(x) = f(x)ᵀβ + Z(x), with β's uncertainty included.

    It interpolates its data, up to a nugget of 1e-10 of the process variance, and computes in
    float64. Call `fit` for the maximum likelihood parameters.

    Args:
        train_X: `n × d` points, in any units.
        train_Y: `n × 1` values, in any units.
        train_Yvar: `n × 1` known noise variances. Without them the values are exact.
        kernel: "gaussian", "matern52" or "matern32", with one length scale per input.
        trend: "constant" (ordinary Kriging), "linear" or "quadratic".
        lengthscale: One value or `d`, in the units of `train_X`. The default is the points' spread.
        variance: The process variance σ². The default is that of `train_Y`.
    """

    _num_outputs = 1

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        kernel: str = "gaussian",
        trend: str = "constant",
        lengthscale: float | Sequence[float] | Tensor | None = None,
        variance: float | None = None,
    ) -> None:
        check_kernel_and_trend(kernel, trend)
        x, y, noise = _checked_data(train_X, train_Y, train_Yvar)
        if x.dim() > 2:
            raise ValueError(
                f"train_X must be n × d, got a batch of shape {tuple(x.shape)}. Build a model for "
                "each data set. For cross-validation, use botorch.cross_validation.loo_cv."
            )
        if len(x) < 2:
            raise ValueError(f"train_X must be n × d with n ≥ 2, got shape {tuple(x.shape)}.")
        if y.dim() != 1 or noise.dim() != 1:
            raise ValueError("train_Y and train_Yvar must be n × 1, without batch dimensions.")
        features = Standardizer.of(x)
        check_determined(trend, features(x.detach()))
        given = features.scale if lengthscale is None else lengthscale
        lengths = torch.as_tensor(given, device=x.device, dtype=x.dtype).flatten()
        if len(lengths) not in (1, x.shape[1]):
            raise ValueError(f"lengthscale needs 1 or {x.shape[1]} values, got {len(lengths)}.")
        theta = lengths.log().expand(x.shape[1])
        if variance is None:
            variance = float(y.detach().var()) or 1.0
        if not (theta.isfinite().all() and 0 < variance < math.inf):
            raise ValueError("lengthscale and variance must be positive and finite.")
        self._assemble(Form(kernel, trend), theta, variance, features, x, y, noise)

    def _assemble(
        self,
        form: Form,
        theta: Tensor,
        variance: float,
        features: Callable[[Tensor], Tensor],
        x: Tensor,
        y: Tensor,
        noise: Tensor,
    ) -> None:
        # The noise is set afterwards, because the constructor would raise it to 1e-6.
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise
        ExactGP.__init__(self, x, y, likelihood)
        self._form, self._features = form, features
        # Length scales are in the points' own units, so that a state dict suits other data too.
        self._theta = torch.nn.Parameter(theta.detach().clone())
        self._log_variance = torch.nn.Parameter(theta.new_tensor(math.log(variance)))
        self._cached: Process | None = None
        self.eval()

    @classmethod
    def _from_parts(cls, *parts: Any) -> Self:
        model = cls.__new__(cls)
        model._assemble(*parts)
        return model

    @property
    def _scaled_theta(self) -> Tensor:
        return self._theta - _log_units(self._features, self._theta)

    @property
    def _process(self) -> Process:
        if self._cached is None:
            x = self.train_inputs[0]
            covariance = self._form.covariance(self._scaled_theta.detach(), x.shape[-1])
            prior = Prior(covariance, self._form.trend, self.variance, self._features)
            self._cached = Process(prior, x, self.train_targets, self.likelihood.noise)
        return self._cached

    @property
    def lengthscale(self) -> Tensor:
        """The `d` length scales, in the units of `train_X`."""
        return self._theta.detach()[: self.train_inputs[0].shape[-1]].exp()

    @property
    def variance(self) -> float:
        """The process variance σ²."""
        return math.exp(self._log_variance.item())

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(
            self.train_inputs[0].shape[:-2], self.train_targets.shape[:-1]
        )

    def _clear_cache(self) -> None:
        self._cached = None

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        def in_float64(tensor: Tensor) -> Tensor:
            # In float32 the nugget would vanish, so `to` moves the model and never rounds it.
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        self._clear_cache()
        super()._apply(in_float64)
        self._features = to_device(self._features, self._theta.device)
        return self

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Take over another model's length scales and variance. The data stay."""
        # BoTorch's version rebuilds the data for transforms that this model does not have.
        report = ExactGP.load_state_dict(self, state_dict, strict, assign)
        if assign:
            self.to(self._theta.device)
            for parameter in self.parameters():
                parameter.data = parameter.data.double()
        return report

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The constructor cannot name a form that a study chose, so it goes with the parameters.
        # BoTorch takes each entry for a tensor, which leaves torch's place for a module's notes.
        if not isinstance(self._features, Standardizer) and hasattr(destination, "_metadata"):
            features = None if isinstance(self._features, torch.nn.Identity) else self._features
            destination._metadata[prefix[:-1]].update(form=asdict(self._form), features=features)

    def _load_from_state_dict(
        self, state: Mapping[str, Any], prefix: str, notes: Mapping[str, Any], *rest: Any
    ) -> None:
        theta = state.get(prefix + "_theta")
        if "form" in notes and theta is not None:
            form = Form(**notes["form"])
            # With another number of inputs, torch goes on to report the mismatch.
            if len(theta) == max(at.stop for at in form.layout(len(self.lengthscale)).values()):
                self._form, self._features = form, notes["features"] or torch.nn.Identity()
                self._theta = torch.nn.Parameter(self._theta.new_empty(len(theta)))
        super()._load_from_state_dict(state, prefix, notes, *rest)

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since there is one output."""
        _check_outputs(idcs)
        return copy.deepcopy(self)

    def set_train_data(
        self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the points (n × d) or values (n). If n changes, all get the mean noise."""
        inputs, targets = (part if part is None else part.double() for part in (inputs, targets))
        super().set_train_data(inputs, targets, strict)
        self._clear_cache()
        if self.likelihood.noise.shape[-1] != self.train_targets.shape[-1]:
            noise = self.likelihood.noise.mean().expand(self.train_targets.shape[-1])
            self.likelihood.noise_covar.noise = noise

    def fit(self, start: "Kriging | None" = None) -> Self:
        """Set the length scales and the variance by maximum likelihood (Eq. 5), and return self.

        With `start`, a model fitted to fewer of the data, the search begins at its length scales
        and takes a few steps. Without it, the search scans short to long length scales first.
        """
        if self.batch_shape:
            raise ValueError("A batch of models cannot be fitted. Fit before fantasizing.")
        x, noise = self.train_inputs[0], self.likelihood.noise
        noisy = bool(noise.any())
        form = replace(self._form, noisy=noisy)
        theta = self._scaled_theta.detach()
        if start is not None:
            check_width(start, x)
            theta[: x.shape[1]] += (start.lengthscale.to(x) / self.lengthscale).log()
        if noisy:
            variance = (start or self).variance
            theta = torch.cat([theta, (noise.mean() / variance).log().view(1)])
        device = HOST if len(x) <= _MOST_HOST_POINTS else x.device
        z, y = self._features(x).to(device), self.train_targets.to(device)
        known = noise.to(device) if noisy else None
        found = maximum_likelihood(form, z, y, known, theta.to(device), restart=start is None)
        theta = found.point.theta[: len(self._theta)].to(x.device)
        self._theta.data = theta + _log_units(self._features, theta)
        self._log_variance.data.fill_(math.log(found.point.variance))
        self._clear_cache()
        return self

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `x`, with the trend at its estimate, for GPyTorch's marginal likelihoods."""
        z = self._features(x)
        covariance = self._form.covariance(self._scaled_theta, x.shape[-1])
        matrix = covariance(z, z) + torch.diag_embed(NUGGET * covariance.diagonal(z))
        self._clear_cache()
        mean = basis(self._form.trend, z) @ self._process.coefficients.mT
        self._clear_cache()
        return UnclampedNormal(
            mean.squeeze(-1), DenseLinearOperator(self._log_variance.exp() * matrix)
        )

    def __call__(self, x: Tensor) -> MultivariateNormal:
        return self.forward(x) if self.training else self.posterior(x).distribution

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at `X` (… × q × d): Eq. 12 and 13."""
        if self.training:
            self.eval()
        check_width(self, X)
        _check_outputs(output_indices)
        mean, covariance = self._process.joint(X.to(torch.float64))
        if observation_noise is not False:
            noise = (
                self._usual_noise() if observation_noise is True else observation_noise.squeeze(-1)
            ).to(mean)
            covariance = covariance + torch.diag_embed(noise.expand_as(mean))
        posterior = GPyTorchPosterior(UnclampedNormal(mean, DenseLinearOperator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `N` means and deviations at `X` (N × d), in blocks, so that N can be millions."""
        check_width(self, X)
        if X.dim() != 2 or self.batch_shape:
            raise ValueError("marginals takes no batch of points or of models. Use posterior.")
        return self._process.marginals(X.to(torch.float64))

    def _usual_noise(self) -> Tensor:
        return self.likelihood.noise.mean(-1, keepdim=True)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model that also knows `Y` (… × q × 1) at `X` (… × q × d). Parameters stay fixed."""
        x, y, new_noise = _checked_data(X, Y, noise)
        check_width(self, x)
        if noise is None:
            new_noise = self._usual_noise().expand(*self.likelihood.noise.shape[:-1], y.shape[-1])
        return self._from_parts(
            self._form,
            self._theta,
            self.variance,
            self._features,
            _join(self.train_inputs[0], x, -2),
            _join(self.train_targets, y, -1),
            _join(self.likelihood.noise, new_noise, -1),
        )

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """`condition_on_observations` in GPyTorch's shapes: `targets` and `noise` are … × q."""
        (x,) = inputs if isinstance(inputs, list) else [inputs]
        return self.condition_on_observations(
            x.unsqueeze(-1) if x.dim() == 1 else x,
            targets.unsqueeze(-1),
            None if noise is None else noise.unsqueeze(-1),
        )


def kriging_of(form: Form, process: Process) -> Kriging:
    """The model of a process that was fitted elsewhere."""
    prior, y = process.prior, process.y
    theta = form.theta(prior.covariance)
    noise = torch.zeros_like(y) + process.noise
    form = replace(form, warp="none", noisy=False)
    theta = theta + _log_units(prior.features, theta)
    return Kriging._from_parts(form, theta, prior.variance, prior.features, process.x, y, noise)


def process_of(model: Kriging) -> Process:
    """Its posterior, from a factor that is kept until the data or the parameters change."""
    return model._process


def check_width(model: Kriging, X: Tensor) -> None:
    # A single column would broadcast, and give a wrong answer in silence.
    dim = model.train_inputs[0].shape[-1]
    if X.dim() < 2 or X.shape[-1] != dim:
        raise ValueError(f"Expected points of shape … × n × {dim}, got {tuple(X.shape)}.")


def _check_outputs(indices: list[int] | None) -> None:
    if indices is not None and list(indices) not in ([0], [-1]):
        raise ValueError(f"A Kriging has only output 0, got {indices}. Use a ModelListGP.")


def _log_units(features: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """What θ gains when its length scales count in the points' units, not in those of z."""
    units = torch.zeros_like(theta)
    if isinstance(features, Standardizer):
        units[: len(features.scale)] = features.scale.to(theta).log()
    return units


def _join(old: Tensor, new: Tensor, dim: int) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim)


def _checked_data(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Points, values and noise variances in float64, the last two without their output axis."""
    if not all(isinstance(part, Tensor) for part in (X, Y, Y if Yvar is None else Yvar)):
        raise TypeError("Points, values and noise variances must be tensors. Use torch.as_tensor.")
    if X.dim() < 2 or Y.shape[-2:] != (X.shape[-2], 1):
        raise ValueError(
            f"Expected points of shape n × d and values of shape n × 1, got {tuple(X.shape)} and "
            f"{tuple(Y.shape)}. For a vector of values, pass y.unsqueeze(-1)."
        )
    x, y = X.to(torch.float64), Y.to(torch.float64).squeeze(-1)
    noise = x.new_zeros(x.shape[-2]) if Yvar is None else Yvar.to(x).squeeze(-1)
    if noise.shape[-1:] != y.shape[-1:] or (noise < 0).any():
        raise ValueError("Noise variances must have shape n × 1 and must not be negative.")
    if not all(part.isfinite().all() for part in (x, y, noise)):
        raise ValueError("The training data hold NaN or infinity. Leave those rows out.")
    return x, y, noise
