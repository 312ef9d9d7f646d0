"""The Hessian of the loss in the columns of the set, with all that has been derived from it."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from compopt.matrix._base import lines_of
from compopt.matrix._gram import extend_gram
from compopt.matrix._selection import Selection
from compopt.newton._models import Gram, QuadraticModel, Residual, Softmax, column_cost
from compopt.problem import MarginHessian
from compopt.run import OutOfTime, Run
from compopt.typing import Floats

#: What a multiply-add costs in BLAS, beside one in a sweep. Measured on AVX-512.
BLAS_COST = 0.2
#: A pair of sparse entries costs more than their density says, as rows differ in length; and laying out the
#: rows costs some loops over the columns.
PAIR_COST, SORT_COST = 4, 10
#: Coupled rows make sparse columns dense. Below this density, and beyond this many entries, a bound on their
#: Hessian is used instead. It takes several times the epochs, but each is far cheaper.
COUPLED_DENSITY, SMALL_COPY = 0.1, 1 << 20
#: A Gram matrix serves up to so many columns for each multiply-add that one of them costs.
GRAM_WIDTH = 2
#: A column is constant if the intercepts leave it less than this share of its curvature, which is rounding.
CONSTANT = 1e-13
#: The share of an intercept's error that reaches the other derivatives. Fitted to the random problems.
INTERCEPT_SHARE = 0.1


class Hessian(abc.ABC):
    """Arrays are count × k, for the columns and the outputs. An intercept is minimised out."""

    #: The curvature in an intercept.
    total: float

    def __init__(self, columns: Selection, intercept: bool) -> None:
        self.columns, self.intercept = columns, intercept
        #: Factors of this matrix, which a penalty keeps.
        self.cache: dict[str, Any] = {}
        #: The work of sweeps that has not yet paid for a Gram matrix, and for an exact solve.
        self.gram_allowance = self.allowance = 0.0
        #: What its Gram matrix has cost.
        self.paid = 0.0
        #: The sizes through which the Gram matrix has grown.
        self.gram_sizes = [0]

    @abc.abstractmethod
    def reduce(self, gradient: Floats, intercept_gradient: Floats) -> Floats:
        """The flat gradient once the intercept is at the model's minimum. New columns are taken in here."""

    @abc.abstractmethod
    def intercept_step(self, intercept_gradient: Floats, step: Floats) -> Floats:
        """The best step of the intercept, given that of the coefficients. Zero if there is none."""

    def intercept_error(self, intercept_gradient: Floats, value: float) -> float:
        """About what the intercept adds to the gap of a loss of this size: of first order, like the rest."""
        decrement = float(intercept_gradient.dot(intercept_gradient)) / self.total
        return decrement + INTERCEPT_SHARE * (decrement * abs(value)) ** 0.5

    @abc.abstractmethod
    def model(self, slopes: Floats) -> QuadraticModel:
        """The quadratic with this gradient."""

    def gram_price(self, capacity: float) -> float:
        """The work that a Gram matrix of all the columns still needs, or inf if it would not serve."""
        return np.inf

    def grow_gram(self, size: int, run: Run) -> None:
        """Extend the Gram matrix to this many columns, unless time runs out."""
        raise NotImplementedError


