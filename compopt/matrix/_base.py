"""The Matrix interface, and the matrix that scales and centres another."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt import _checks
from compopt._memory import as_floats
from compopt.matrix import _precise, _products
from compopt.matrix._derived import Narrow, Standardised
from compopt.matrix._gram import gram
from compopt.matrix._selection import Selection
from compopt.matrix._stored import Stored
from compopt.matrix.lines import Lines
from compopt.typing import Array, Floats, Indices

#: So many entries may always be copied at once: 8 MB.
PIECE = 1 << 20
#: The random products from which sizes are estimated. They only guide steps and allowances for rounding.
PROBES = 2


class Matrix(abc.ABC):
    """An n × d matrix that never changes. A subclass defines its two products, and `rows` if it can.

    Parameters
    ----------
    n, d : int
    nnz : int
        The entries that a product reads.
    sparse : bool
        Whether those leave out the zeros.

    Attributes
    ----------
    rows : Lines or None
        Compiled access to the rows, without which no solver can sample them.
    """

    #: Whether a pass over `rows` is quicker than the two products.
    _reads_rows = False
    #: Whether it has too many columns to measure each by a product.
    _is_probed = False
    #: The type in which an entry is stored.
    _dtype: np.dtype[Any] = np.dtype(np.float64)

    def __init__(self, n: int, d: int, nnz: int, sparse: bool) -> None:
        self.n, self.d, self.nnz, self.sparse = n, d, nnz, sparse

    @functools.cached_property
    def rows(self) -> Lines | None:
        return None

    @abc.abstractmethod
    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        """Compute X @ table.

        Parameters
        ----------
        table : ndarray of shape (d, k)
            Of float64 in C order, as the result must be.
        n_threads : int

        Returns
        -------
        ndarray of shape (n, k)
        """

    @abc.abstractmethod
    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        """Compute X.T @ factors.

        Parameters
        ----------
        factors : ndarray of shape (n, k)
            Of float64 in C order, as the result must be.
        n_threads : int

        Returns
        -------
        ndarray of shape (d, k)
        """

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        """Copy some columns.

        Parameters
        ----------
        features : ndarray of int
            Distinct column numbers, in rising order.
        n_threads : int

        Returns
        -------
        ndarray or scipy.sparse.csc_array
            In float64, and in Fortran order unless the matrix is sparse.
        """
        features, pieces = _checks.check_features(features, self.d), []
        for part in np.array_split(features, 1 + len(features) * max(self.n, self.d) // PIECE):
            if len(part):
                units = np.zeros((self.d, len(part)))
                units[part, np.arange(len(part))] = 1
                piece = self.multiply(units, n_threads)
                pieces.append(scipy.sparse.csc_array(piece) if self.sparse else piece)
        return side_by_side(pieces, self.sparse)

    def take(self, rows: Indices) -> "Matrix":
        """Make the matrix of some rows.

        Parameters
        ----------
        rows : ndarray of int

        Returns
        -------
        Matrix
        """
        return _Taken(self, check_taken(rows, self.n).copy())

    def standardised(self, scales: ArrayLike, centres: ArrayLike | None = None) -> "Matrix":
        """Make (X - centres) · scales, column by column, with no copy of X.

        Parameters
        ----------
        scales, centres : array_like of shape (d,)
            A problem with an intercept needs no centres, which make a sparse matrix's rows dense.

        Returns
        -------
        Matrix
        """
        scales = np.array(_checks.check_array("scales", scales, (self.d,)))
        if centres is None:
            return Scaled(self, scales)
        return Scaled(_Centred(self, np.array(_checks.check_array("centres", centres, (self.d,)))), scales)

    # The rest serves the core. Each has a general form here, and a quicker one where the storage allows.

    @property
    def _has_rows(self) -> bool:
        """As `rows is not None`, but with no copy made to find out."""
        return self.rows is not None

    def _multiply_rows(self, table: Floats, n_threads: int, rows: Indices | None) -> Floats:
        """X[rows] @ table."""
        if rows is None or not self._has_rows:
            product = self.multiply(table, n_threads)
            return product if rows is None else product[rows]
        assert self.rows is not None
        return _products.multiply(self.rows, table, n_threads, rows)

    def _sum_rows(self, factors: Floats, n_threads: int, rows: Indices | None) -> Floats:
        """X[rows].T @ factors."""
        if rows is not None and self.rows is not None:
            return _products.multiply_transposed(self.rows, factors, n_threads, rows)
        if rows is not None:
            factors, own = np.zeros((self.n, factors.shape[1])), factors
            np.add.at(factors, rows, own)
        return self.multiply_transposed(factors, n_threads)

    def _multiply_precisely(self, table: Floats, start: Floats | float) -> tuple[Floats, Floats]:
        """As `_precise.multiply`, if there are rows to read."""
        if self.rows is not None:
            return _precise.multiply(self.rows, table, start)
        margins = start + self.multiply(table[: self.d]) + table[self.d :].sum(axis=0)
        return margins, np.zeros(margins.shape)

    def _sum_precisely(self, factors: Floats, intercept: bool) -> Floats:
        if self.rows is not None:
            return _precise.multiply_transposed(self.rows, factors, intercept)
        return np.vstack([self.multiply_transposed(factors), *[factors.sum(axis=0)] * intercept])

    def _moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        """Each row's squared norm, and each column's mean square and mean."""
        if self.rows is not None and self.rows.scales is None:
            return _products.moments(self.rows, shares, with_means, n_threads)
        if self._is_probed:
            return self._probed_moments(shares, with_means, n_threads)
        norms, squares = np.zeros(self.n), np.empty(self.d)
        for part in self._parts():
            piece = self.columns(part, n_threads) ** 2
            norms, squares[part] = norms + piece.sum(axis=1), shares @ piece
        return (
            norms,
            squares,
            self.multiply_transposed(shares[:, None], n_threads)[:, 0] if with_means else None,
        )

    def _probed_moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        """Hutchinson's estimates, which give all the columns one variance."""
        means = self.multiply_transposed(shares[:, None], n_threads)[:, 0] if with_means else None
        rng, variance = np.random.default_rng(0), 0.0
        for _ in range(PROBES):
            probe = np.sqrt(shares) * rng.standard_normal(self.n)
            probe -= with_means * probe.sum() * shares
            variance += float(np.square(self.multiply_transposed(probe[:, None], n_threads)).mean()) / PROBES
        squares = np.full(self.d, variance) if means is None else variance + means**2
        return np.broadcast_to(squares.sum(), self.n), squares, means

    def _row_norms(self, factors: Floats, n_threads: int) -> Floats:
        """Σ_j factors_j a_ij² for each row."""
        if self.rows is not None:
            return _products.row_norms(self.rows, factors, None, n_threads)
        return as_floats(sum(self.columns(part, n_threads) ** 2 @ factors[part] for part in self._parts()))

    def _parts(self) -> list[Indices]:
        """The columns, in pieces that may be copied."""
        return np.array_split(np.arange(self.d, dtype=np.intp), min(1 + self.nnz // PIECE, self.d))

    def _column(self, j: int) -> Array:
        """One column, dense."""
        column = self.columns(np.array([j], np.intp))
        return (column.toarray() if self.sparse else column)[:, 0]

    def _gram(
        self,
        rows: Indices,
        weights: Floats,
        centres: Floats | None,
        n_threads: int,
        between: Callable[[], None],
    ) -> Floats:
        """As `gram`."""
        lines = self.rows or self._select(np.arange(self.d, dtype=np.intp), n_threads).rows
        assert lines is not None
        return gram(lines, rows, weights, centres, n_threads, between)

    def _row_products(self, factors: Floats, n_threads: int, between: Callable[[], None]) -> Floats:
        """X diag(factors) Xᵀ: the Gram matrix of the transpose."""
        total = np.zeros((self.n, self.n))
        for part in self._parts():
            lines, every = lines_of(self.columns(part, n_threads).T), np.arange(len(part), dtype=np.intp)
            total += gram(lines, every, factors[part], None, n_threads, between)
        return total

    def _select(self, features: Indices, n_threads: int) -> "Matrix":
        """A copy of these columns, by rows."""
        return ByRows(lines_of(self.columns(features, n_threads)))

    def _extend(self, chosen: Selection, features: Indices, scales: Floats | None = None) -> None:
        """Add these columns, in any order and times these scales, to a set. Here they are copied."""
        rising = np.sort(features)
        copy, positions = self.columns(rising, chosen.n_threads), rising.searchsorted(features)
        if scales is not None:
            scale_columns(copy, scales[features.argsort()])
        if self.sparse:
            chosen.append(
                Stored(copy.data, copy.indices.astype(np.intc, copy=False), copy.indptr, self.n), positions
            )
        else:
            chosen.append(lines_of(copy.T), positions)

    def _array(self) -> Any:
        """All of it in floats, as an array or a SciPy matrix: a read-only view if that can be."""
        return self.columns(np.arange(self.d, dtype=np.intp))


class ByRows(Matrix):
    """Any matrix that is known by its rows."""

    _reads_rows = True
    rows: Lines

    def __init__(self, rows: Lines) -> None:
        super().__init__(rows.n, rows.d, rows.nnz, rows.sparse)
        self.rows = rows

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        return _products.multiply(self.rows, check_table("table", table, self.d), n_threads)

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return _products.multiply_transposed(self.rows, check_table("factors", factors, self.n), n_threads)


class _Centred(ByRows):
    """Centred as each entry is read, since subtracting from a product would lose digits."""

    def __init__(self, inner: Matrix, centres: Floats) -> None:
        if inner.rows is None:
            raise ValueError("a matrix with no rows to read cannot be centred: give the problem an intercept")
        super().__init__(Standardised(inner.rows, np.ones(inner.d), centres))
        self.inner, self.centres, self._dtype = inner, centres, inner._dtype

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        copy = self.inner.columns(features, n_threads)
        return np.subtract(copy.toarray() if self.inner.sparse else copy, self.centres[features], order="F")

    def take(self, rows: Indices) -> Matrix:
        return _Centred(self.inner.take(rows), self.centres)


class Scaled(Matrix):
    """See `Matrix.standardised`. A product scales the table and not X, just as the caller's x will be."""

    def __init__(self, inner: Matrix, scales: Floats) -> None:
        self.inner, self.scales, self._dtype = inner, scales, inner._dtype
        super().__init__(inner.n, inner.d, inner.nnz, inner.sparse)
        self._reads_rows = inner._reads_rows

    @functools.cached_property
    def rows(self) -> Lines | None:
        if isinstance(lines := self.inner.rows, Stored) and lines.scales is None:
            return lines.scaled(self.scales)
        return lines and Standardised(lines, self.scales, None)

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        return self.inner.multiply(self._times_scales(check_table("table", table, self.d)), n_threads)

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return self._times_scales(self.inner.multiply_transposed(factors, n_threads))

    def columns(self, features: Indices, n_threads: int = 1) -> Any:
        return scale_columns(self.inner.columns(features, n_threads), self.scales[features])

    def take(self, rows: Indices) -> Matrix:
        return Scaled(self.inner.take(rows), self.scales)

    @property
    def _has_rows(self) -> bool:
        return self.inner._has_rows

    def _multiply_rows(self, table: Floats, n_threads: int, rows: Indices | None) -> Floats:
        return self.inner._multiply_rows(self._times_scales(table), n_threads, rows)

    def _multiply_precisely(self, table: Floats, start: Floats | float) -> tuple[Floats, Floats]:
        return self.inner._multiply_precisely(self._times_scales(table), start)

    def _sum_precisely(self, factors: Floats, intercept: bool) -> Floats:
        return self._times_scales(self.inner._sum_precisely(factors, intercept))

    def _moments(
        self, shares: Floats, with_means: bool, n_threads: int
    ) -> tuple[Floats, Floats, Floats | None]:
        _, squares, means = self.inner._moments(shares, with_means, n_threads)
        norms = self._row_norms(np.ones(self.d), n_threads)
        return norms, squares * self.scales**2, None if means is None else means * self.scales

    def _row_norms(self, factors: Floats, n_threads: int) -> Floats:
        return self.inner._row_norms(factors * self.scales**2, n_threads)

    def _column(self, j: int) -> Array:
        return self.inner._column(j) * self.scales[j]

    def _row_products(self, factors: Floats, n_threads: int, between: Callable[[], None]) -> Floats:
        return self.inner._row_products(factors * self.scales**2, n_threads, between)

    def _select(self, features: Indices, n_threads: int) -> Matrix:
        copy, scales = self.inner._select(features, n_threads), self.scales[features]
        if not isinstance(lines := copy.rows, Stored):
            return Scaled(copy, scales)
        values, indices, starts = lines.arrays  # a copy in floats is quicker with its scales in its entries
        return ByRows(
            Stored(
                values * (scales[indices] if self.sparse else scales), indices, starts, copy.d, lines.in_order
            )
        )

    def _extend(self, chosen: Selection, features: Indices, scales: Floats | None = None) -> None:
        self.inner._extend(chosen, features, self.scales[features] * (1 if scales is None else scales))

    def _array(self) -> Any:
        return scale_columns(self.inner._array().astype(np.float64), self.scales)

    def _times_scales(self, table: Floats) -> Floats:
        """The rows of a table, each times its feature's scale. One more, the intercept's, stays."""
        scaled = np.array(table)
        scaled[: self.d] *= self.scales[:, None]
        return scaled


class _Taken(Matrix):
    """Some rows of a matrix that cannot copy them."""

    def __init__(self, whole: Matrix, chosen: Indices) -> None:
        super().__init__(len(chosen), whole.d, whole.nnz, whole.sparse)
        self.whole, self.chosen, self._is_probed = whole, chosen, whole._is_probed

    def multiply(self, table: Floats, n_threads: int = 1) -> Floats:
        return self.whole._multiply_rows(check_table("table", table, self.d), n_threads, self.chosen)

    def multiply_transposed(self, factors: Floats, n_threads: int = 1) -> Floats:
        return self.whole._sum_rows(check_table("factors", factors, self.n), n_threads, self.chosen)


def check_table(name: str, table: Floats, length: int) -> Floats:
    """One side of a product, fit for the kernels."""
    if (table := as_floats(table)).ndim != 2 or len(table) != length or not table.size:
        raise ValueError(f"{name} must have shape ({length}, k), not {table.shape}")
    return table


def check_taken(rows: Indices, n: int) -> Indices:
    """The argument of `take`, likewise."""
    rows = np.asarray(rows)
    if rows.dtype.kind not in "iu" or rows.ndim != 1 or not rows.size or rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"rows must be a non-empty vector of integers from 0 to {n - 1}")
    return np.require(rows, np.intp, ["C", "A"])


def lines_of(X: Any) -> Stored | Narrow:
    """The rows of a valid array or SciPy matrix, which is copied if it is by columns."""
    if isinstance(X, np.ndarray):
        return (Stored if X.dtype.kind == "f" else Narrow)(np.ascontiguousarray(X))
    in_order, X = X.format == "csc", X.tocsr()
    return Stored(X.data, X.indices, X.indptr, X.shape[1], in_order)


def scale_columns(X: Any, scales: Floats) -> Any:
    """In place, for an array or a compressed matrix of float64."""
    if isinstance(X, np.ndarray):
        X *= scales
    else:
        X.data *= scales[X.indices] if X.format == "csr" else scales.repeat(np.diff(X.indptr))
    return X


def side_by_side(pieces: list[Any], sparse: bool) -> Any:
    """Results of `Matrix.columns`, as one."""
    if not sparse:
        return np.asfortranarray(np.hstack(pieces))
    return scipy.sparse.csc_array(scipy.sparse.hstack([scipy.sparse.csc_array(one) for one in pieces], "csc"))
