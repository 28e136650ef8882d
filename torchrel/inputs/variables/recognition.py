"""Recognises what a user gave as an input."""

from typing import Any

from scipy import stats
from torch.distributions import Distribution

from torchrel._base.checks import finite, is_real
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.scipy_law import (
    is_frozen,
    is_random_variable,
    named_parameters,
    scipy_law,
)
from torchrel.inputs.laws.torch_law import plain_parameters, torch_law
from torchrel.inputs.variables.declared import Variable, law_of
from torchrel.inputs.variables.discrete import is_scipy_discrete, scipy_discrete_law
from torchrel.inputs.variables.marginals import Marginal, parameters


def interpret(name: str, variable: Any) -> Any:
    """The numerics of a random input, as from `law_of`, or the value of a constant one."""
    if isinstance(variable, Variable):
        return law_of(variable)
    if isinstance(variable, Law):
        return variable
    if is_real(variable):
        return finite(variable, f"The constant input {name!r}")
    if _is_torch_discrete(variable):
        raise TypeError(
            f"Input {name!r} is a discrete torch distribution. Give it as "
            "Discrete({value: probability}), or as a frozen SciPy distribution."
        )
    if isinstance(variable, stats.rv_histogram):
        variable = variable()
    is_family = isinstance(variable, type | stats.rv_continuous | stats.rv_discrete)
    if is_family and not is_scipy_discrete(variable):
        raise TypeError(
            f"Input {name!r} is a family of distributions. Call it with its parameters, as in "
            "Normal(mean=10, std=2) or scipy.stats.norm(10, 2)."
        )
    try:
        if isinstance(variable, Distribution):
            return torch_law(variable)
        if is_scipy_discrete(variable):
            return scipy_discrete_law(variable)
        if is_frozen(variable) or is_random_variable(variable):
            return scipy_law(variable)
    except ValueError as error:
        raise ValueError(f"Input {name!r} cannot be used: {error}") from error
    raise TypeError(
        f"Input {name!r} must be a marginal such as Normal(mean=10, std=2), a Discrete, a frozen "
        f"SciPy distribution, a scalar torch distribution or a number, not {variable!r}."
    )


def recipe(variable: Any) -> tuple[str, str, dict[str, float]] | None:
    """The library, family and keywords that rebuild a random variable, if there are any."""
    family = type(variable)
    if isinstance(variable, Marginal) and family.__module__ == Marginal.__module__:
        return "torchrel", family.__name__, parameters(variable)
    if is_frozen(variable) and (named := named_parameters(variable)):
        return "scipy.stats", variable.dist.name, named
    if isinstance(variable, Distribution) and (plain := plain_parameters(variable)):
        return "torch.distributions", family.__name__, plain
    return None


def label(variable: Any) -> str:
    """The variable on one line."""
    if isinstance(variable, Variable | Law | float):
        return repr(variable)
    if (parts := recipe(variable)) is not None:
        return call_text(*parts)
    if is_random_variable(variable):
        return " ".join(str(variable).split())
    return f"<{type(variable.dist if is_frozen(variable) else variable).__name__}>"


def call_text(library: str, family: str, keywords: dict[str, Any]) -> str:
    arguments = ", ".join(f"{key}={value}" for key, value in keywords.items())
    return f"{library}.{family}({arguments})"


def _is_torch_discrete(variable: Any) -> bool:
    try:
        return isinstance(variable, Distribution) and getattr(
            variable.support, "is_discrete", False
        )
    except NotImplementedError:
        return False
