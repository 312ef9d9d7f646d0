"""Any smooth function of an array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import _checks
from compopt.errors import check_count
from compopt.problem._base import Problem
from compopt.problem._records import Snapshot
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Floats, Indices


class SmoothProblem(Problem):
    """f(x) + R(x), for any smooth convex f of an array.

    Parameters
    ----------
    value_and_gradient : callable
        Takes x, and returns f(x) and its gradient in the shape of x. They may be anything that NumPy can
        convert, such as what `jax.value_and_grad` gives. It is called once here, at zero, as a check.
    shape : int or tuple of int
        That of x. R sees an x of more than two dimensions as a vector, in C order.
    prox : Prox or str, optional
        R. By default there is none.
    least_value : float, optional
        A lower bound on f, such as 0 for a sum of squares. It makes a gap cheaper to prove.

    Examples
    --------
    >>> problem = SmoothProblem(lambda x: (((x - 3) ** 2).sum() / 2, x - 3), 2, L1(1.0))
    >>> solve(problem).x.round(3)
    array([2., 2.])
    """

    def __init__(
        self,
        value_and_gradient: Callable[[Floats], tuple[Any, Any]],
        shape: int | tuple[int, ...],
        prox: Prox | str | None = None,
        *,
        least_value: float = -math.inf,
    ) -> None:
        if not callable(value_and_gradient):
            raise TypeError(f"value_and_gradient must be callable, not {type(value_and_gradient).__name__}")
        if not float(least_value) < math.inf:
            raise ValueError(f"least_value must be a number or -inf, not {least_value}")
        given = shape if isinstance(shape, tuple | list) else (shape,)
        self._lengths = tuple(check_count("each length in shape", length) for length in given)
        self._function, self.least_value = value_and_gradient, float(least_value)
        super().__init__(1, self._lengths if len(given) in (1, 2) else (math.prod(self._lengths),), prox)
        with np.errstate(all="ignore"):
            self._evaluate(np.zeros(self.size))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self._lengths}, prox={self.prox!r})"

    def join(self, x: ArrayLike, intercept: ArrayLike = 0.0, name: str = "x") -> Floats:
        return super().join(_checks.check_array(name, x, self._lengths).reshape(self.shape), intercept, name)

    def split(self, point: Floats) -> tuple[Floats, float | Floats]:
        return point.reshape(self._lengths).copy(), 0.0

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        value, gradient = self._evaluate(point := self._flat(point))
        run.passes += 1
        return Snapshot(point, value, value + self.penalty(point), gradient)

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        """f is its own only row."""
        gradient = self._evaluate(self._flat(point))[1]
        run.passes += 1
        return gradient if reference is None else gradient - reference.gradient

    def _evaluate(self, point: Floats) -> tuple[float, Floats]:
        found = self._function(point.reshape(self._lengths).copy())
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError(f"value_and_gradient must return f and its gradient, not {type(found).__name__}")
        value, gradient = (np.asarray(part.detach() if hasattr(part, "detach") else part) for part in found)
        if (
            value.size != 1
            or gradient.shape != self._lengths
            or {value.dtype.kind, gradient.dtype.kind} - {*"iuf"}
        ):
            raise ValueError(
                f"value_and_gradient must return a real number and a real array of shape {self._lengths}, "
                f"not {value.dtype} of shape {value.shape} and {gradient.dtype} of shape {gradient.shape}"
            )
        if value.item() < self.least_value:
            raise ValueError(
                f"f is {value.item():g} at some x, which is below least_value={self.least_value:g}"
            )
        return float(value.item()), gradient.astype(np.float64, order="C").ravel()
