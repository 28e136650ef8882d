"""Inputs as plain JSON data: to store them, compare them, and rebuild them without pickle."""

import math
from typing import Any

import numpy as np
from scipy import stats
from torch import distributions

from torchrel.inputs import marginals
from torchrel.inputs.joint import Inputs
from torchrel.inputs.torch_law import build_plain
from torchrel.inputs.variables import call_text, recipe

Spec = dict[str, Any]

_FINGERPRINT_SCORES = (-6, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5, 6)
_FINGERPRINT_RTOL = 1e-7
_CURE = "Pass the original inputs yourself, with inputs=."


def describe(inputs: Inputs) -> Spec:
    """`{"variables": [{"name": …, "kind": …, …}, …], "correlation": [[a, b, rho], …]}`.

    The kind is "constant" (with `value`); "torchrel", "scipy.stats" or "torch.distributions"
    (with `family` and `parameters`); or "fingerprint" (with `quantiles`) for anything else.
    """
    return {
        "variables": [{"name": name, **_describe_variable(inputs, name)} for name in inputs.names],
        "correlation": [[a, b, rho] for (a, b), rho in inputs.correlation.items()],
    }


def restore(spec: Spec) -> Inputs:
    """The inputs that `describe` was given, or a ValueError if they cannot be rebuilt."""
    try:
        variables = {entry["name"]: _restore_variable(entry) for entry in spec["variables"]}
        if len(variables) != len(spec["variables"]):
            raise ValueError("a name occurs twice")
        return Inputs(variables, {(a, b): rho for a, b, rho in spec["correlation"]})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        reason = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The stored inputs cannot be rebuilt: {reason.rstrip('.')}. {_CURE}"
        ) from error


def difference(spec_a: Spec, spec_b: Spec) -> str | None:
    """The first thing that differs, as "… is <in a> against <in b>"; None if nothing does."""
    names_a, names_b = ([entry["name"] for entry in s["variables"]] for s in (spec_a, spec_b))
    if names_a != names_b:
        what = "order" if sorted(names_a) == sorted(names_b) else "list"
        return f"the {what} of inputs is {names_a} against {names_b}"
    for a, b in zip(spec_a["variables"], spec_b["variables"], strict=True):
        if a["kind"] == b["kind"] == "fingerprint":
            if (detail := _quantile_difference(a["quantiles"], b["quantiles"])) is not None:
                return f"the quantile of input {a['name']!r} {detail}"
        elif a != b:
            return f"input {a['name']!r} is {_text(a)} against {_text(b)}"
    pairs_a, pairs_b = ({(a, b): r for a, b, r in s["correlation"]} for s in (spec_a, spec_b))
    for pair in pairs_a | pairs_b:
        rho_a, rho_b = pairs_a.get(pair, 0), pairs_b.get(pair, 0)
        if rho_a != rho_b:
            return f"the correlation of {pair[0]!r} and {pair[1]!r} is {rho_a} against {rho_b}"
    return None


def _describe_variable(inputs: Inputs, name: str) -> Spec:
    variable = inputs.variables[name]
    if name not in inputs.random_names:
        return {"kind": "constant", "value": variable}
    if (parts := recipe(variable)) is None:
        quantiles = inputs._laws[name].quantiles(np.array(_FINGERPRINT_SCORES))
        return {"kind": "fingerprint", "quantiles": quantiles.tolist()}
    library, family, parameters = parts
    # JSON has no infinity, which is a valid bound of SciPy's truncated families.
    stored = {
        key: value if math.isfinite(value) else str(value) for key, value in parameters.items()
    }
    return {"kind": library, "family": family, "parameters": stored}


def _restore_variable(entry: Spec) -> Any:
    kind = entry["kind"]
    if kind == "constant":
        return entry["value"]
    if kind == "fingerprint":
        raise ValueError(f"input {entry['name']!r} has a custom distribution, which is not stored")
    name = entry["family"]
    family: Any
    parameters = {key: float(value) for key, value in entry["parameters"].items()}
    if kind == "torchrel" and _derives(family := vars(marginals).get(name), marginals.Marginal):
        return family(**parameters)
    if kind == "scipy.stats" and isinstance(family := vars(stats).get(name), stats.rv_continuous):
        return family(**parameters)
    if kind == "torch.distributions" and _derives(
        family := vars(distributions).get(name), distributions.Distribution
    ):
        return build_plain(family, parameters)
    raise ValueError(f"input {entry['name']!r} has the unknown distribution {kind}.{name}")


def _derives(candidate: Any, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base) and candidate is not base


def _quantile_difference(a: list[float], b: list[float]) -> str | None:
    spread = a[_FINGERPRINT_SCORES.index(1)] - a[_FINGERPRINT_SCORES.index(-1)]
    median = a[_FINGERPRINT_SCORES.index(0)]
    for z, x, y in zip(_FINGERPRINT_SCORES, a, b, strict=True):
        tolerance = _FINGERPRINT_RTOL * (spread + abs(x - median)) + 8 * math.ulp(x)
        if abs(x - y) > tolerance:
            return f"at {z} standard normal deviations is {x} against {y}"
    return None


def _text(entry: Spec) -> str:
    if entry["kind"] == "constant":
        return f"the constant {entry['value']}"
    if entry["kind"] == "fingerprint":
        return "a custom distribution"
    return call_text(entry["kind"], entry["family"], entry["parameters"])
