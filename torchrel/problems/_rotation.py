"""A fixed random rotation, which hides a problem's structure from axis-aligned surrogates."""

from functools import cache

import numpy as np
from torch import Tensor


def rotate(u: Tensor, seed: int) -> Tensor:
    """Turn `n × d` points. Standard normal points stay standard normal, so Pf is unchanged."""
    return u @ u.new_tensor(_orthogonal_matrix(u.shape[-1], seed))


@cache
def _orthogonal_matrix(dim: int, seed: int) -> np.ndarray:
    # RandomState's stream is frozen across NumPy releases; a Generator's is not.
    q, r = np.linalg.qr(np.random.RandomState(seed).standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))
