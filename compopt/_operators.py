"""A caller's linear operator, of which nothing is trusted until it has been checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from compopt.errors import check_count
from compopt.typing import Floats

#: The two products of an operator must agree to this share, which allows for single precision.
ADJOINT = 1e-4


def is_operator(candidate: object) -> bool:
    """As SciPy's and PyLops's are."""
    return all(hasattr(candidate, name) for name in ("shape", "matmat", "rmatmat"))


class CheckedOperator(LinearOperator):
    """Its products are new arrays of float64, and leave their arguments alone."""

    def __init__(self, operator: Any) -> None:
        if not is_operator(operator):
            raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
        n, d = (check_count("each length in the operator's shape", length) for length in operator.shape)
        super().__init__(np.float64, (n, d))
        self.operator, rng = operator, np.random.default_rng(0)
        x, s = rng.standard_normal((d, 1)), rng.standard_normal((n, 1))
        forward = self._matmat(x)
        try:
            backward = self._rmatmat(s)
        except (NotImplementedError, TypeError) as error:  # SciPy raises either if there is none
            raise TypeError(
                "the operator needs a working rmatvec, for products with its transpose"
            ) from error
        if not abs(np.vdot(forward, s) - np.vdot(x, backward)) <= ADJOINT * np.linalg.norm(forward):
            raise ValueError("the operator's rmatvec is not the transpose of its matvec, or is not finite")
        #: The root mean square of the rows' norms.
        self.gain = float(np.linalg.norm(forward)) / n**0.5

    def _matmat(self, table: Floats) -> Floats:
        return _product(self.operator.matmat, table, self.shape[0])

    def _rmatmat(self, table: Floats) -> Floats:
        return _product(self.operator.rmatmat, table, self.shape[1])


def _product(multiply: Callable[[Floats], Any], table: Floats, length: int) -> Floats:
    product, shape = multiply(table.copy()), (length, table.shape[1])
    if np.iscomplexobj(product) or np.shape(product) != shape:
        raise ValueError(f"the operator must give real products of shape {shape}")
    return np.array(product, dtype=np.float64, order="C")
