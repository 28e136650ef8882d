"""The options of a study: their one definition, their checks, and their form in the journal."""

import inspect
import math
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from types import SimpleNamespace
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args

import torch

from torchrel._base.checks import check_count
from torchrel.learning.method import Method, describe_method
from torchrel.study.bounds import GivenBounds

OnError = Literal["skip", "failure", "raise"]
_F = TypeVar("_F", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """Every option, as `Annotated[type, default, scope]`. `Study` and `analyze` explain them.

    The scope says where an option applies: "stored" ones shape a study and are kept in its journal,
    "local" ones place it on this machine, and "running" ones exist only where torchrel calls g.
    """

    method: Annotated[Method | None, None, "stored"]
    rtol: Annotated[float, 0.05, "stored"]
    batch_size: Annotated[int, 1, "stored"]
    max_calls: Annotated[int, 1000, "stored"]
    system: Annotated[str | Sequence[Sequence[str]] | None, None, "stored"]
    noise: Annotated[float | str | None, None, "stored"]
    data: Annotated[Any, None, "running"]
    vectorized: Annotated[bool, False, "running"]
    workers: Annotated[int | None, None, "running"]
    executor: Annotated[Any, None, "running"]
    on_error: Annotated[OnError, "skip", "stored"]
    directory: Annotated[str | os.PathLike[str] | None, None, "local"]
    seed: Annotated[int | None, None, "stored"]
    device: Annotated[torch.device | str | None, None, "local"]
    progress: Annotated[bool | None, None, "running"]
    bounds: Annotated[GivenBounds, None, "stored"]
    retry_failed: Annotated[bool, False, "running"]
    assume_unchanged: Annotated[bool, False, "running"]
    callback: Annotated[Callable[[Any], Any] | None, None, "running"]


def _parameters(*scopes: str) -> dict[str, inspect.Parameter]:
    table = ((name, *get_args(entry)) for name, entry in Keywords.__annotations__.items())
    return {
        name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=t)
        for name, t, value, scope in table
        if scope in scopes
    }


STORED = _parameters("stored")
OF_STUDY = _parameters("stored", "local")
OF_ANALYZE = _parameters("stored", "local", "running")


def takes(options: Mapping[str, inspect.Parameter]) -> Callable[[_F], _F]:
    """A decorator that spells out a function's `**options` for `help` and `inspect.signature`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        # The sort is stable, so the options come before the function's own keywords.
        ordered = sorted([*options.values(), *own], key=lambda each: each.kind)
        function.__signature__ = signature.replace(parameters=ordered)
        return function

    return decorate


class Options(SimpleNamespace):
    """The values of some of the options in `Keywords`, as attributes."""

    @classmethod
    def read(cls, given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]) -> "Options":
        """The `known` options, with defaults for those not `given`. The learner checks the rest."""
        if unknown := sorted(given.keys() - known.keys()):
            raise TypeError(
                f"There is no option {', '.join(unknown)} here. Those that apply are: "
                f"{', '.join(known)}."
            )
        options = cls(**{name: given.get(name, each.default) for name, each in known.items()})
        check_count("batch_size", options.batch_size)
        check_count("max_calls", options.max_calls)
        if options.on_error not in get_args(OnError):
            raise ValueError(
                f"on_error must be 'skip', 'failure' or 'raise', not {options.on_error!r}."
            )
        return options

    def describe(self) -> dict[str, Any]:
        """The stored options as JSON. A study without bounds has no entry for them."""
        bounds = {
            name: [end if math.isfinite(end) else None for end in limits]
            for name, limits in self.bounds.items()
        }
        values = vars(self) | {"method": describe_method(self.method), "bounds": bounds}
        return {name: _to_json(values[name]) for name in STORED if bounds or name != "bounds"}


def choose_seed(seed: object) -> int:
    """The given seed, or a fresh one that is drawn without touching any global random state."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be a whole number or None, not {seed!r}.")
    if not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed must lie between 0 and 2**63 - 1, not {seed}.")
    return int(seed)


def choose_device(device: torch.device | str | None) -> torch.device:
    """The given device, or the CPU. Raises ValueError unless it can hold float64 numbers."""
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
    except Exception as error:  # Each backend reports its absence with another type of exception.
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"device={device!r} is not available for float64 work here ({reason}). "
            "Pass device='cpu', or a GPU that this build of torch can use."
        ) from None
    return probe.device


def _to_json(value: Any) -> Any:
    if value is None or isinstance(value, str | dict):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, set | frozenset):
        return sorted(map(_to_json, value))
    if isinstance(value, Sequence):
        return [_to_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else float(value)
