"""Newton's equations for f plus a quadratic in K x: by a dense or a sparse factor, or by iteration."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from compopt import _costs
from compopt.curvature import DiagonalMetric
from compopt.curvature._conjugate_gradients import conjugate_gradients
from compopt.curvature._dispatch import curvature_of
from compopt.curvature._sparse import BAND, has_sparse_hessian, sparse_hessian
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._parts import design_of, term_of
from compopt.run import Run
from compopt.splitting._splitting import Splitting
from compopt.typing import Floats, Indices

#: No row is given more than this many times its natural weight, so that the factor keeps some digits of H.
#: The banded factor pivots, and conjugate gradients need far less.
STIFFEST, STIFFEST_BANDED, STIFFEST_ITERATED = 1e10, 1e30, 1e2
#: The shares of its diagonal that are added to a matrix in turn, until it has a factor.
LIFTS = (1e-14, 1e-11, 1e-8, 1e-5, 1e-2)
#: The share of the loss's largest second derivative that a row has at least, as where Huber's is straight.
DAMPING = 1e-9
#: Conjugate gradients cut a residual by this share, in at most so many products.
REDUCTION, MOST_PRODUCTS = 1e-4, 2000
#: The nanoseconds of a sparse factor: for each unknown, and for each multiplication within its envelope.
UNKNOWN_COST, ENVELOPE_COST = 300.0, 1.0
#: A factor cannot be interrupted, so none is begun that would take more nanoseconds than this.
LONGEST = 6e10


def factor_cost(splitting: Splitting) -> float:
    """Estimate what it takes to make and factor `NormalEquations`.

    Parameters
    ----------
    splitting : Splitting

    Returns
    -------
    float
        Nanoseconds; inf if they are too large, or hold an operator.
    """
    if splitting._factor_cost is None:
        splitting._factor_cost = _factor_cost(splitting)
    return splitting._factor_cost if splitting._factor_cost <= LONGEST else math.inf


def _factor_cost(splitting: Splitting) -> float:
    problem = splitting.problem
    if splitting.L is None or (isinstance(problem, LinearProblem) and design_of(problem).matrix._is_probed):
        return math.inf
    if not has_sparse_hessian(problem):
        # A constant Hessian is formed once for some ten factors.
        curvature, lengths = curvature_of(problem), np.diff(splitting.L.indptr)
        formed = curvature.hessian_cost(problem.n_samples) / (10 if curvature.is_quadratic else 1)
        return (
            formed
            + _costs.cholesky(problem.size)
            + float(np.minimum(lengths**2.0, 1e-2 * problem.size**2 + lengths).sum())
        )
    assert isinstance(problem, LinearProblem)
    X = design_of(problem).matrix._array().tocsr()
    if (reach := max(_reach(X), _reach(splitting.L))) <= max(BAND, 2 * problem.size**0.5):  # as on a grid
        return UNKNOWN_COST * splitting.size + ENVELOPE_COST * problem.size * reach**2
    X, L = abs(X.copy()), splitting.L[np.diff(splitting.L.indptr) <= BAND]
    pattern = scipy.sparse.csr_array(X.T @ X + abs(L.T) @ abs(L))
    places, entries = _places(pattern), pattern.tocoo()
    widths = np.zeros(len(places))
    np.maximum.at(widths, entries.row, places[entries.row] - places[entries.col])
    long_rows = splitting.L.shape[0] - L.shape[0]
    return UNKNOWN_COST * splitting.size + ENVELOPE_COST * float(np.square(widths + long_rows).sum())


def _reach(matrix: Any) -> int:
    """The most by which the columns of one row's entries differ."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    first, last = (extreme.reduceat(matrix.indices, starts) for extreme in (np.minimum, np.maximum))
    return int((last - first).max(initial=0))


def _places(pattern: Any) -> Indices:
    """Each unknown's place in an order that makes the band narrow."""
    return reverse_cuthill_mckee(pattern, symmetric_mode=True).argsort()


