"""Laws that another library computes, on the CPU, through NumPy arrays."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel.inputs.law import Z_MAX, Law


class ForeignLaw(Law):
    """A law made of a library's functions. `side` is -1 for the lower tail and 1 for the upper."""

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper

    @abstractmethod
    def tail_quantile(self, p: np.ndarray, side: int) -> np.ndarray: ...

    @abstractmethod
    def tail_probability(self, x: np.ndarray, side: int) -> np.ndarray: ...

    @abstractmethod
    def log_pdf(self, x: np.ndarray) -> np.ndarray: ...

    def _from_normal(self, z: Tensor) -> Tensor:
        def quantile(z: np.ndarray) -> np.ndarray:
            x = np.full_like(z, math.nan)
            for side, chosen in ((-1, z <= 0), (1, z > 0)):
                x[chosen] = self.tail_quantile(special.ndtr(-side * z[chosen]), side)
            return x

        return _through_numpy(quantile, z)

    def _to_normal(self, x: Tensor) -> Tensor:
        def score(x: np.ndarray) -> np.ndarray:
            z = special.ndtri(self.tail_probability(x, -1))
            z[z > 0] = -special.ndtri(self.tail_probability(x[z > 0], 1))
            return z.clip(-Z_MAX, Z_MAX)

        return _through_numpy(score, x)

    def _log_density(self, x: Tensor) -> Tensor:
        return _through_numpy(self.log_pdf, x)


def _through_numpy(function: Callable[[np.ndarray], np.ndarray], values: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):
        result = function(values.detach().cpu().numpy().reshape(-1))
    return torch.as_tensor(result, dtype=values.dtype, device=values.device).reshape(values.shape)
