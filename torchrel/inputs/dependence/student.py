"""The Rosenblatt transformation of Student's t copula, with one correlation for all pairs."""

import math

import numpy as np
from scipy import stats

from torchrel.inputs.laws.predictive import from_student, to_student


class Student:
    """Student's copula of `size` variables, with Kendall's `tau` and `df` degrees of freedom.

    Its public methods are those of `CopulaMap`, without the rotation. They work on the
    uncorrelated t variables, `white`. Given m of those, the next one is a t variable with df + m
    degrees of freedom, times a scale that grows with the size of the first m.
    """

    def __init__(self, tau: float, df: float, size: int) -> None:
        self._df, self._matrix = df, np.full((size, size), math.sin(math.pi * tau / 2))
        np.fill_diagonal(self._matrix, 1.0)
        self._factor = np.linalg.cholesky(self._matrix)

    def to_dependent(self, u: np.ndarray) -> np.ndarray:
        white = to_student(u, self._df + np.arange(u.shape[1]))
        for m in range(1, u.shape[1]):
            white[:, m] *= self._scale(white, m)
        t = white @ self._factor[1:].T
        return np.column_stack([u[:, 0], from_student(t, self._df)])

    def to_independent(self, z: np.ndarray) -> np.ndarray:
        u, white = z.copy(), to_student(z, self._df) @ np.linalg.inv(self._factor).T
        for m in range(1, z.shape[1]):
            u[:, m] = from_student(white[:, m] / self._scale(white, m), self._df + m)
        return u

    def log_density(self, z: np.ndarray) -> np.ndarray:
        t = to_student(z, self._df)
        joint = stats.multivariate_t(shape=self._matrix, df=self._df).logpdf(t)
        return joint - stats.t.logpdf(t, self._df).sum(1)

    def _scale(self, white: np.ndarray, m: int) -> np.ndarray:
        length = np.hypot.reduce(white[:, :m], axis=1, initial=math.sqrt(self._df))
        return length / math.sqrt(self._df + m)