class NormalEquations:
    """Minimises δᵀHδ/2 - right·δ + Σ weights (Kδ - targets)²/2, for the Hessian H of f.

    Parameters
    ----------
    splitting : Splitting
    snapshot : Snapshot
        Where H is taken.
    run : Run
    iterate : bool
        Whether to use conjugate gradients, and form nothing.

    Attributes
    ----------
    diagonal : ndarray
        That of H, or a positive stand-in.
    units : ndarray
        Each row's natural weight: the one at which its term is as curved as f.
    stiffest : ndarray
        The largest weights that may be given.
    is_constant : bool
        Whether H is known to be the same everywhere.
    """

    def __init__(self, splitting: Splitting, snapshot: Snapshot, run: Run, *, iterate: bool = False) -> None:
        self._hessian: Any
        # Not a bound method, since that cycle would keep the Hessian of every step until a collection.
        self._factor: Callable[[NormalEquations, Floats, float], Any]
        self._splitting, self._run, problem = splitting, run, splitting.problem
        curvature = curvature_of(problem)
        self.is_constant, self._frame, most = curvature.is_quadratic, DiagonalMetric(), STIFFEST
        if iterate:
            self._frame, self._factor, most = (
                splitting.metric(snapshot, run),
                NormalEquations._iterated,
                STIFFEST_ITERATED,
            )
            self._hessian = curvature.product(snapshot, run)
            scales = self._frame.flat_scales(problem.shape, problem.size)
            probe = np.sqrt(scales) * np.random.default_rng(0).standard_normal(problem.size)
            diagonal = float(probe @ self._curve(probe)) / problem.size / scales
        elif has_sparse_hessian(problem):
            self._hessian = sparse_hessian(problem, snapshot, 0.0 if self.is_constant else DAMPING)
            run.passes += 1
        else:
            self._frame, self._factor = DiagonalMetric(centres=curvature.centres), NormalEquations._dense
            self._hessian = _dense_hessian(problem, snapshot, run)
            if problem.size <= BAND or np.count_nonzero(self._hessian) <= BAND / 4 * problem.size:
                self._hessian = scipy.sparse.csr_array(self._hessian)
        if scipy.sparse.issparse(self._hessian):
            self._factor, most = NormalEquations._sparse, self._lay_out()
        diagonal = diagonal if iterate else self._hessian.diagonal()
        self.diagonal = np.where(diagonal > 0, diagonal, max(diagonal.mean(), 0) or 1.0)
        self.units = 1 / splitting._row_sizes(1 / self.diagonal[: splitting.n_coefficients])
        self.stiffest = most * self.units

    def factor(self, weights: Floats) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """Prepare to solve.

        Parameters
        ----------
        weights : ndarray
            One for each row of K, from 0 to `stiffest`.

        Returns
        -------
        callable
            Takes `right` and `targets`, and returns δ and the forces, weights (Kδ - targets).

        Raises
        ------
        numpy.linalg.LinAlgError
            If there is no factor, as when H has overflowed.
        """
        self._run._check_time()
        for lift in LIFTS:
            try:
                solve = self._factor(self, weights, lift)
            except (np.linalg.LinAlgError, RuntimeError):
                continue
            return functools.partial(self._in_own_frame, solve)
        raise np.linalg.LinAlgError("Newton's equations have no factor")

    def curvature(self, move: Floats) -> float:
        """Compute δᵀHδ.

        Parameters
        ----------
        move : ndarray

        Returns
        -------
        float
        """
        own = self._frame.centred_move(move)
        return float(own @ (self._curve(own) if callable(self._hessian) else self._hessian @ own))

    def _in_own_frame(self, solve: Any, right: Floats, targets: Floats) -> tuple[Floats, Floats]:
        move, forces = solve(self._frame.centred_slope(right), targets)
        return self._frame.plain_move(move), forces

    def _eliminated(self, weights: Floats, solve: Callable[[Floats], Floats]) -> Any:
        """From a solver for H + Kᵀ diag(weights) K."""

        def both(right: Floats, targets: Floats) -> tuple[Floats, Floats]:
            move = solve(right + self._splitting.multiply_transposed(weights * targets))
            return move, weights * (self._splitting.multiply(move) - targets)

        return both

    def _dense(self, weights: Floats, lift: float) -> Any:
        size, L, matrix = self._splitting.n_coefficients, self._splitting.L, self._hessian.copy()
        if L.nnz > L.shape[0] * size / 10:
            rows = L.toarray()
            matrix[:size, :size] += (rows.T * weights[size:]) @ rows
        else:
            added = (L.T @ (scipy.sparse.diags_array(weights[size:]) @ L)).tocoo()
            matrix[added.row, added.col] += added.data
        diagonal = np.einsum("ii->i", matrix)
        diagonal[:size] += weights[:size]
        diagonal += lift * (self.diagonal if lift == LIFTS[0] else np.maximum(diagonal, self.diagonal))
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return self._eliminated(
            weights, functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
        )

    def _curve(self, move: Floats) -> Floats:
        return self._frame.centred_slope(self._hessian(self._frame.plain_move(move)))

    def _iterated(self, weights: Floats, lift: float) -> Any:
        splitting = self._splitting
        diagonal = self.diagonal + splitting._column_sizes(weights, 2)

        def product(move: Floats) -> Floats:
            return self._curve(move) + splitting.multiply_transposed(weights * splitting.multiply(move))

        def solve(right: Floats) -> Floats:
            enough = REDUCTION**2 * float(right @ (right / diagonal))
            move = conjugate_gradients(
                product,
                lambda r: r / diagonal,
                right,
                lambda _, size: size <= enough,
                math.inf,
                self._run,
                MOST_PRODUCTS,
            )
            return np.full(len(right), np.nan) if move is None else move

        return self._eliminated(weights, solve)

    def _lay_out(self) -> float:
        """The forces on L stay among the unknowns. Eliminating them would square L's condition number."""
        hessian, L, n = self._hessian.tocoo(), self._splitting.L.tocoo(), self._splitting.problem.size
        every = np.arange(n + L.shape[0])
        self._at_rows = np.concatenate([every, hessian.row, L.col, L.row + n])
        self._at_columns = np.concatenate([every, hessian.col, L.row + n, L.col])
        self._values = np.concatenate([hessian.data, L.data, L.data])
        self._places = _places(
            scipy.sparse.csr_array((np.ones(len(self._at_rows)), (self._at_rows, self._at_columns)))
        )
        self._width = int((self._places[self._at_rows] - self._places[self._at_columns]).max())
        self._is_banded = self._width <= BAND or len(every) <= 5 * BAND
        return STIFFEST_BANDED if self._is_banded else STIFFEST

    def _sparse(self, weights: Floats, lift: float) -> Any:
        size, n = self._splitting.n_coefficients, len(self.diagonal)
        diagonal = lift * self.diagonal
        diagonal[:size] += weights[:size]
        diagonal = np.append(diagonal, -1 / np.maximum(weights[size:], self.units[size:] / STIFFEST_BANDED))
        scales = np.sqrt(np.append(1 / self.diagonal, self.units[size:]))  # pivots are chosen by size
        values = np.append(diagonal, self._values) * scales[self._at_rows] * scales[self._at_columns]
        solve = self._banded(values) if self._is_banded else self._general(values)

        def both(right: Floats, targets: Floats) -> tuple[Floats, Floats]:
            whole = np.append(right, targets[size:])
            whole[:size] += weights[:size] * targets[:size]
            found = scales * solve(scales * whole)
            direct = weights[:size] * (found[:size] - targets[:size])
            return found[:n], np.append(direct, found[n:] * (weights[size:] > 0))

        return both

    def _banded(self, values: Floats) -> Callable[[Floats], Floats]:
        width, places, count = self._width, self._places, len(self._places)
        rows, columns, height = places[self._at_rows], places[self._at_columns], 3 * width + 1
        band = np.bincount(columns * height + 2 * width + rows - columns, values, height * count)
        factor, pivots, failure = scipy.linalg.lapack.dgbtrf(
            band.reshape(count, height).T, width, width, overwrite_ab=True
        )
        if failure:
            raise np.linalg.LinAlgError

        def solve(right: Floats) -> Floats:
            ordered = np.empty(count)
            ordered[places] = right
            return scipy.linalg.lapack.dgbtrs(factor, width, width, ordered, pivots)[0][places]

        return solve

    def _general(self, values: Floats) -> Callable[[Floats], Floats]:
        """The matrix is quasi-definite, so it has a factor in any symmetric order (Vanderbei, 1995)."""
        matrix = scipy.sparse.csc_array((values, (self._at_rows, self._at_columns)))
        options = {"SymmetricMode": True}
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _dense_hessian(problem: Problem, snapshot: Snapshot, run: Run) -> Floats:
    """A constant one is kept for the certificate, and along a path."""
    curvature = curvature_of(problem)
    if not (isinstance(problem, LinearProblem) and curvature.is_quadratic):
        return curvature.full_hessian(snapshot, DAMPING, run)
    kept = run.carried.get("splitting.hessian")
    if kept is None or kept[0] is not design_of(problem) or kept[1] is not term_of(problem):
        kept = design_of(problem), term_of(problem), curvature.full_hessian(snapshot, 0.0, run)
        run.carried["splitting.hessian"] = kept
    return kept[2]
