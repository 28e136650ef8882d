"""The user's g: checked against the inputs, bound to points, and read back."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from torchrel.evaluation.external import ExternalSolver, check_solver
from torchrel.records.outcomes import Outcome, read_outcome, read_outcomes
from torchrel.records.points import Array


def check_model(g: Any, names: Sequence[str], vectorized: bool) -> None:
    """Refuse a g that cannot take these inputs, before any call is paid for."""
    if not callable(g):
        raise TypeError(f"g must be a function, not {type(g).__name__}: analyze(g, inputs).")
    if inspect.iscoroutinefunction(g):
        raise TypeError("g must not be async. Wrap it: lambda **x: asyncio.run(g(**x)).")
    if isinstance(g, ExternalSolver):
        if vectorized:
            raise ValueError("An ExternalSolver runs one point a call: leave out vectorized=True.")
        check_solver(g, dict.fromkeys(names))
        return
    try:
        # A decorator may supply arguments, so what it wraps says nothing certain.
        signature = inspect.signature(g, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None) if vectorized else signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(_mismatch(signature, names, vectorized, str(error))) from None


def bind(
    g: Callable[..., Any], names: Sequence[str], x: Array, vectorized: bool, device: torch.device
) -> Callable[[], Any]:
    """The call of g at the rows of `x`, of which there is one unless g is vectorized."""
    if vectorized:
        return partial(g, torch.tensor(x, device=device))
    return partial(g, **dict(zip(names, x[0].tolist(), strict=True)))


def read_output(output: Any, n: int, vectorized: bool) -> list[Outcome]:
    if not vectorized:
        return [read_outcome(output)]
    # With as many margins as points, these would silently be taken for rows.
    columns = isinstance(output, tuple) and any(getattr(part, "ndim", 0) for part in output)
    if columns and not hasattr(output, "_asdict"):
        raise TypeError(
            "A vectorized g returned a tuple of arrays. Return several margins as a dict of "
            "columns, or stacked with one row a point: torch.stack(margins, dim=1)."
        )
    return read_outcomes(output, n)


def _mismatch(
    signature: inspect.Signature, names: Sequence[str], vectorized: bool, reason: str
) -> str:
    if vectorized:
        return (
            f"With vectorized=True, g gets one n × {len(names)} tensor, but g{signature} cannot "
            f"take that ({reason}). Write g(X), or leave out vectorized=True."
        )
    cure = "Name its parameters as the inputs, constants included, or give it **others."
    if len(signature.parameters) == 1:
        cure += " For a g that takes one n × d tensor, pass vectorized=True."
    return (
        f"g is called with the keywords {', '.join(names)}, but g{signature} cannot take them "
        f"({reason}). {cure}"
    )
