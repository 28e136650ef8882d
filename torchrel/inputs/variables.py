"""Recognises what a user gave as an input."""

from typing import Any

from scipy import stats
from torch.distributions import Distribution

from torchrel.inputs.checks import finite, is_real
from torchrel.inputs.law import Law
from torchrel.inputs.marginals import Marginal
from torchrel.inputs.scipy_law import is_frozen, is_random_variable, named_parameters, scipy_law
from torchrel.inputs.torch_law import plain_parameters, torch_law


def interpret(name: str, variable: Any) -> Law | float:
    """The law of a random input, or the value of a constant one."""
    if isinstance(variable, Marginal):
        return variable._law
    if isinstance(variable, Law):
        return variable
    if is_real(variable):
        return finite(variable, f"The constant input {name!r}")
    if _is_discrete(variable):
        raise TypeError(
            f"Input {name!r} is discrete, and inputs must be continuous. Run one analysis for "
            "each of its values, or derive it from a Uniform input inside g."
        )
    if isinstance(variable, stats.rv_histogram):
        variable = variable()
    if isinstance(variable, type | stats.rv_continuous):
        raise TypeError(
            f"Input {name!r} is a family of distributions. Call it with its parameters, as in "
            "Normal(mean=10, std=2) or scipy.stats.norm(10, 2)."
        )
    try:
        if isinstance(variable, Distribution):
            return torch_law(variable)
        if is_frozen(variable) or is_random_variable(variable):
            return scipy_law(variable)
    except ValueError as error:
        raise ValueError(f"Input {name!r} cannot be used: {error}") from error
    raise TypeError(
        f"Input {name!r} must be a marginal such as Normal(mean=10, std=2), a frozen continuous "
        f"SciPy distribution, a scalar torch distribution or a number, not {variable!r}."
    )


def recipe(variable: Any) -> tuple[str, str, dict[str, float]] | None:
    """The library, family and keywords that rebuild a random variable, if there are any."""
    family = type(variable)
    if isinstance(variable, Marginal) and family.__module__ == Marginal.__module__:
        return "torchrel", family.__name__, variable._arguments()
    if is_frozen(variable) and (parameters := named_parameters(variable)):
        return "scipy.stats", variable.dist.name, parameters
    if isinstance(variable, Distribution) and (parameters := plain_parameters(variable)):
        return "torch.distributions", family.__name__, parameters
    return None


def label(variable: Any) -> str:
    """The variable on one line."""
    if isinstance(variable, Marginal | Law | float):
        return repr(variable)
    if (parts := recipe(variable)) is not None:
        return call_text(*parts)
    if is_random_variable(variable):
        return " ".join(str(variable).split())
    return f"<{type(variable.dist if is_frozen(variable) else variable).__name__}>"


def call_text(library: str, family: str, parameters: dict[str, Any]) -> str:
    arguments = ", ".join(f"{key}={value}" for key, value in parameters.items())
    return f"{library}.{family}({arguments})"


def _is_discrete(variable: Any) -> bool:
    if isinstance(variable, Distribution):
        try:
            return bool(getattr(variable.support, "is_discrete", False))
        except NotImplementedError:
            return False
    return isinstance(getattr(variable, "dist", variable), stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__
    )
