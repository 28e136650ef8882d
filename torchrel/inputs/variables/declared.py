"""The base classes of the random inputs that users declare with torchrel's own classes.

Such an object is immutable and has only the documented attributes. Its numerics are in a separate
object, which the rest of the package gets from `law_of`.
"""

from dataclasses import FrozenInstanceError
from typing import Any

import numpy as np
from scipy import special

from torchrel._base import float_array
from torchrel.inputs.laws.law import Law


class Variable:
    """A random input. Its constructor stores the attributes by `_set`."""

    _law: Any

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise FrozenInstanceError(f"A {type(self).__name__} cannot be changed; make a new one.")

    __delattr__ = __setattr__

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)


class Scalar(Variable):
    """A random input that is one number, unlike a random field.

    Attributes:
        mean: The mean of the variable.
        std: Its standard deviation.
    """

    mean: float
    std: float

    def quantile(self, p: Any) -> Any:
        """Computes the value that is not exceeded with a given probability.

        `quantile(0.05)` is the usual characteristic value of a strength.

        Args:
            p: A probability strictly between 0 and 1, or an array of them.

        Returns:
            The quantile, or a NumPy array of them in the shape of `p`.
        """
        probabilities = float_array(p, "The probability of a quantile")
        if not ((probabilities > 0) & (probabilities < 1)).all():
            raise ValueError(
                f"The probability of a quantile must lie between 0 and 1, as 0.05 for 5 %, "
                f"not {p!r}."
            )
        values = self._at_scores(special.ndtri(probabilities.ravel()))
        return values.reshape(probabilities.shape) if probabilities.ndim else values.tolist()[0]

    def _at_scores(self, z: np.ndarray) -> np.ndarray:
        if not isinstance(self._law, Law):
            raise ValueError(
                f"{self!r} depends on other inputs, so it has no quantiles of its own. Give its "
                "parameters as numbers, or take quantiles of a sample from Inputs.sample."
            )
        return self._law.quantiles(z)


def read_measured(values: Any, what: str) -> np.ndarray:
    """Checks the measured values that were given to `what`. Returns them sorted and read-only."""
    data = np.atleast_1d(float_array(values, f"The values of {what}").squeeze())
    if data.ndim != 1:
        raise ValueError(f"The values of {what} must be one column, not the shape {data.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(data))):
        raise ValueError(
            f"{len(bad)} of the values of {what} are blank or not finite, the first at "
            f"position {bad[0]}. Leave them out, as with column.dropna()."
        )
    data = np.sort(data) + 0.0  # Adding zero turns -0.0 into 0.0.
    data.flags.writeable = False
    return data


def law_of(variable: Variable) -> Any:
    """Returns the object with the variable's numerics: a `Law`, `Conditional` or `FieldLaw`."""
    return variable._law
