"""What torchrel's own kinds of input share: they are frozen, and keep their numerics inside."""

from dataclasses import FrozenInstanceError
from typing import Any

import numpy as np
from scipy import special

from torchrel._base.checks import float_array
from torchrel.inputs.laws.law import Law


class Frozen:
    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A {type(self).__name__} cannot be changed; make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)


class Variable(Frozen):
    """A random input, as the user declared it."""

    _law: Any


class Scalar(Variable):
    """A random input that is one number."""

    mean: float
    std: float

    def quantile(self, p: Any) -> Any:
        """The value that is not exceeded with probability `p`, a number or an array of them.

        `quantile(0.05)` is the usual characteristic value of a strength.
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
                "parameters as numbers, or take quantiles of a sample from Inputs.to_physical."
            )
        return self._law.quantiles(z)


def law_of(variable: Variable) -> Any:
    """Its numerics: a `Law`, a `Conditional` or a `FieldLaw`."""
    return variable._law