class WeightedHessian(Hessian):
    """Aᵀ diag(weights) A, the same for each output."""

    def __init__(self, columns: Selection, intercept: bool, weights: Floats, k: int) -> None:
        super().__init__(columns, intercept)
        self.weights, self.total, self.k = weights, float(weights.sum()), k
        moments = columns.moments(weights, self.total, intercept, 0)
        self.means, self.diagonal = moments[0], moments[1]
        self.gram = np.empty((0, 0))

    def reduce(self, gradient: Floats, intercept_gradient: Floats) -> Floats:
        if len(self.means) < self.columns.count:
            more = self.columns.moments(self.weights, self.total, self.intercept, len(self.means))
            self.means, self.diagonal = np.concatenate([(self.means, self.diagonal), more], axis=1)
        return (gradient - self.means[:, None] * intercept_gradient).ravel()

    def intercept_step(self, intercept_gradient: Floats, step: Floats) -> Floats:
        return -intercept_gradient / self.total - self.means.dot(step)

    def model(self, slopes: Floats) -> QuadraticModel:
        if self.gram_sizes[-1] == self.columns.count:
            return Gram(slopes, self.diagonal, self.gram)
        diagonal = self.diagonal.repeat(self.k)
        return Residual(slopes, diagonal, self.columns, self.weights, self.total, self.means)

    def gram_price(self, capacity: float) -> float:
        count, known = self.columns.count, self.gram_sizes[-1]
        if count == known or self.k > 1:
            return np.inf
        if count**2 > capacity:
            self.gram = np.empty((0, 0))  # the set only grows, so it will never serve again
            return np.inf
        if count > GRAM_WIDTH * (cost := column_cost(self.columns)):
            return np.inf
        entries = (count**2 - known**2) / 2
        if self.columns.sparse:
            filled = self.columns.entries / (count * self.columns.n)
            return entries * (1 + PAIR_COST * filled * cost) + SORT_COST * count * cost
        return (BLAS_COST * entries + count) * cost

    def grow_gram(self, size: int, run: Run) -> None:
        known = self.gram_sizes[-1]
        if size > len(self.gram):
            old, self.gram = self.gram, np.empty((size + size // 4 * bool(known),) * 2)
            self.gram[:known, :known] = old[:known, :known]
        with contextlib.suppress(OutOfTime):
            extend_gram(self.columns, self.weights, self.means, known, size, self.gram, run._check_time)
            self.gram_sizes.append(size)


class CoupledHessian(WeightedHessian):
    """That of coupled rows: the Gram matrix of the columns that its `root` makes of the set's."""

    def __init__(self, columns: Selection, root: Callable[[Floats], Floats], run: Run) -> None:
        super().__init__(Selection(columns.n, False, run.n_threads), False, np.ones(columns.n), 1)
        self.source, self.root = columns, root

    def reduce(self, gradient: Floats, intercept_gradient: Floats) -> Floats:
        if (known := self.columns.count) < self.source.count:
            plain = self.source.copy(known, self.source.count)
            new = np.asfortranarray(
                self.root(plain.toarray() if self.source.sparse else plain), dtype=np.float64
            )
            if new.shape != plain.shape:
                raise ValueError(f"a Hessian's root must return shape {plain.shape}, not {new.shape}")
            self.columns.append(lines_of(new.T), np.arange(new.shape[1], dtype=np.intp))
        return super().reduce(gradient, intercept_gradient)


class SoftmaxHessian(Hessian):
    """That of the multinomial loss: row i gives weights_i (diag(p_i + floor) - p_i p_iᵀ)."""

    def __init__(
        self, columns: Selection, intercept: bool, weights: Floats, p: Floats, floor: Floats
    ) -> None:
        super().__init__(columns, intercept)
        self.p = np.ascontiguousarray(p.T)
        self.shared = self.p * weights
        self.own = self.shared + floor * weights
        self.of_intercepts = np.diag(self.own.sum(axis=1)) - self.shared @ p
        self.total, self.diagonal = float(np.trace(self.of_intercepts)) / len(self.p), np.empty(0)

    def reduce(self, gradient: Floats, intercept_gradient: Floats) -> Floats:
        if len(self.diagonal) < gradient.size:
            self._measure()
        return gradient.ravel() + self.shifts @ intercept_gradient if self.intercept else gradient.ravel()

    def _measure(self) -> None:
        k, count = len(self.p), self.columns.count
        squares, couplings = np.empty((count, k)), np.empty((count, k, k * self.intercept))
        for c in range(k):
            rows = -self.shared[c] * self.p
            rows[c] += self.own[c]
            squares[:, c] = self.columns.moments(rows[c], 0.0, False, 0)[1]
            if self.intercept:
                couplings[:, c] = self.columns.multiply_transposed(rows)
        self.couplings = self.shifts = couplings.reshape(count * k, -1)
        self.diagonal = squares.ravel()
        if self.intercept:
            self.shifts = np.ascontiguousarray(-np.linalg.solve(self.of_intercepts, self.couplings.T).T)
            centred = self.diagonal + np.einsum("vc,vc->v", self.couplings, self.shifts)
            self.diagonal = np.where(centred > CONSTANT * self.diagonal, centred, 0)

    def intercept_step(self, intercept_gradient: Floats, step: Floats) -> Floats:
        if not self.intercept:
            return np.zeros(len(self.p))
        move = step.ravel() @ self.shifts - np.linalg.solve(self.of_intercepts, intercept_gradient)
        return move - move.mean()  # the loss is flat along their sum

    def model(self, slopes: Floats) -> QuadraticModel:
        arrays = self.p, self.own, self.shared, self.couplings, self.shifts
        return Softmax(slopes, self.diagonal, self.columns, *arrays)


def hessian_in(
    columns: Selection,
    intercept: bool,
    found: MarginHessian,
    shares: Floats,
    k: int,
    damping: float,
    capacity: float,
    run: Run,
) -> Hessian:
    """That of a data term in these columns. A row's curvature is raised to `damping` times the mean."""
    curvatures, size = found.scalars, columns.count * columns.n
    if (p := found.probabilities) is not None:
        # The coupling of each variable with the intercepts takes k numbers.
        if columns.count * k * k * intercept <= capacity:
            return SoftmaxHessian(columns, intercept, shares, p, damping + curvatures)
        curvatures = curvatures + 2 * (p * (1 - p)).max(axis=1)  # by Gershgorin's circles
    is_affordable = size <= SMALL_COPY or (COUPLED_DENSITY * size < columns.entries and size <= capacity)
    if found.root is not None and (not columns.sparse or is_affordable):
        return CoupledHessian(columns, found.root, run)
    weights = np.where(shares > 0, curvatures, 0) * shares
    np.maximum(weights, damping * (float(weights.sum()) or 1.0) * shares, out=weights)
    return WeightedHessian(columns, intercept, weights, k)
