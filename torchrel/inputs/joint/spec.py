"""Describes inputs as plain JSON data, to store, compare and rebuild them without pickle."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import stats
from torch import distributions

from torchrel._base.arrays import fixed_normals
from torchrel.inputs.dependence.copula import Copula
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.torch_law import build_distribution
from torchrel.inputs.variables import marginals
from torchrel.inputs.variables.discrete import Discrete, DiscreteLaw
from torchrel.inputs.variables.empirical import Empirical
from torchrel.inputs.variables.predictive import Predictive, assumptions_of
from torchrel.inputs.variables.random_field import FieldLaw, RandomField
from torchrel.inputs.variables.recognition import call_text, recipe

Spec = dict[str, Any]

# A distribution that cannot be rebuilt is recognised by its quantiles at these normal scores.
_FINGERPRINT_SCORES = (-6, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5, 6)
# Quantiles that are found by iteration differ by less than this between versions of a library.
_FINGERPRINT_RTOL = 1e-7
# A parameter's function, or a field's expansion, is recognised by this many of its values.
_FUNCTION_SAMPLES, _FIELD_SAMPLES = 100, 16
# Another machine's eigenvectors differ in their last digits, which is far less than this.
_SAMPLE_RTOL = 1e-6
_LIBRARIES = {"torchrel": marginals, "scipy.stats": stats, "torch.distributions": distributions}
# The kinds of input that can be compared, but not rebuilt.
_NOT_STORED = {"fingerprint": "a custom distribution", "conditional": "a function as a parameter"}
# The keys that hold long lists. A message gives their length, or the first entry that differs.
_LISTS = ("states", "values", "points")
_TEXTS = {
    "constant": "the constant {value}",
    "fingerprint": "a custom distribution",
    "discrete": "a Discrete of {states} states",
    "empirical": "an Empirical of {values} values in ({lower}, {upper})",
    "field": "a RandomField on {points} points with length={length}, kernel={kernel}, "
    "terms={terms}",
}


def describe(inputs: Inputs) -> Spec:
    """Returns a description of the inputs that JSON can store.

    It is `{"variables": [{"name": …, "kind": …}, …], "correlation": [[a, b, rho], …]}`.
    The kind is "constant" (with `value`); "torchrel", "scipy.stats" or "torch.distributions"
    (with `family` and `parameters`); "from_tests" (with those and `values`); "discrete",
    "empirical" or "field" (with their arguments); "conditional" (with `samples` of its functions);
    or "fingerprint" (with `quantiles`) for anything else. The last two can be compared and not
    rebuilt. The keys "copulas", "units" and "periodic" are there only if the inputs have any.
    """
    variables = [{"name": name, **_describe_variable(inputs, name)} for name in inputs.variables]
    pairs = [[a, b, rho] for (a, b), rho in inputs.correlation.items()]
    spec: Spec = {"variables": variables, "correlation": pairs}
    if inputs.copula:
        spec["copulas"] = [asdict(each) | {"names": list(each.names)} for each in inputs.copula]
    if inputs.units:
        spec["units"] = dict(inputs.units)
    if inputs.periodic:
        spec["periodic"] = dict(inputs.periodic)
    return spec


def restore(spec: Spec) -> Inputs:
    """Rebuilds the inputs that `describe` was given, or raises a ValueError that says why not."""
    try:
        variables = {entry["name"]: _restore_variable(entry) for entry in spec["variables"]}
        if len(variables) != len(spec["variables"]):
            raise ValueError("a name occurs twice")
        pairs = {(a, b): rho for a, b, rho in spec["correlation"]}
        copulas = [Copula(**each) for each in spec.get("copulas", ())]
        units, periodic = spec.get("units"), spec.get("periodic")
        return Inputs(variables, pairs, copula=copulas, units=units, periodic=periodic)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        reason = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The stored inputs cannot be rebuilt: {reason.rstrip('.')}. Pass the original inputs "
            "yourself, with inputs=."
        ) from error


def difference(spec_a: Spec, spec_b: Spec) -> str | None:
    """The first difference between two descriptions, as "… is <in a> against <in b>", or None.

    Units and periods change neither the distributions nor g, so they are not compared.
    """
    names_a, names_b = ([entry["name"] for entry in s["variables"]] for s in (spec_a, spec_b))
    if names_a != names_b:
        what = "order" if sorted(names_a) == sorted(names_b) else "list"
        return f"the {what} of inputs is {names_a} against {names_b}"
    for a, b in zip(spec_a["variables"], spec_b["variables"], strict=True):
        if (change := _variable_difference(f"input {a['name']!r}", a, b)) is not None:
            return change
    pairs_a, pairs_b = ({(a, b): r for a, b, r in s["correlation"]} for s in (spec_a, spec_b))
    for pair in pairs_a | pairs_b:
        rho_a, rho_b = pairs_a.get(pair, 0), pairs_b.get(pair, 0)
        if rho_a != rho_b:
            return f"the correlation of {pair[0]!r} and {pair[1]!r} is {rho_a} against {rho_b}"
    copulas_a, copulas_b = (s.get("copulas", []) for s in (spec_a, spec_b))
    return None if copulas_a == copulas_b else f"the copulas are {copulas_a} against {copulas_b}"


def _describe_variable(inputs: Inputs, name: str) -> Spec:
    joint, variable = joint_of(inputs), inputs.variables[name]
    if name in joint.constants:
        return {"kind": "constant", "value": variable}
    if name in joint.fields:
        return _describe_field(variable, joint.fields[name])
    if name not in joint.conditionals:
        return _describe_scalar(variable, joint.laws[name])
    law, trials = joint.conditionals[name], joint.trial_points()
    trials = {key: column[:_FUNCTION_SAMPLES] for key, column in trials.items()}
    values = law.keywords_at(trials, _FUNCTION_SAMPLES)
    texts = {key: f"f({', '.join(sorted(each.values()))})" for key, each in law.arguments.items()}
    return {
        "kind": "conditional",
        "family": law.declared.family.__name__,
        "parameters": {**law.declared.keywords, **texts},
        "samples": {key: np.nan_to_num(values[key]).tolist() for key in texts},
    }


def _describe_scalar(variable: Any, law: Law) -> Spec:
    if (parts := recipe(variable)) is not None:
        library, family, parameters = parts
        return {"kind": library, "family": family, "parameters": _storable(parameters)}
    if isinstance(law, DiscreteLaw):
        given = variable.probabilities.values() if isinstance(variable, Discrete) else None
        states = zip(law.labels, given or law.probabilities.tolist(), strict=True)
        return {"kind": "discrete", "states": [list(state) for state in states]}
    if isinstance(variable, Empirical):
        bounds = _storable({"lower": variable.lower, "upper": variable.upper})
        return {"kind": "empirical", "values": variable.values.tolist(), **bounds}
    if isinstance(variable, Predictive):
        values, (family, known) = variable.values.tolist(), assumptions_of(variable)
        parameters = {"n": len(values), **known}
        return {"kind": "from_tests", "family": family, "parameters": parameters, "values": values}
    quantiles = law.quantiles(np.array(_FINGERPRINT_SCORES))
    return {"kind": "fingerprint", "quantiles": quantiles.tolist()}


def _describe_field(field: RandomField, law: FieldLaw) -> Spec:
    """Includes a sample of the expansion, since stored coefficients need the same modes."""
    rows = np.linspace(0, len(law.modes) - 1, _FIELD_SAMPLES).astype(int)
    return {
        "kind": "field",
        "marginal": _describe_scalar(field.marginal, law.marginal),
        "length": np.array(field.length).tolist(),
        "kernel": field.kernel,
        "terms": field.terms,
        "points": field.points.tolist(),
        "samples": {"expansion": (law.modes[rows] @ fixed_normals(field.terms)).tolist()},
    }


def _storable(numbers: dict[str, float]) -> Spec:
    """Writes an infinite bound as text, since JSON has no infinity."""
    return {key: value if math.isfinite(value) else str(value) for key, value in numbers.items()}


def _restore_variable(entry: Spec) -> Any:
    kind = entry["kind"]
    if kind == "constant":
        return entry["value"]
    if kind in _NOT_STORED:
        raise ValueError(f"input {entry['name']!r} has {_NOT_STORED[kind]}, which is not stored")
    if kind == "discrete":
        return Discrete(dict(entry["states"]))
    if kind == "empirical":
        return Empirical(entry["values"], lower=float(entry["lower"]), upper=float(entry["upper"]))
    if kind == "from_tests" and entry["family"] in ("Normal", "LogNormal"):
        known = {key: value for key, value in entry["parameters"].items() if key != "n"}
        return Predictive(entry["family"], entry["values"], **known)
    if kind == "field":
        marginal = _restore_variable(entry["marginal"] | {"name": entry["name"]})
        options = {key: entry[key] for key in ("length", "kernel", "terms")}
        return RandomField(entry["points"], marginal, **options)
    name, library = entry["family"], _LIBRARIES.get(kind)
    family: Any = vars(library).get(name) if library else None
    parameters = {key: float(value) for key, value in entry["parameters"].items()}
    # The name comes from a file, so nothing is called that is not a family of distributions.
    if isinstance(family, stats.rv_continuous) or _derives(family, marginals.Marginal):
        return family(**parameters)
    if isinstance(family, stats.rv_discrete):
        return family(**{key: int(v) if v.is_integer() else v for key, v in parameters.items()})
    if _derives(family, distributions.Distribution):
        return build_distribution(family, parameters)
    raise ValueError(f"input {entry['name']!r} has the unknown distribution {kind}.{name}")


def _derives(candidate: Any, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base) and candidate is not base


def _variable_difference(what: str, a: Spec, b: Spec) -> str | None:
    """The first difference between two descriptions of the input that `what` names, or None."""
    if a["kind"] == b["kind"] == "fingerprint":
        detail = _quantile_difference(a["quantiles"], b["quantiles"])
        return detail and f"the quantile of {what} {detail}"
    if "parameters" in a and "parameters" in b:
        # The parameters are compared as numbers, since a journal may order or write them otherwise.
        differ = any(a[key] != b[key] for key in ("kind", "family", "parameters"))
    else:
        differ = a.get("value") != b.get("value") if "value" in a else _text(a) != _text(b)
    if differ:
        return f"{what} is {_text(a)} against {_text(b)}"
    if a["kind"] == "field":
        marginal = f"the marginal of {what}"
        if change := _variable_difference(marginal, a["marginal"], b["marginal"]):
            return change
    for key in _LISTS:
        for index, (x, y) in enumerate(zip(a.get(key, ()), b.get(key, ()), strict=True)):
            if x != y:
                return f"entry {index} of the {key} of {what} is {x} against {y}"
    for key, samples in a.get("samples", {}).items():
        typical = float(np.median(np.abs(samples)))
        for x, y in zip(samples, b["samples"][key], strict=True):
            if abs(x - y) > _SAMPLE_RTOL * max(abs(x), typical):
                return f"at one point, the {key} of {what} is {x:.8g} against {y:.8g}"
    return None


def _quantile_difference(a: list[float], b: list[float]) -> str | None:
    spread = a[_FINGERPRINT_SCORES.index(1)] - a[_FINGERPRINT_SCORES.index(-1)]
    median = a[_FINGERPRINT_SCORES.index(0)]
    for z, x, y in zip(_FINGERPRINT_SCORES, a, b, strict=True):
        tolerance = _FINGERPRINT_RTOL * (spread + abs(x - median)) + 8 * math.ulp(x)
        if abs(x - y) > tolerance:
            return f"at {z} standard normal deviations is {x} against {y}"
    return None


def _text(entry: Spec) -> str:
    """One input's description in words, for a message."""
    if "family" in entry:
        library = "torchrel" if entry["kind"] == "conditional" else entry["kind"]
        return call_text(library, entry["family"], entry["parameters"])
    return _TEXTS[entry["kind"]].format_map(entry | {k: len(entry.get(k, ())) for k in _LISTS})
