"""The constraint that x is ordered."""

import numpy as np
from numpy.typing import ArrayLike

from compopt.errors import check_flag
from compopt.prox._norm import as_matrix
from compopt.prox.base import Prox
from compopt.typing import Floats


class Monotone(Prox):
    """The constraint x[0] <= x[1] <= ..., down each column of a d × k point.

    Parameters
    ----------
    increasing : bool, default True
        If False, x must not rise.

    Examples
    --------
    >>> Monotone().prox([1.0, 3.0, 2.0], 1.0)
    array([1. , 2.5, 2.5])
    """

    scalable = True

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = check_flag("increasing", increasing)

    def __call__(self, x: ArrayLike) -> float:
        rises = np.diff(as_matrix(self, x), axis=0)
        return 0.0 if (rises >= 0 if self.increasing else rises <= 0).all() else np.inf

    def prox(self, z: ArrayLike, step: float | Floats) -> Floats:
        from scipy.optimize import isotonic_regression  # slow to import

        weights = np.min(step) / step if np.ndim(step) else None
        fits = [
            isotonic_regression(column, weights=weights, increasing=self.increasing).x
            for column in as_matrix(self, z).T
        ]
        return np.column_stack(fits).reshape(np.shape(z))

    def conjugate(self, v: Floats) -> float:
        sums = np.cumsum(as_matrix(self, v), axis=0) * (1 if self.increasing else -1)
        return 0.0 if (sums >= 0).all() and not sums[-1].any() else np.inf

    def __repr__(self) -> str:
        return "Monotone()" if self.increasing else "Monotone(increasing=False)"
