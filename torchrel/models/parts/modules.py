"""GPyTorch's kernels and means as parts. Their derivatives come from autograd."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from torchrel._base import HOST
from torchrel.models.gp import FAMILIES, Form, ModuleFunction, ParameterPrior, TrainingData
from torchrel.models.gp.likelihood import Equations, Sensitivities
from torchrel.models.gp.parts import (
    Derivatives,
    KernelPart,
    Layout,
    Part,
    Slot,
    autograd,
    differences,
)
from torchrel.models.gp.trends import TRENDS, deviations
from torchrel.models.parts import stationary

# How far a parameter may move from its start. Most are logarithms, so this is a factor of 1e13.
_REACH = 30.0
# A call of a GPyTorch kernel costs about as much as this many rows of a block.
_LEAST_ROWS = 1024
# A mean's coefficients are determined less sharply than by least squares, since the residuals are
# correlated. A unit of θ therefore moves the mean by this many deviations of the values.
_MEAN_UNIT = 3.0
# The most Gauss–Newton steps for a mean that is nonlinear in its parameters, to find a start.
_LEAST_SQUARES_STEPS = 20


def _matrix(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    if a.shape == b.shape and any(isinstance(each, AdditiveKernel) for each in kernel.modules()):
        # On two equal sets of points, GPyTorch adds a linear kernel by factorising the other terms,
        # which is slow and can fail. One more column makes the sets differ.
        return kernel(a, torch.cat([b, b[..., :1, :]], -2)).to_dense()[..., :-1]
    return kernel(a, b).to_dense()


def check_choices(
    kernel: str, trend: str, covar_module: Kernel | None, mean_module: Mean | None
) -> None:
    """Refuse an unknown name, a module of the wrong kind, and a name beside its module."""
    choices = (
        ("kernel", kernel, FAMILIES, "covar_module", covar_module, Kernel),
        ("trend", trend, TRENDS, "mean_module", mean_module, Mean),
    )
    for what, name, known, argument, module, kind in choices:
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"Unknown {what} {name!r}. Choose one of: {', '.join(known)}. "
                f"A GPyTorch module goes in {argument}=."
            )
        if module is not None and not isinstance(module, kind):
            raise TypeError(
                f"{argument} must be a GPyTorch {kind.__name__} object, got {module!r}."
            )
        if module is not None and name != next(iter(known)):
            raise ValueError(f"Give either {what}= or {argument}=, not both.")


def check_module(argument: str, module: Kernel | Mean, x: Tensor) -> None:
    """Refuse a module that does not give one value for each of the points `x` (… × n × d)."""
    try:
        with torch.no_grad():
            values = _matrix(module, x, x)[..., 0] if isinstance(module, Kernel) else module(x)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(
            f"{argument} cannot be evaluated at points with {x.shape[-1]} inputs: {error} "
            "Check its ard_num_dims, active_dims or input size."
        ) from error
    if values.shape != x.shape[:-1]:
        raise ValueError(
            f"{argument} must describe one output, with no batch beyond that of the data. "
            f"At points of shape {tuple(x.shape)}, it gave the shape {tuple(values.shape)}."
        )


def check_copy(argument: str, module: Kernel | Mean, dim: int) -> None:
    """`check_module` for standard normal points with `dim` inputs, on a copy of the module."""
    x = torch.linspace(-1, 1, 3 * dim, dtype=torch.float64, device=HOST).view(3, dim)
    check_module(argument, ModuleFunction(module).module, x)


def split_scale(kernel: Kernel) -> tuple[Kernel, Tensor | None]:
    """The kernel inside a `ScaleKernel` and the output scale, or else the kernel and None."""
    if type(kernel) is ScaleKernel and not kernel.batch_shape:
        dims = [each.active_dims for each in (kernel, kernel.base_kernel)]
        outer, inner = (each if each is None else each.tolist() for each in dims)
        if outer == inner:
            return kernel.base_kernel, kernel.outputscale.detach()
    return kernel, None


@dataclass(frozen=True)
class ModuleKernel(KernelPart):
    """A GPyTorch kernel. `index` is its place among the user's rival kernels."""

    function: ModuleFunction
    index: int = 0
    slot = Slot.KERNEL

    @staticmethod
    def of(kernel: Kernel, index: int = 0) -> "ModuleKernel":
        """For a study, where the process variance takes the place of an outer `ScaleKernel`."""
        return ModuleKernel(ModuleFunction(split_scale(kernel)[0]), index)

    def phrases(self) -> dict[str, str]:
        return {"kernel": type(self.function.module).__name__}

    def spec(self) -> tuple[Any, ...]:
        return type(self).__name__, self.index

    @classmethod
    def restored(cls, choices: tuple[Any, ...], rivals: tuple[KernelPart, ...]) -> Part:
        return rivals[choices[0]]

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        """Around the module's own values. Length scales that were never set get our usual prior."""
        log_deviations = deviations(training.points[form.space]).log().numpy(force=True)
        usual = log_deviations + stationary.LOG_LENGTH_MEAN + 0.5 * math.log(training.dim)
        widths = stationary.LOG_LENGTH_SPREAD, stationary.LOG_LENGTH_DEVIATION
        priors = []
        for parameter in self.function.parameters_in_theta:
            centre = parameter.start.numpy()
            if parameter.is_lengthscale and parameter.is_default:
                centre = usual if len(centre) == len(usual) else np.full_like(centre, usual.mean())
            around_zero = ParameterPrior.normal(len(centre), (-_REACH, _REACH), 0.0, *widths)
            priors.append(around_zero.shifted(centre))
        return replace(ParameterPrior.joined(priors), log_density=self.function.log_prior)

    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return next(self.blocks(theta, a, b, max(a.shape[-2], 1)))

    def blocks(self, theta: Tensor, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        call = self.function.at(theta, a.device)
        for block in a.split(max(rows, _LEAST_ROWS), -2):
            yield from call(_matrix, block, b).contiguous().split(rows, -2)

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        call = self.function.at(theta, a.device)
        return call(lambda kernel: kernel(a, diag=True).to_dense()).clone()

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        for kernel in training.rival_kernels:
            yield form.with_parts(kernel)
            # The form's special structure may only make up for what the built-in kernel lacks.
            yield form.simplified.with_parts(kernel)

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        own = self.function.parameters_in_theta
        marks = [each.is_lengthscale for each in own for _ in each.start]
        places = [layout[self.slot].start + k for k, mark in enumerate(marks) if mark]
        return stationary.short_to_long(mean, mean.new_tensor(places, dtype=torch.long))


@dataclass(frozen=True)
class MeanFunction:
    """A GPyTorch mean at given values of its parameters."""

    function: ModuleFunction
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.function.at(self.values, x.device)(lambda mean: mean(x))


@dataclass(frozen=True, eq=False)
class ModuleMean(Part):
    """A GPyTorch mean of the points. The posterior takes it as known, as GPyTorch does.

    Its parameters have the units of g, which are arbitrary. So θ counts from their least-squares
    values `origin`, in `units` that each change the mean by a similar amount.
    """

    function: ModuleFunction
    origin: Tensor
    units: Tensor
    slot = Slot.MEAN

    @staticmethod
    def of(module: Mean, training: TrainingData) -> "ModuleMean":
        function, x, y = ModuleFunction(module), training.u, training.y
        values = units = function.start.to(y)

        def predicted(values: Tensor) -> Tensor:
            return MeanFunction(function, values)(x)

        # Gauss–Newton steps. The first one solves the usual case, a mean that is linear in them.
        for _ in range(_LEAST_SQUARES_STEPS if len(values) else 0):
            with torch.inference_mode(False):
                jacobian = torch.autograd.functional.jacobian(predicted, values.clone())
            sizes = jacobian.square().mean(0).sqrt()
            sizes = torch.where(sizes > 0, sizes, 1.0)
            units, residual = _MEAN_UNIT * deviations(y.unsqueeze(1)) / sizes, y - predicted(values)
            step = torch.linalg.pinv(jacobian / sizes) @ residual / sizes
            trials = [values + step / 4**k for k in range(4)]
            misfits = [float((y - predicted(each)).norm().nan_to_num(math.inf)) for each in trials]
            if not min(misfits) < 0.99 * float(residual.norm()):
                break
            values = trials[misfits.index(min(misfits))]
        return ModuleMean(function, values, units)

    def phrases(self) -> dict[str, str]:
        return {"trend": type(self.function.module).__name__}

    def at(self, theta: Tensor) -> MeanFunction:
        return MeanFunction(self.function, self.origin + self.units * theta)

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        flat = ParameterPrior.normal(len(self.origin), (-math.inf, math.inf), 0.0, 1e3)
        if (log_prior := self.function.log_prior) is None:
            return flat
        return replace(flat, log_density=lambda theta: log_prior(self.at(theta).values))

    def prepare(self, form: Form, training: TrainingData) -> Tensor:
        return training.u

    def contribute(self, theta: Tensor, prepared: Tensor, equations: Equations) -> None:
        equations.mean = self.at(theta)

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        def scaled_mean(values: Tensor) -> Tensor:
            return self.at(values)(prepared) / math.sqrt(at.solution.variance)

        gradient = autograd(lambda values: -(scaled_mean(values) * at.alpha).sum(), theta)
        return gradient, math.sqrt(2) * differences(scaled_mean, theta)
