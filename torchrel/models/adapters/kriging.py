"""Kriging as a GPyTorch exact GP and a BoTorch model."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.fit import DEFAULT_WARNING_HANDLER
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchrel._base import Observations
from torchrel.models.adapters import modules
from torchrel.models.adapters.modules import EstimatedTrend, KernelTerms
from torchrel.models.adapters.training import fit_modules
from torchrel.models.gp import NUGGET, Covariance, ModuleFunction, Prior, Process
from torchrel.models.gp.trends import NO_TREND, check_determined, deviations
from torchrel.models.parts.modules import MeanFunction, check_choices, check_module


class _UnclampedNormal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch would clamp it at 1e-10 in the output's own units.
        return self.lazy_covariance_matrix.diagonal().expand_as(self.mean)


def gaussian_posterior(
    mean: Tensor, covariance: Tensor, noise: object, transform: PosteriorTransform | None, X: Tensor
) -> GPyTorchPosterior:
    """BoTorch's posterior at `X`. If `noise` is a tensor (… × q × 1), it adds to the variances."""
    if isinstance(noise, Tensor):
        covariance = covariance + torch.diag_embed(noise.squeeze(-1).to(mean).expand_as(mean))
    posterior = GPyTorchPosterior(_UnclampedNormal(mean, DenseLinearOperator(covariance)))
    return posterior if transform is None else transform(posterior, X=X)


