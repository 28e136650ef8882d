"""Translates between our parts and the GPyTorch modules that a `Kriging` holds.

The modules hold a `Kriging`'s parameters, so that GPyTorch's tools can read and train them. Its
posterior is computed from the parts that they translate to.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.models.gp import SMOOTHNESS, Features, Form, ModuleFunction
from torchrel.models.gp.parts import KernelPart
from torchrel.models.parts.modules import ModuleKernel, split_scale
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import ShapedTerms

# Where a trend explains g exactly, the likelihood grows without end with the trend's log variance,
# until rounding errors decide the posterior. Our own fits stop here, and so must BoTorch's.
_LARGEST_PARAMETER = 20.0


class _HostKernel(Kernel):
    def __init__(self) -> None:
        # GPyTorch's constructors use the default device, which need not be that of the data.
        with HOST:
            super().__init__()


class PartKernel(_HostKernel):
    """One of our parts that GPyTorch has no kernel for, with its parameters `theta`."""

    def __init__(self, part: KernelPart, theta: Tensor) -> None:
        super().__init__()
        self.part, self.theta = part, torch.nn.Parameter(theta.detach().clone())
        with HOST:
            bounds = Interval(-_LARGEST_PARAMETER, _LARGEST_PARAMETER, transform=None)
        self.register_constraint("theta", bounds)

    def extra_repr(self) -> str:
        return ", ".join(self.part.phrases().values())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = self.part.inputs(x1), self.part.inputs(x2)
        if diag:
            return self.part.covariance(self.theta, a.unsqueeze(-2), b.unsqueeze(-2))[..., 0, 0]
        return self.part.covariance(self.theta, a, b)


class SumKernel(_HostKernel):
    """The sum of `kernels`, which read the `features` of the points."""

    def __init__(self, kernels: Sequence[Kernel], features: Features) -> None:
        super().__init__()
        self.kernels, self.features = torch.nn.ModuleList(kernels), features

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = self.features(x1), self.features(x2)
        return reduce(torch.add, (kernel(a, b, diag=diag).to_dense() for kernel in self.kernels))

    def width(self, dim: int) -> int:
        """How many features a point with `dim` inputs has. A periodic input gives two."""
        return self.features(torch.zeros(1, dim, dtype=torch.float64, device=HOST)).shape[-1]

    def blueprint(self, x: Tensor) -> dict[str, Any]:
        """Its structure for points such as `x`, without parameters, as plain data if possible."""
        plain = isinstance(self.features, torch.nn.Identity)
        kernels = [_blueprint(kernel) for kernel in self.kernels]
        features = None if plain else self.features
        return {"kernels": kernels, "dim": x.shape[-1], "features": features}

    @staticmethod
    def from_blueprint(blueprint: dict[str, Any], x: Tensor) -> "SumKernel":
        """For points such as `x`, with parameters that are still to be loaded."""
        if (dim := blueprint["dim"]) != x.shape[-1]:
            raise RuntimeError(f"size mismatch: the state has {dim} inputs, not {x.shape[-1]}.")
        kernels = [_from_blueprint(each, x) for each in blueprint["kernels"]]
        return SumKernel(kernels, blueprint["features"] or torch.nn.Identity())


class EstimatedTrend(Mean):
    """A `Kriging`'s trend, at the coefficients that its data and its present kernel give."""

    def __init__(self, trend: str, estimate: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.trend, self._estimate = trend, estimate

    def extra_repr(self) -> str:
        return self.trend

    def forward(self, x: Tensor) -> Tensor:
        return self._estimate(x)


class _Logarithmic(Positive):
    """With logarithms as raw values, an optimizer works equally well in any units."""

    def __init__(self) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)


def stationary_kernel(family: str, log_lengths: Tensor) -> Kernel:
    """GPyTorch's own kernel of that family, with these … × d log length scales."""
    *batch, dim = log_lengths.shape
    options = {"ard_num_dims": dim, "batch_shape": torch.Size(batch)}
    nu = SMOOTHNESS.get(family)
    with HOST:
        options["lengthscale_constraint"] = _Logarithmic()
        kernel = RBFKernel(**options) if nu is None else MaternKernel(nu, **options)
    kernel.raw_lengthscale = torch.nn.Parameter(log_lengths.detach().unsqueeze(-2).clone())
    return kernel


def scaled_kernel(kernel: Kernel, variance: Tensor) -> ScaleKernel:
    """`kernel` times the process variance, which has the kernel's batch shape."""
    with HOST:
        scaled = ScaleKernel(kernel, None, _Logarithmic(), batch_shape=variance.shape)
    scaled.raw_outputscale = torch.nn.Parameter(variance.detach().log())
    return scaled.to(variance.device, variance.dtype)


def kernel_of(terms: Sequence[tuple[KernelPart, Tensor]], features: Features) -> Kernel:
    """The module for the sum of parts at their parameters, which read the points' `features`."""
    kernels = [_module_of(part, theta) for part, theta in terms]
    alone = len(kernels) == 1 and isinstance(features, torch.nn.Identity)
    return kernels[0] if alone else SumKernel(kernels, features)


