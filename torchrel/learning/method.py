"""The four replaceable parts of an analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from torchrel.acquisition.own import AcquisitionBuilder, OwnCriterion
from torchrel.acquisition.rule import SelectionRule
from torchrel.acquisition.selection import Criterion
from torchrel.models.interface.surrogates import OwnModel, Surrogate
from torchrel.models.selection.choice import AutoKriging
from torchrel.models.selection.fixed import FixedKriging
from torchrel.pools import ImportancePool, LatinHypercubePool, MonteCarloPool, PlainPool, Pool
from torchrel.stopping.interval_stop import IntervalStop
from torchrel.stopping.paper_stops import EFFStop, UStop, VariationStop
from torchrel.stopping.rule import StoppingRule

_KINDS: dict[str, Any] = {
    "surrogate": (AutoKriging, FixedKriging),
    "pool": (ImportancePool, MonteCarloPool, LatinHypercubePool),
    "criterion": (Criterion,),
    "stopping": (IntervalStop, VariationStop, UStop, EFFStop),
}
_FUNCTIONS = {
    "surrogate": "(X, Y) -> fitted BoTorch model",
    "criterion": "(model, pool, weights) -> BoTorch acquisition function",
}
_OWN_CODE = "own code"
_MODULE_SETTINGS = ("covar_module", "mean_module", "kernels")
# A pool resolves a probability if it expects this many points in a region that is so likely. If it
# then holds none, the region is at least ten times less likely, by the rule of three.
_LEAST_POINTS = 30


@dataclass(frozen=True)
class Method:
    """How a study learns. `Method()` is the default; change a part by keyword.

    Args:
        surrogate: `AutoKriging()`, a `FixedKriging(...)`, or your function from points in
            standard normal space (n × d) and values (n × 1) to a fitted BoTorch model.
        pool: An `ImportancePool`, `MonteCarloPool` or `LatinHypercubePool`. It also gives the
            initial design.
        criterion: A `Criterion`, its name, or your function from a BoTorch model, the pool's
            points (N × d) and their weights (N) to a BoTorch acquisition function.
        stopping: An `IntervalStop`, `VariationStop`, `UStop` or `EFFStop`.
    """

    surrogate: AutoKriging | FixedKriging | Callable[[Tensor, Tensor], Model] = field(
        default_factory=AutoKriging
    )
    pool: ImportancePool | MonteCarloPool | LatinHypercubePool = field(
        default_factory=ImportancePool
    )
    criterion: Criterion | str | AcquisitionBuilder = "sur"
    stopping: IntervalStop | VariationStop | UStop | EFFStop = field(default_factory=IntervalStop)

    def __post_init__(self) -> None:
        if isinstance(self.criterion, str):
            object.__setattr__(self, "criterion", Criterion(self.criterion))
        for name, kinds in _KINDS.items():
            part = getattr(self, name)
            if not isinstance(part, kinds) and not (name in _FUNCTIONS and _is_builder(part)):
                options = ", ".join(f"{kind.__name__}(...)" for kind in kinds)
                if name in _FUNCTIONS:
                    options += f", or a function {_FUNCTIONS[name]}"
                raise TypeError(f"{name} must be one of: {options}. Got {part!r}.")


def _is_builder(part: object) -> bool:
    # A fitted model, an acquisition function and a class written without brackets are callable too,
    # but are mistakes here.
    classes = (Surrogate, SelectionRule, AcquisitionFunction)
    unbuilt = isinstance(part, type) and issubclass(part, classes)
    return callable(part) and not unbuilt and not isinstance(part, Model | AcquisitionFunction)


@dataclass(frozen=True)
class Parts:
    """A method as the learner sees it, with a user's functions wrapped in the interfaces."""

    surrogate: Surrogate[Any]
    pool: Pool[Any]
    criterion: SelectionRule
    stopping: StoppingRule[Any]

    def resolves(self, probability: float) -> bool:
        """Whether the pool would hold enough points of a region that is so likely."""
        return not isinstance(self.pool, PlainPool) or self.pool.size * probability >= _LEAST_POINTS

    @staticmethod
    def of(method: Method, device: torch.device) -> "Parts":
        """The parts of `method`. A user's own model is fitted on `device`."""
        surrogate, criterion = method.surrogate, method.criterion
        assert not isinstance(criterion, str)
        return Parts(
            surrogate if isinstance(surrogate, Surrogate) else OwnModel(surrogate, device),
            method.pool,
            criterion if isinstance(criterion, SelectionRule) else OwnCriterion(criterion),
            method.stopping,
        )


def paper_method(criterion: str = "wco", *, batch: str = "mmse", pool_size: int = 10_000) -> Method:
    """Algorithm 1 of Zhou, Luo and Pan, with their settings.

    Ordinary Kriging with a Gaussian kernel, a Latin hypercube pool, 12 initial points from it, and
    a stop at sd(Pf) / mean(Pf) ≤ 1e-3, which ignores `rtol`. The variance takes the correlation
    into account for "wco" and "sur".

    Args:
        criterion: "wco", "sur", "nco", "u", "eff", "h", "lif", "reif", "reif2" or "fneif".
        batch: "mmse", "mape" or "mmae".
        pool_size: The number of candidate points.

    Returns:
        The `Method`, for the argument `method=`.
    """
    return Method(
        # The paper searches θ = 1 / (2ℓ²) below 10.
        surrogate=FixedKriging(min_lengthscale=20**-0.5),
        pool=LatinHypercubePool(pool_size),
        criterion=Criterion(criterion, batch),
        stopping=VariationStop(correlated=criterion in ("wco", "sur")),
    )


def describe_method(method: Method | None) -> dict[str, Any] | None:
    """The method as JSON data. A user's own code or modules are named as such, never stored."""
    if method is None:
        return None
    return {each.name: _describe(each.name, getattr(method, each.name)) for each in fields(method)}


def _describe(name: str, part: Any) -> dict[str, Any]:
    if not isinstance(part, _KINDS[name]):
        return {"kind": _OWN_CODE}
    described = {"kind": type(part).__name__}
    for setting in fields(part):
        value = getattr(part, setting.name)
        if setting.name not in _MODULE_SETTINGS:
            described[setting.name] = value.item() if hasattr(value, "item") else value
        elif value:
            described["kind"] = f"{type(part).__name__} with GPyTorch modules"
            modules = value if isinstance(value, tuple) else (value,)
            described[setting.name] = "; ".join(map(_outline, modules))
    return described


def _outline(module: torch.nn.Module) -> str:
    """Name a module's classes and count its parameters. A stored fit must match to be reused."""
    classes = (type(each).__name__ for each in module.modules() if isinstance(each, Kernel | Mean))
    sizes = (str(each.numel()) for each in module.parameters() if each.requires_grad)
    return f"{' '.join(classes)} ({' + '.join(sizes) or 'no'} parameters)"


def restore_method(spec: dict[str, Any] | None) -> Method | None:
    """Invert `describe_method`. Raise a ValueError if the method had a user's own code."""
    if spec is None:
        return None
    parts = {}
    for name, kinds in _KINDS.items():
        settings = dict(spec[name])
        wanted = settings.pop("kind")
        kind = next((kind for kind in kinds if kind.__name__ == wanted), None)
        if kind is None:
            raise ValueError(
                f"This study's {name} ({wanted}) cannot be rebuilt from its journal. "
                "Pass method= with the same Method again."
            )
        parts[name] = kind(**settings)
    return Method(**parts)