class _CachedProcess(NamedTuple):
    """A posterior, and the modules and parameter values that it was computed from."""

    process: Process
    modules: list[torch.nn.Module]
    values: Tensor


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """Universal Kriging (Eq. 2 to 14): g(x) = f(x)ᵀβ + Z(x), with β's uncertainty included.

    It interpolates its data, up to a nugget of 1e-10 of the process variance, and computes in
    float64. Call `fit` for the maximum likelihood parameters. They are held by the GPyTorch modules
    `covar_module` and `mean_module`.

    Args:
        train_X: `n × d` points, in any units. A batch of data sets has leading dimensions.
        train_Y: `n × 1` values, in any units.
        train_Yvar: `n × 1` known noise variances. Without them the values are exact.
        kernel: "gaussian", "matern52" or "matern32", with one length scale per input.
        trend: "constant" (ordinary Kriging), "linear" or "quadratic".
        lengthscale: One value or `d`, in the units of `train_X`. The default is the points' spread.
        variance: The process variance σ². The default is that of `train_Y`.
        covar_module: A GPyTorch kernel of `train_X`, in place of `kernel`, `lengthscale` and
            `variance`. Unless it is a `ScaleKernel`, it is put into one with a scale of 1.
        mean_module: A GPyTorch mean of `train_X`, in place of `trend`. As in GPyTorch, the
            posterior takes its parameters as known.
    """

    covar_module: Kernel
    mean_module: Mean
    _num_outputs = 1
    _run_noise: float | None = None
    """The noise variance of a further run, if some data only stand in for bounds."""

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
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
    ) -> None:
        check_choices(kernel, trend, covar_module, mean_module)
        x, y, noise = _checked_data(train_X, train_Y, train_Yvar)
        if x.shape[-2] < 2:
            raise ValueError(f"train_X must be n × d with n ≥ 2, got shape {tuple(x.shape)}.")
        if y.shape != x.shape[:-1] or noise.shape not in (y.shape, y.shape[-1:]):
            raise ValueError("train_Y and train_Yvar must have the batch dimensions of train_X.")
        if mean_module is None:
            check_determined(trend, x.detach())
        else:
            check_module("mean_module", mean_module.to(x.device, x.dtype), x.detach())
        if covar_module is None:
            covar_module = _built_in_kernel(kernel, lengthscale, variance, x, y)
        elif lengthscale is not None or variance is not None:
            raise ValueError("Set the length scales and the variance on covar_module itself.")
        else:
            check_module("covar_module", covar_module.to(x.device, x.dtype), x.detach())
            if not isinstance(covar_module, ScaleKernel):
                covar_module = modules.scaled_kernel(covar_module, x.new_ones(x.shape[:-2]))
        self._assemble(covar_module, mean_module or trend, x, y, noise)

    def _assemble(
        self, kernel: Kernel, mean: Mean | str, x: Tensor, y: Tensor, noise: Tensor
    ) -> None:
        # The noise is set afterwards, because the constructor would raise it to 1e-6.
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise
        ExactGP.__init__(self, x, y, likelihood)
        self.covar_module = kernel
        self.mean_module = EstimatedTrend(mean, self._trend_at) if isinstance(mean, str) else mean
        self._cached: _CachedProcess | None = None
        self.eval()

    @classmethod
    def _assembled(
        cls, kernel: Kernel, mean: Mean | str, observed: Observations, run_noise: float | None
    ) -> Self:
        """Without the constructor's checks. `mean` is a module, or the name of a trend."""
        model, noise = cls.__new__(cls), observed.noise
        noise = torch.zeros_like(observed.y) if noise is None else noise
        model._assemble(kernel, mean, observed.x, observed.y, noise)
        model._run_noise = run_noise
        return model

    @property
    def _observed(self) -> Observations:
        return Observations(self.train_inputs[0], self.train_targets, self.likelihood.noise)

    @property
    def _mean(self) -> Mean | str:
        mean = self.mean_module
        return mean.trend if isinstance(mean, EstimatedTrend) else mean

    @property
    def _process(self) -> Process:
        """The posterior, which is computed anew if anyone has changed a module or a parameter."""
        present = [*self.covar_module.modules(), *self.mean_module.modules()]
        tensors = (*self.parameters(), self.likelihood.noise)
        values, cached = torch.cat([each.detach().flatten() for each in tensors]), self._cached
        if cached is None or cached.modules != present or not torch.equal(cached.values, values):
            self._cached = cached = _CachedProcess(self._conditioned(), present, values)
        return cached.process

    def _conditioned(self) -> Process:
        kernel = KernelTerms.of(self.covar_module, self.train_inputs[0], trainable=False)
        trend, mean = self._mean, None
        if not isinstance(trend, str):
            function = ModuleFunction(trend, frozen=True)
            trend, mean = NO_TREND, MeanFunction(function, function.start)
        covariance, variance = Covariance(kernel.terms), kernel.variance or 1.0
        return Process(Prior(covariance, trend, variance, kernel.features, mean), self._observed)

    def _trend_at(self, x: Tensor) -> Tensor:
        return self._process.trend(x)

    @property
    def lengthscale(self) -> Tensor:
        """The `d` length scales of the main kernel, in the units of `train_X`."""
        return modules.lengthscale_of(self.covar_module, self.train_inputs[0].shape[-1])

    @property
    def variance(self) -> float:
        """The process variance σ², which is `covar_module.outputscale`."""
        return float(self.covar_module.outputscale.detach())

    @property
    def batch_shape(self) -> torch.Size:
        data = self.train_inputs[0].shape[:-2], self.train_targets.shape[:-1]
        return torch.broadcast_shapes(*data, self.covar_module.batch_shape)

    def _clear_cache(self) -> None:
        self._cached = None

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        def in_float64(tensor: Tensor) -> Tensor:
            # In float32 the nugget would vanish, so `to` moves the model and never rounds it.
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        self._clear_cache()
        return super()._apply(in_float64)

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Take over another model's parameters. The data stay."""
        # BoTorch's version rebuilds the data for transforms that this model does not have.
        report = ExactGP.load_state_dict(self, state_dict, strict, assign)
        self.covar_module.double()
        self.mean_module.double()
        return report

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The constructor cannot name a form that a study chose, so it goes with the parameters.
        # BoTorch expects every entry of a state to be a tensor, so the form goes in the metadata.
        inner = getattr(self.covar_module, "base_kernel", None)
        if isinstance(inner, modules.SumKernel) and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["form"] = inner.blueprint(self.train_inputs[0])

    def _load_from_state_dict(
        self, state: Mapping[str, Any], prefix: str, notes: Mapping[str, Any], *rest: Any
    ) -> None:
        if "form" in notes:
            x = self.train_inputs[0]
            inner = modules.SumKernel.from_blueprint(notes["form"], x)
            self.covar_module = modules.scaled_kernel(inner, x.new_ones(())).train(self.training)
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
            noise = self._usual_noise().mean().expand(self.train_targets.shape[-1])
            self.likelihood.noise_covar.noise = noise

    def fit(self, start: "Kriging | None" = None) -> Self:
        """Set the parameters by maximum likelihood (Eq. 5).

        The priors, constraints and frozen parameters of your own modules are respected.

        Args:
            start: A model fitted to fewer of the data. The search then begins at its parameters
                and takes a few steps. Without it, short to long length scales are scanned first.

        Returns:
            This model.
        """
        if self.batch_shape:
            raise ValueError(
                "A batch of models cannot be fitted here. Fit before fantasizing, or use "
                "botorch.fit.fit_gpytorch_mll."
            )
        if start is not None:
            check_width(start, self.train_inputs[0])
        fit_modules(self.covar_module, self._mean, self._observed, start and start.covar_module)
        return self

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls: BoTorch's own fit, which may end in a failed line search.

        The covariance matrix of exact values is nearly singular, so near the optimum the rounding
        error of the likelihood exceeds what a step can gain. L-BFGS-B then keeps its best point
        and reports "ABNORMAL", for which BoTorch would discard the fit.
        """
        # BoTorch has no public name for its default. Imported here, a rename breaks nothing else.
        from botorch.fit import _fit_fallback

        options.setdefault(
            "warning_handler", lambda w: "ABNORMAL" in str(w.message) or DEFAULT_WARNING_HANDLER(w)
        )
        return _fit_fallback(mll, **options)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `x` (… × q × d), with the trend at its estimate and with the nugget."""
        matrix = self.covar_module(x).to_dense()
        matrix = matrix + torch.diag_embed(NUGGET * matrix.diagonal(dim1=-2, dim2=-1))
        return _UnclampedNormal(self.mean_module(x), DenseLinearOperator(matrix))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        return self.forward(x) if self.training else self.posterior(x).distribution

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior (Eq. 12 and 13), or the prior under GPyTorch's `prior_mode`.

        Args:
            X: `… × q × d` points.
            output_indices: None or `[0]`, since there is one output.
            observation_noise: True to add the data's mean noise, or `… × q × 1` variances to add.
            posterior_transform: A BoTorch transform to apply to the result.

        Returns:
            A normal distribution over the q values, for each batch.
        """
        if self.training:
            self.eval()
        check_width(self, X)
        _check_outputs(output_indices)
        if settings.prior_mode.on():
            prior = self.forward(X.to(torch.float64))
            mean, covariance = prior.mean, prior.covariance_matrix
        else:
            mean, covariance = self._process.joint(X.to(torch.float64))
        if observation_noise is True:
            observation_noise = self._usual_noise().unsqueeze(-1)
        return gaussian_posterior(mean, covariance, observation_noise, posterior_transform, X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior at single points, computed in blocks so that there can be millions.

        Args:
            X: `N × d` points.

        Returns:
            The N means and the N standard deviations.
        """
        check_width(self, X)
        if X.dim() != 2 or self.batch_shape:
            raise ValueError("marginals takes no batch of points or of models. Use posterior.")
        return self._process.marginals(X.to(torch.float64))

    def _usual_noise(self) -> Tensor:
        noise = self.likelihood.noise.mean(-1, keepdim=True)
        return noise if self._run_noise is None else torch.full_like(noise, self._run_noise)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model with further data, and with copies of the same parameters.

        Args:
            X: `… × q × d` points.
            Y: Their `… × q × 1` values.
            noise: Their `… × q × 1` noise variances. The default is the mean of the present ones.
        """
        x, y, new_noise = _checked_data(X, Y, noise)
        check_width(self, x)
        if noise is None:
            new_noise = self._usual_noise().expand(*self.likelihood.noise.shape[:-1], y.shape[-1])
        old, variances = self._observed, _join(self.likelihood.noise, new_noise, -1)
        joined = Observations(_join(old.x, x, -2), _join(old.y, y, -1), variances)
        kernel, mean = copy.deepcopy((self.covar_module, self._mean))
        return self._assembled(kernel, mean, joined, self._run_noise)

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


def _built_in_kernel(
    family: str,
    lengthscale: float | Sequence[float] | Tensor | None,
    variance: float | None,
    x: Tensor,
    y: Tensor,
) -> Kernel:
    batch, dim = x.shape[:-2], x.shape[-1]
    given = deviations(x) if lengthscale is None else lengthscale
    lengths = torch.as_tensor(given, device=x.device, dtype=x.dtype).flatten()
    if len(lengths) not in (1, dim):
        raise ValueError(f"lengthscale needs 1 or {dim} values, got {len(lengths)}.")
    if variance is None:
        variance = float(y.detach().var()) or 1.0
    if not (lengths.log().isfinite().all() and 0 < variance < math.inf):
        raise ValueError("lengthscale and variance must be positive and finite.")
    kernel = modules.stationary_kernel(family, lengths.log().expand(*batch, dim))
    return modules.scaled_kernel(kernel, x.new_full(batch, float(variance)))


def kriging_of(process: Process, run_noise: float | None = None) -> Kriging:
    """The model of a process that was fitted elsewhere. By default, a run has its mean noise."""
    prior = process.prior
    kernel = modules.kernel_of(prior.covariance.terms, prior.features)
    scaled = modules.scaled_kernel(kernel, process.x.new_tensor(prior.variance))
    mean = prior.mean
    module = mean.function.module_at(mean.values) if isinstance(mean, MeanFunction) else prior.trend
    return Kriging._assembled(scaled, module, process.observed, run_noise).to(process.x.device)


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