def _module_of(part: KernelPart, theta: Tensor) -> Kernel:
    if isinstance(part, ModuleKernel):
        return part.function.module_at(theta)
    if type(part) is Stationary:
        return stationary_kernel(part.family, theta)
    return PartKernel(part, theta)


def _blueprint(kernel: Kernel) -> Any:
    """The spec, shape and parameter count of one of our parts. A user's kernel is kept whole."""
    if isinstance(kernel, PartKernel):
        return kernel.part.spec(), getattr(kernel.part, "shape", None), len(kernel.theta)
    is_ours = _family(kernel) and isinstance(kernel.raw_lengthscale_constraint, _Logarithmic)
    return (Stationary(_family(kernel)).spec(), None, kernel.ard_num_dims) if is_ours else kernel


def _from_blueprint(blueprint: Any, x: Tensor) -> Kernel:
    if isinstance(blueprint, Kernel):
        return copy.deepcopy(blueprint)
    spec, shape, size = blueprint
    part = Form.restored(("normal", (spec,))).kernel
    part = part.with_shape(shape) if isinstance(part, ShapedTerms) else part
    return _module_of(part, x.new_zeros(size))


def lengthscale_of(kernel: Kernel, dim: int) -> Tensor:
    """The … × d length scales of the first kernel within `kernel` that has any."""
    for module in kernel.modules():
        dim = module.width(dim) if isinstance(module, SumKernel) else dim
        if isinstance(module, PartKernel) and isinstance(module.part, Stationary):
            return module.theta.detach()[:dim].exp()
        if getattr(module, "has_lengthscale", False):
            lengths = module.lengthscale.detach().squeeze(-2)
            return lengths.expand(*lengths.shape[:-1], dim) if lengths.shape[-1] == 1 else lengths
    raise ValueError("This kernel has no length scales. Its parameters are in covar_module.")


@dataclass(frozen=True)
class _Centred:
    """Centres the points, since our stationary kernel loses digits far from the origin."""

    centre: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return x - self.centre.to(x)


@dataclass(frozen=True)
class KernelTerms:
    """A GPyTorch kernel as parts: `variance` times the sum of `terms`, which read `features`."""

    terms: tuple[tuple[KernelPart, Tensor], ...]
    features: Features
    variance: float | None
    """None if the kernel has no separate output scale, or one that a fit may not freely set."""
    modules: tuple[Kernel, ...]
    """The module behind each term."""

    @staticmethod
    def of(kernel: Kernel, x: Tensor, *, trainable: bool) -> "KernelTerms":
        """For data at the points `x`. Unless `trainable`, the terms need only give its values."""
        inner, scale = split_scale(kernel)
        if scale is not None and trainable and not _is_free(kernel, "raw_outputscale"):
            inner, scale = kernel, None
        summed = isinstance(inner, SumKernel)
        modules = tuple(inner.kernels) if summed else (inner,)
        features = inner.features if summed else torch.nn.Identity()
        dim = inner.width(x.shape[-1]) if summed else x.shape[-1]
        terms = tuple(_term_of(module, dim, trainable) for module in modules)
        if not summed and isinstance(terms[0][0], Stationary):
            features = _Centred(x.detach().flatten(0, -2).mean(0))
        variance = None if scale is None else float(scale)
        return KernelTerms(*to_device((terms, features), x.device), variance, modules)

    def store(self, thetas: Sequence[Tensor]) -> None:
        """Write new parameters of the terms into their modules."""
        for (part, _), module, theta in zip(self.terms, self.modules, thetas, strict=True):
            if isinstance(part, ModuleKernel):
                part.function.store(theta, module)
            elif isinstance(module, PartKernel):
                module.theta.data.copy_(theta)
            else:
                module.lengthscale = theta.exp().to(module.raw_lengthscale)


def _is_free(module: Kernel, name: str) -> bool:
    """Whether that parameter of the module may take any positive value, with no prior."""
    bounds = module.constraint_for_parameter_name(name)
    unbounded = (bounds.lower_bound == 0).all() and (bounds.upper_bound == math.inf).all()
    has_prior = any(owner is module for _, owner, *_ in module.named_priors())
    return module.get_parameter(name).requires_grad and bool(unbounded) and not has_prior


def _family(kernel: Kernel) -> str:
    """The name of our family that is the same function as `kernel`, or "" if there is none."""
    if kernel.active_dims is not None or kernel.batch_shape:
        return ""
    if type(kernel) is MaternKernel:
        return next((name for name, nu in SMOOTHNESS.items() if nu == kernel.nu), "")
    return "gaussian" if type(kernel) is RBFKernel else ""


def _term_of(module: Kernel, dim: int, trainable: bool) -> tuple[KernelPart, Tensor]:
    """GPyTorch's Gaussian and Matérn kernels become our own, which are faster."""
    if isinstance(module, PartKernel):
        return module.part, module.theta.detach().clone()
    if family := _family(module):
        log_lengths = module.lengthscale.detach().log().flatten()
        if not trainable or (len(log_lengths) == dim and _is_free(module, "raw_lengthscale")):
            return Stationary(family), log_lengths.expand(dim)
    function = ModuleFunction(module, frozen=not trainable)
    return ModuleKernel(function), function.start
