"""Sparse matrices of differences."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt.errors import check_count


def differences(shape: int | tuple[int, ...], order: int = 1, *, edges: ArrayLike | None = None) -> Any:
    """Make the matrix of differences along every axis of an array, or across the edges of a graph.

    Parameters
    ----------
    shape : int or tuple of int
        The matrix multiplies an array of this shape, flattened in C order.
    order : int
        How many times to take differences. On a graph, order 2 is the Laplacian, 3 its differences, and so
        on, as in graph trend filtering.
    edges : array_like of int, of shape (m, 2), optional
        A pair (i, j) of flat positions gives x[j] - x[i].

    Returns
    -------
    scipy.sparse.csr_array
        Its rows go axis by axis, or edge by edge.

    Examples
    --------
    >>> differences(4, order=2) @ [1.0, 4.0, 9.0, 16.0]
    array([2., 2.])
    """
    given = shape if isinstance(shape, tuple | list) else (shape,)
    lengths = [check_count("each length in shape", length) for length in given]
    order, size = check_count("order", order), math.prod(lengths)
    if edges is not None:
        matrix = incidence = _incidence(edges, size)
        for taken in range(1, order):
            matrix = (incidence.T if taken % 2 else incidence) @ matrix
        return scipy.sparse.csr_array(matrix)
    if max(lengths, default=0) <= order:
        raise ValueError(f"differences of order {order} need an axis longer than that, but shape is {shape}")
    positions = np.arange(size).reshape(lengths)
    windows = [
        np.lib.stride_tricks.sliding_window_view(positions, order + 1, axis).reshape(-1, order + 1)
        for axis, length in enumerate(lengths)
        if length > order
    ]
    stencil = [(-1.0) ** (order - i) * math.comb(order, i) for i in range(order + 1)]
    return _rows(np.concatenate(windows), stencil, size)


def _incidence(edges: ArrayLike, size: int) -> Any:
    pairs = np.asarray(edges if isinstance(edges, np.ndarray) else list(edges))  # type: ignore[arg-type]
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iu":
        raise ValueError(f"edges must be pairs of integers, not {pairs.dtype} values of shape {pairs.shape}")
    if (outside := (pairs < 0) | (pairs >= size)).any():
        raise ValueError(f"edges holds {pairs[outside][0]}, outside the range 0 to {size - 1}")
    matrix = _rows(pairs, [-1.0, 1.0], size)
    matrix.sum_duplicates()
    return matrix


def _rows(columns: Any, stencil: list[float], size: int) -> Any:
    kind = scipy.sparse.get_index_dtype(maxval=max(size, columns.size))
    starts = np.arange(0, columns.size + 1, len(stencil), dtype=kind)
    entries = np.tile(stencil, len(columns)), columns.astype(kind).ravel(), starts
    return scipy.sparse.csr_array(entries, shape=(len(columns), size))
