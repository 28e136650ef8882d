"""Recognises the kinds of object that a user can give as an input."""

import contextlib
from typing import Any

from scipy import stats
from torch.distributions import Distribution

from torchrel._base import finite, is_real
from torchrel.inputs.laws.scipy_law import has_new_interface, is_frozen, scipy_keywords, scipy_law
from torchrel.inputs.laws.torch_law import torch_keywords, torch_law
from torchrel.inputs.variables.declared import Variable, law_of
from torchrel.inputs.variables.discrete import is_scipy_discrete, scipy_discrete_law
from torchrel.inputs.variables.marginals import Marginal, parameters


def interpret(name: str, variable: Any) -> Any:
    """Finds the numerics of one input, or raises an error that says what an input can be.

    Args:
        name: The name of the input, for messages.
        variable: What the user gave under that name.

    Returns:
        A float for a constant, a `FieldLaw` for a random field, a `Conditional` for a variable with
        functions as parameters, and otherwise a `Law`.
    """
    if isinstance(variable, Variable):
        return law_of(variable)
    if is_real(variable):
        return finite(variable, f"The constant input {name!r}")
    # A user's own torch distribution need not state its support.
    with contextlib.suppress(NotImplementedError):
        if isinstance(variable, Distribution) and getattr(variable.support, "is_discrete", False):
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
        if is_frozen(variable) or has_new_interface(variable):
            return scipy_law(variable)
    except ValueError as error:
        raise ValueError(f"Input {name!r} cannot be used: {error}") from error
    raise TypeError(
        f"Input {name!r} must be a marginal such as Normal(mean=10, std=2), a Discrete, a frozen "
        f"SciPy distribution, a scalar torch distribution or a number, not {variable!r}."
    )


def recipe(variable: Any) -> tuple[str, str, dict[str, float]] | None:
    """Finds how to rebuild a variable of a stock family of torchrel, SciPy or torch.

    Args:
        variable: What the user gave as an input.

    Returns:
        The names of the library and of the family, and the keywords. None for any other variable.
    """
    family = type(variable)
    if isinstance(variable, Marginal) and family.__module__ == Marginal.__module__:
        return "torchrel", family.__name__, parameters(variable)
    if keywords := scipy_keywords(variable):
        return "scipy.stats", variable.dist.name, keywords
    if keywords := torch_keywords(variable):
        return "torch.distributions", family.__name__, keywords
    return None


def label(variable: Any) -> str:
    """Returns one line of text that describes an input, as a call that makes it if there is one."""
    if isinstance(variable, Variable | float):
        return repr(variable)
    if (parts := recipe(variable)) is not None:
        return call_text(*parts)
    if has_new_interface(variable):
        return " ".join(str(variable).split())
    return f"<{type(variable.dist if is_frozen(variable) else variable).__name__}>"


def call_text(library: str, family: str, keywords: dict[str, Any]) -> str:
    """Returns the text `library.family(key=value, ...)`."""
    arguments = ", ".join(f"{key}={value}" for key, value in keywords.items())
    return f"{library}.{family}({arguments})"
