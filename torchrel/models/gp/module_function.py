"""A GPyTorch module as a function of one vector of unconstrained parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor
from torch.distributions import constraints, transform_to
from torch.distributions.transforms import Transform, identity_transform

from torchrel._base import HOST, to_device

# A value that lies on its bound has an infinite logarithm, for which this stands in.
_FURTHEST = 700.0


@dataclass(frozen=True)
class ModuleParameter:
    """One trainable tensor of a module.

    GPyTorch's own raw values are nearly the values themselves when those are large. Ours are their
    logarithms, so that a step of one means the same in any units.
    """

    name: str
    raw: Tensor
    constraint: Interval | None

    @property
    def is_lengthscale(self) -> bool:
        one_sided = self.constraint is not None and self.constraint.upper_bound.isinf().all()
        return self.name.endswith("raw_lengthscale") and bool(one_sided)

    @property
    def is_default(self) -> bool:
        """Whether it still has the value that GPyTorch gives a new parameter."""
        return not self.raw.any()

    def _to_value(self) -> Transform:
        if self.constraint is None:
            return identity_transform
        lower, upper = self.constraint.lower_bound, self.constraint.upper_bound
        if lower.isfinite().all():
            bounded = upper.isfinite().all()
            return transform_to(
                constraints.interval(lower, upper) if bounded else constraints.greater_than(lower)
            )
        return transform_to(
            constraints.less_than(upper) if upper.isfinite().all() else constraints.real
        )

    @property
    def start(self) -> Tensor:
        """Its entries of θ, at the module's own values."""
        if self.constraint is None:
            return self.raw.flatten()
        theta = self._to_value().inv(self.constraint.transform(self.raw))
        return theta.nan_to_num(-_FURTHEST).clamp(-_FURTHEST, _FURTHEST).flatten()

    def raw_at(self, theta: Tensor) -> Tensor:
        value = self._to_value()(theta.view(self.raw.shape))
        return value if self.constraint is None else self.constraint.inverse_transform(value)


class ModuleFunction(torch.nn.Module):
    """A private float64 copy of `module`. θ holds the parameters that require gradients.

    If `frozen`, θ is empty, and all parameters keep their values.
    """

    def __init__(self, module: Module, frozen: bool = False) -> None:
        super().__init__()
        self.module = copy.deepcopy(module).to(HOST, torch.float64)
        self.parameters_in_theta = [
            ModuleParameter(name, raw.detach(), constraint)
            for name, raw, constraint in self.module.named_parameters_and_constraints()
            if raw.requires_grad and not frozen
        ]
        self.requires_grad_(False).eval()
        none = torch.empty(0, dtype=torch.float64, device=HOST)
        self.start = torch.cat([none, *(each.start for each in self.parameters_in_theta)])

    def forward(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return function(self.module, *arguments)

    def _raw_values(self, theta: Tensor) -> dict[str, Tensor]:
        own = self.parameters_in_theta
        parts = theta.to(HOST).split([each.raw.numel() for each in own]) if own else ()
        return {each.name: each.raw_at(part) for each, part in zip(own, parts, strict=True)}

    def at(self, theta: Tensor, device: torch.device) -> Callable[..., Tensor]:
        """A function that calls `function(module, *arguments)` with the parameters at `theta`."""
        state: dict[str, Any] = {f"module.{n}": raw for n, raw in self._raw_values(theta).items()}
        if device != HOST:
            state = to_device(
                dict((*self.named_parameters(), *self.named_buffers())) | state, device
            )
        return lambda *arguments: torch.func.functional_call(self, state, arguments)

    def store(self, theta: Tensor, module: Module) -> None:
        """Write the values at `theta` into `module`, which is the original or a copy of it."""
        for name, raw in self._raw_values(theta).items():
            module.get_parameter(name).data.copy_(raw)

    def module_at(self, theta: Tensor) -> Module:
        """A copy of the module with the values at `theta`, as trainable as the original."""
        module = copy.deepcopy(self.module)
        self.store(theta, module)
        for each in self.parameters_in_theta:
            module.get_parameter(each.name).requires_grad_()
        return module

    @property
    def log_prior(self) -> Callable[[Tensor], Tensor] | None:
        """The sum of the log priors that the module has, as a function of θ, if it has any."""
        if not any(True for _ in self.module.named_priors()):
            return None
        return lambda theta: self.at(theta, HOST)(_log_prior).to(theta.device)


def _log_prior(module: Module) -> Tensor:
    priors = module.named_priors()
    return torch.stack([p.log_prob(value(owner)).sum() for _, owner, p, value, _ in priors]).sum()
