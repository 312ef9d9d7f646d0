"""Problems whose matrix is in memory, under any data term."""

import contextlib
import copy
from typing import Any, Self

import numpy as np

from compopt import _checks, _costs
from compopt._members import attribute, declaration
from compopt._memory import as_floats, read_only
from compopt._parallel.threads import hold_cores, usable_threads
from compopt.matrix import Matrix
from compopt.matrix._base import PIECE
from compopt.problem._coding import on_features, read_X
from compopt.problem._design import Design
from compopt.problem._designed import DesignedProblem
from compopt.problem._records import Snapshot
from compopt.problem._term import DataTerm, times
from compopt.prox import Prox
from compopt.prox._per_feature import Names
from compopt.run import Run
from compopt.typing import Floats, Indices

#: A copy of some columns pays if there are this many times as many in all. Fitted to the race.
SPARSE_SAVING, DENSE_SAVING = 2, 3


class MatrixProblem(DesignedProblem):
    """What needs the matrix itself, and not only sums over its rows."""

    def _set_up(self, matrix: Matrix, names: Names | None, term: DataTerm, prox: Prox | str | None) -> None:
        self._term, self.n_samples = term, matrix.n
        self._set_sizes(matrix.d, on_features(prox, names))
        self._names = names
        self._measure(matrix)
        self._warn_of_bounds()

    def _measure(self, matrix: Matrix) -> None:
        if self._standardize and matrix._is_probed:
            raise ValueError(
                "standardize needs the size of each column of X, which takes a product for each. "
                "To pay for that, wrap the operator in compopt.matrix.Operator"
            )
        tiny = _costs.is_tiny(matrix.n, matrix.d)
        with contextlib.nullcontext() if tiny else hold_cores():
            n_threads = 1 if tiny else usable_threads()
            design = Design.measure(matrix, self._term.weights, self.has_intercept, n_threads)
            assert design.row_norms is not None
            if not design.row_norms[design.row_norms.argmax()] <= _checks.LARGEST**2:
                _checks.check_entries(matrix._array(), self._names)
            if self._standardize:
                design = design.standardised(design.spread(n_threads)[1], n_threads, precision_of(matrix))
        self._design = design
        self.prox = self._in_own_terms(self.prox)

    @attribute
    def matrix(self) -> Matrix:
        """The `compopt.matrix.Matrix` that a flat point multiplies. Under `standardize` it is scaled."""
        return self._design.matrix

    @attribute
    def is_sparse(self) -> bool:
        """Whether X is stored as a sparse matrix."""
        return self._design.matrix.sparse

    @attribute
    def offset(self) -> Floats | None:
        """The read-only n × k part of the margins that is known, or None. A 2-D y is subtracted in it."""
        return None if self._term.offset is None else read_only(self._term.offset)

    @attribute
    def weights(self) -> Floats | None:
        """The read-only sample weights, scaled to a mean of 1, or None if there are none."""
        return None if self._term.weights is None else read_only(self._term.weights)

    def columns(self, features: Indices, run: Run) -> Any:
        """Copy some columns of X, for a solver that works on one at a time.

        Parameters
        ----------
        features : ndarray of int
            Distinct column numbers, in rising order.
        run : Run
            The solve under way.

        Returns
        -------
        ndarray or scipy.sparse.csc_array
            The columns in float64, in Fortran order if X is dense.
        """
        features = _checks.check_features(features, self.shape[0])
        run.passes += self._design.copy_cost(len(features))
        return self._design.matrix.columns(features, run.n_threads)

    def multiply_transposed(self, factors: Floats, run: Run) -> Floats:
        """Compute Σ_i a_i factors_i, with no sample weights.

        Parameters
        ----------
        factors : ndarray of shape (n, n_outputs)
        run : Run

        Returns
        -------
        ndarray
            Laid out like a flat point, so under an intercept it ends with the sums of the factors.
        """
        if np.shape(factors) != (self.n_samples, self.n_outputs):
            raise ValueError(
                f"factors must have shape {(self.n_samples, self.n_outputs)}, not {np.shape(factors)}"
            )
        total = self._design.matrix.multiply_transposed(as_floats(factors), run.n_threads).ravel()
        return np.concatenate([total, np.sum(factors, axis=0)]) if self.has_intercept else total

    def margins(self, point: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """Compute a_i·x + c + offset_i.

        Parameters
        ----------
        point : ndarray
            A flat point.
        run : Run
            The solve under way, whose passes are counted.
        rows : ndarray of int, optional
            The rows to read. By default, all.

        Returns
        -------
        ndarray of shape (rows, outputs)
        """
        rows = None if rows is None else self._batch(rows, None)
        margins = self._design.margins(self._flat(point), run, rows)
        offset = self._term.offset
        return margins if offset is None else margins + offset[... if rows is None else rows]

    def subset(self, rows: Indices) -> Self:
        """The problem on a copy of these rows. It keeps all the classes, even those that they lack."""
        rows, part = self._batch(rows, None), copy.copy(self)
        part.n_samples, part._term = len(rows), self._term.subset(rows)
        part._measure(self._design.unscaled.take(rows))
        return part

    def restrict(self, features: Indices, run: Run) -> Self | None:
        if len(features) > self.shape[0] / (SPARSE_SAVING if self._design.matrix.sparse else DENSE_SAVING):
            return None
        return self._select(_checks.check_features(features, self.shape[0]), run)

    def _select(self, features: Indices, run: Run) -> Self:
        part = copy.copy(self)
        part._set_sizes(len(features), self.prox.restrict(features))
        part._design = self._design.select(features, run.n_threads)
        run.passes += 1
        return part


class MarginProblem(MatrixProblem):
    """f(X x + offset) + R(x), for any `DataTerm` f. It has no intercept, and no rows to sample.

    Parameters
    ----------
    X, prox, standardize
        As for `LinearProblem`.
    term : DataTerm
    """

    abilities = frozenset({"hessian", "subset", "columns"})

    def __init__(
        self, X: Any, term: DataTerm, prox: Prox | str | None = None, *, standardize: bool | str = False
    ) -> None:
        self.has_intercept = False
        self._set_standardize(standardize)
        if not isinstance(term, DataTerm):
            raise TypeError(f"term must be a compopt.problem.DataTerm, not {type(term).__name__}")
        matrix, names, prox = read_X(X, prox, term.ignores_constant)
        if term.n_samples != matrix.n:
            raise ValueError(f"X has {matrix.n} rows, but the term has {term.n_samples}")
        self._set_up(matrix, names, term, prox)

    def _measure(self, matrix: Matrix) -> None:
        super()._measure(self._term.prepare(matrix))

    @attribute
    def term(self) -> DataTerm:
        """f, as a function of the margins."""
        return self._term

    @declaration
    def least_value(self) -> float:
        """That of the term."""
        return self._term.least_value

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_samples} × {self.shape[0]}, prox={self.prox!r})"

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        value, derivatives = self._term.evaluate(MatrixProblem.margins(self, point, run))
        gradient = MatrixProblem.multiply_transposed(self, derivatives, run)
        return Snapshot(point, float(value), value + self.penalty(point), gradient)

    def hessian(self, snapshot: Snapshot, run: Run) -> Floats:
        """Xᵀ H X, by products with a few columns at a time."""
        matrix, k = self._design.matrix, self.n_outputs
        curvature = self._term.hessian(MatrixProblem.margins(self, snapshot.point, run))
        total = np.empty((matrix.d, k, matrix.d, k))
        for part in np.array_split(
            np.arange(matrix.d, dtype=np.intp), min(1 + matrix.n * matrix.d // PIECE, matrix.d)
        ):
            columns = matrix.columns(part, run.n_threads)
            columns = columns.toarray() if matrix.sparse else columns
            for output in range(k):
                moves = columns[:, None, :] * (np.arange(k) == output)[:, None]
                if curvature.product is None:
                    curved = times(curvature, moves) * self._term._shares[:, None, None]
                else:
                    curved = curvature.product(moves[:, 0])
                sums = matrix.multiply_transposed(as_floats(curved).reshape(matrix.n, -1), run.n_threads)
                total[:, :, part, output] = sums.reshape(matrix.d, k, -1)
        run.passes += 1
        square = total.reshape(self.size, self.size)
        return (square + square.T) / 2


def precision_of(matrix: Matrix) -> float:
    """The relative size of an entry's last digit."""
    return float(np.finfo(np.float32 if matrix._dtype == np.float32 else np.float64).eps)
