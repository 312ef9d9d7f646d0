"""A penalty of L x."""

import copy
import math
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt._members import declared, is_bundled
from compopt._operators import CheckedOperator, is_operator
from compopt.prox._probing import NULL_STEP
from compopt.prox.base import Prox
from compopt.typing import Floats

#: A constraint on L x is met to rounding if it is off by no more than this share of the terms of L x.
MET = 1e-12
#: Among those terms, each entry of x counts as at least this share of the largest.
LEAST_ENTRY = 1e-2
#: LᵀL is a multiple of the identity if it treats a random vector as one, to this share.
ORTHOGONAL = 1e-14


class Composed(Prox):
    """prox(L x): a penalty on differences or in another basis, or a linear constraint.

    Parameters
    ----------
    prox : Prox
        It must be convex.
    L : array_like, sparse matrix or LinearOperator
        With a column for each row of x, or for each entry of x in C order. A matrix is copied.

    Notes
    -----
    Only if L is a multiple of an orthogonal matrix is there an exact prox, which every solver takes.

    Examples
    --------
    >>> Composed(L1(2.0), differences(3))([1.0, 4.0, 3.0])
    8.0
    """

    def __init__(self, prox: Prox, L: Any) -> None:
        if not isinstance(prox, Prox):
            raise TypeError(f"prox must be a compopt.Prox instance, not {type(prox).__name__}")
        if not declared(prox).convex:
            raise ValueError(f"{prox!r} is not convex, so it cannot be composed with a matrix")
        self.inner, self.L = prox, CheckedOperator(L) if is_operator(L) else _checked_matrix(L)
        #: c, if LᵀL = L Lᵀ = c I and that gives an exact prox. Otherwise 0.
        self.stretch = _stretch(self.L) if is_bundled(prox) and has_exact_prox(prox) else 0.0
        self.strong_convexity = self.stretch * prox.strong_convexity

    def _around(self, inner: Prox) -> Self:
        """A multiple of the penalty around the same L, which is not checked again."""
        other = copy.copy(self)
        other.inner, other.stretch = inner, self.stretch * is_bundled(inner)
        other.strong_convexity = other.stretch * inner.strong_convexity
        return other

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.L.shape[1] not in (shape[0], math.prod(shape)):
            raise ValueError(f"L has {self.L.shape[1]} columns, which does not fit an x of shape {shape}")
        try:
            self.inner.check_shape(image_shape(self.L, shape))
        except ValueError as error:
            raise ValueError(f"L has {self.L.shape[0]} rows, but {error}") from None

    def __call__(self, x: ArrayLike) -> float:
        x = np.asarray(x, dtype=np.float64)
        self.check_shape(x.shape)
        if not has_exact_prox(self.inner):
            return self.inner(self._image(x))
        value, violation = relaxed(self.inner, self.L, x, self._image(x))
        return np.inf if violation else value

    def prox(self, z: ArrayLike, step: float | Floats) -> Floats:
        if not self.stretch:
            raise TypeError(f"{self!r} has no exact prox: solve a problem that has it as its penalty")
        if np.ndim(step):
            raise TypeError("Composed takes one step, not one a feature")
        moved = self.inner.prox(self._image(np.asarray(z, dtype=np.float64)), self.stretch * step)
        return (self.L.T @ moved).reshape(np.shape(z)) / self.stretch

    def conjugate(self, v: Floats) -> float:
        if self.stretch:
            return self.inner.conjugate(self._image(v) / self.stretch)
        return np.inf if np.any(v) else self.inner.conjugate(np.zeros(image_shape(self.L, np.shape(v))))

    def dual_scale(self, v: Floats) -> float:
        scale = self.inner.dual_scale(self._image(v) / self.stretch) if self.stretch else 1.0
        return scale if scale == 1 else scale * (1 - MET)  # the product will round differently

    def scaled(self, factor: float) -> Prox | None:
        inner = declared(self.inner).scaled(factor)
        return None if inner is None or not self._is_as_stated else self._around(inner)

    def _image(self, x: Floats) -> Floats:
        return self.L @ (x if len(x) == self.L.shape[1] else np.ravel(x))

    @property
    def _is_split(self) -> bool:
        return not self.stretch

    def __repr__(self) -> str:
        kind = "matrix" if scipy.sparse.issparse(self.L) else "operator"
        return f"Composed({self.inner!r}, <{self.L.shape[0]} × {self.L.shape[1]} {kind}>)"


def has_exact_prox(prox: Prox) -> bool:
    """A subclass that brings its own `prox` has one."""
    return not (prox._is_split is True and prox._is_as_stated)


def image_shape(L: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of L x."""
    return (L.shape[0], *shape[1:]) if L.shape[1] == shape[0] else (L.shape[0],)


def relaxed(prox: Prox, L: Any, x: Floats, image: Floats) -> tuple[float, float]:
    """The penalty at the point of its domain that is nearest to L x, and how far off that is, or else 0."""
    if (value := float(prox(image))) != np.inf:
        return value, 0.0
    nearest, sizes = prox.prox(image, NULL_STEP), np.maximum(np.abs(x), LEAST_ENTRY * np.abs(x).max())
    if scipy.sparse.issparse(L):
        sizes = (abs(L) @ sizes.reshape(L.shape[1], -1)).reshape(image.shape)
    elif L is not None:
        sizes = getattr(L, "gain", 1.0) * sizes.max()
    distances = np.abs(image - nearest)
    return float(prox(nearest)), 0.0 if (distances <= MET * sizes).all() else float(distances.max())


def _checked_matrix(L: Any) -> Any:
    matrix: Any = L if scipy.sparse.issparse(L) else np.atleast_2d(L)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"L must be a matrix of real numbers or a LinearOperator, not {type(L).__name__}")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"L must have rows and columns, but has shape {matrix.shape}")
    if getattr(matrix, "format", None) in ("csr", "csc", "bsr"):
        (matrix := matrix.copy()).check_format()  # the conversion and the kernel trust the indices
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError("L holds NaN or an infinite number")
    return matrix


def _stretch(L: Any) -> float:
    if L.shape[0] != L.shape[1]:
        return 0.0
    x = np.random.default_rng(0).standard_normal(L.shape[1])
    back = L.T @ (L @ x)
    factor = float((back * x).sum() / (x * x).sum())
    return factor if np.linalg.norm(back - factor * x) <= ORTHOGONAL * np.linalg.norm(back) else 0.0
