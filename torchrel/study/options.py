"""The settings of a study: their checks, and their form in the journal."""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, get_args

import torch

from torchrel._base.checks import check_count
from torchrel.inputs.derived.bounds import Limits
from torchrel.learning.method import Method, describe_method

OnError = Literal["skip", "failure", "raise"]
System = str | Sequence[Sequence[str]] | None
Noise = float | str | None


@dataclass(frozen=True)
class Options:
    """What a journal remembers of a study's settings. The learner checks the numerical ones."""

    method: Method | None
    rtol: float
    batch_size: int
    max_calls: int
    system: System
    noise: Noise
    on_error: OnError
    seed: int
    bounds: Mapping[str, Limits]

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("max_calls", self.max_calls)
        if self.on_error not in get_args(OnError):
            raise ValueError(
                f"on_error must be 'skip', 'failure' or 'raise', not {self.on_error!r}."
            )

    def describe(self) -> dict[str, Any]:
        plain = {field.name: _to_json(getattr(self, field.name)) for field in fields(self)[1:-1]}
        bounds = {
            name: [end if math.isfinite(end) else None for end in limits]
            for name, limits in self.bounds.items()
        }
        method = {"method": describe_method(self.method)}
        return method | plain | ({"bounds": bounds} if bounds else {})


def choose_seed(seed: object) -> int:
    """The given seed, or a fresh one that leaves all global random state alone."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be a whole number or None, not {seed!r}.")
    if not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed must lie between 0 and 2**63 - 1, not {seed}.")
    return int(seed)


def choose_device(device: torch.device | str | None) -> torch.device:
    """The device, once it has shown that it can hold float64 numbers."""
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
    except Exception as error:  # Each backend reports its absence with another type.
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"device={device!r} is not available for float64 work here ({reason}). "
            "Pass device='cpu', or a GPU that this build of torch can use."
        ) from None
    return probe.device


def _to_json(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, set | frozenset):
        return sorted(map(_to_json, value))
    if isinstance(value, Sequence):
        return [_to_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else float(value)
