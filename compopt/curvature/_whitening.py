"""A factor of a linear model's inverse Hessian that keeps the digits which a Gram matrix loses.

A Gram matrix holds squares, so it resolves directions only down to about 1e-8 of the strongest. A pivoted
Cholesky factor of it whitens those well above that. Each of the rest is then multiplied into the rows and
measured by its own margins, and the same is done again. As in a QR factorisation, the result holds for
columns within rounding of the true ones. Unlike one, it needs only sums over the rows, which stay sparse.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from compopt.curvature._row_hessians import Weighting, curve, gram_matrix
from compopt.curvature._subspace import Subspace
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import design_of, over_rows, term_of
from compopt.problem._term import column_of
from compopt.run import Run
from compopt.typing import Array, Floats

EPSILON = float(np.finfo(float).eps)
#: The least pivot to trust in a Gram matrix with a unit diagonal: about the root of its rounding error.
PIVOT = 1e-8
#: Centring sparse columns cancels, and this share of a squared mean keeps that error far below `PIVOT`.
CENTRING = 1e-5
#: The whitened directions are good to about this share, so what is left after taking them out must be more.
OVERLAP = 1e-2
#: A direction whose margins are below this share of the terms that they sum is null: rounding X explains it.
NULL = 4 * EPSILON
#: That verdict needs the other directions to stay this many times above it. Otherwise the rank is unclear.
CLEARANCE = 1e4
#: A level spans at least a decade or two, and there are sixteen in all.
MOST_LEVELS = 10


@dataclass(frozen=True)
class Whitening:
    """Moves within a subspace, in its coordinates."""

    #: T with TᵀHT = I. T Tᵀ g is the solution of H δ = g that is shortest on the standardised columns.
    basis: Floats
    #: The null space of H, and the matrix that takes a move to its coordinates in it.
    null: Floats
    null_coordinates: Floats
    #: Whether the null space stands clearly apart from the rest.
    is_clear: bool


def whiten(
    problem: LinearBase, snapshot: Snapshot, weighting: Weighting, subspace: Subspace, ridge: Floats, run: Run
) -> Whitening | None:
    """Factor H + diag(ridge), where `ridge` is in the subspace's coordinates; None if H overflows."""
    design, k = design_of(problem), problem.n_outputs
    found = over_rows(problem, _gram, snapshot, run, weighting, subspace)
    if not np.isfinite(matrix := found["matrix"]).all():
        return None
    matrix[np.diag_indices_from(matrix)] += ridge
    centres = None if design.means is None else subspace.combine(design.means)
    hidden = np.zeros(subspace.size // k)  # what centring or summing has taken off each column's size
    if centres is not None:
        hidden[:-1] = np.abs(centres)
    if subspace.tied:
        hidden[:1] = subspace.combine(np.sqrt(design.mean_squares))
    hidden = np.outer(hidden, np.sqrt(found["weight"])).ravel()
    spreads = np.sqrt(np.maximum(matrix.diagonal(), 0))
    sizes, moving = spreads + hidden, subspace.contract(np.ones(problem.size)) > 0
    scales = np.sqrt(spreads**2 + CENTRING * hidden**2)
    basis, rest = np.hsplit(*_split_entries(matrix, scales, moving, centres, k))
    del matrix, found

    null = rest[:, :0]
    for _ in range(MOST_LEVELS):
        if not rest.size:
            break
        found = over_rows(problem, _curve, snapshot, run, weighting, subspace, rest)
        overlap = basis.T @ (found["product"] + ridge[:, None] * rest)
        square = found["square"] + rest.T @ (ridge[:, None] * rest)
        rest = rest - basis @ overlap
        noise = (NULL * sizes @ np.abs(rest)) ** 2
        real = square.diagonal() > noise
        null = np.hstack([null, rest[:, ~real]])
        scales = np.sqrt(square.diagonal() + (OVERLAP * (overlap**2).sum(axis=0) + noise) / PIVOT)
        combinations, (rank,) = split((square - overlap.T @ overlap)[np.ix_(real, real)], scales[real])
        rest = rest[:, real] @ combinations
        basis, rest = np.hstack([basis, rest[:, :rank]]), rest[:, rank:]

    weakest = (sizes @ np.abs(basis)).max(initial=0)
    is_clear = not rest.size and not ((sizes @ np.abs(null)).any() and CLEARANCE * NULL * weakest > 1)
    coordinates = _null_coordinates(problem, subspace, centres, null)
    return Whitening(
        basis - null @ (coordinates @ basis) if null.size else basis, null, coordinates, is_clear
    )


def split(matrix: Floats, scales: Floats) -> tuple[Floats, list[int]]:
    """Directions, and how many at the front whiten the matrix. It all but sends the others to zero."""
    scales = np.where(scales > 0, scales, 1)
    scaled = matrix / scales / scales[:, None]
    if not scaled.diagonal().max(initial=0) > PIVOT:
        return np.diag(1 / scales), [0]
    factor, order, rank, _ = lapack.dpstrf(scaled.T, tol=PIVOT, overwrite_a=True)
    factor = np.triu(factor)
    factor[rank:, rank:] = np.eye(len(factor) - rank)
    inverse, _ = lapack.dtrtri(factor, overwrite_c=True)
    return inverse[np.argsort(order)] / scales[:, None], [rank]


def _split_entries(
    matrix: Floats, scales: Floats, moving: Array, centres: Floats | None, k: int
) -> tuple[Floats, list[int]]:
    """`split` on the entries that move, with the directions taken back from the centred columns."""
    if moving.all():
        directions, rank = split(matrix, scales)
    else:
        directions = np.zeros((len(matrix), np.count_nonzero(moving)))
        directions[moving], rank = split(matrix[np.ix_(moving, moving)], scales[moving])
    if centres is not None:
        table = directions.reshape(len(centres) + 1, -1)
        table[-1] -= centres @ table[:-1]
    return directions, rank


def _null_coordinates(
    problem: LinearBase, subspace: Subspace, centres: Floats | None, null: Floats
) -> Floats:
    """Projects onto the null space in the norm of the standardised columns, which treats twins alike."""
    if not null.size:
        return null.T
    design, k = design_of(problem), problem.n_outputs
    # A constant column is weighed by its size, so that the intercept takes its place.
    squares = np.where(design.is_constant, design.mean_squares, design.variances)
    roots = np.sqrt(subspace.combine(np.where(squares > 0, squares, 1)))
    standardise = np.diag(roots)
    if centres is not None:
        standardise = np.block([[standardise, np.zeros((len(roots), 1))], [centres, 1]])
    orthogonal, triangle = np.linalg.qr(
        (standardise @ null.reshape(len(standardise), -1)).reshape(null.shape)
    )
    back = (standardise.T @ orthogonal.reshape(len(standardise), k * null.shape[1])).reshape(null.shape)
    return scipy.linalg.solve_triangular(triangle, back.T, check_finite=False)


def _gram(
    problem: LinearProblem, snapshot: Snapshot, run: Run, weighting: Weighting, subspace: Subspace
) -> Answer:
    hessians, n, k = weighting(problem, snapshot, run), problem.n_samples, problem.n_outputs
    design, weight = subspace.design(design_of(problem), run), np.zeros(k)

    def column(output: int) -> Floats:
        factors = term_of(problem).weighted(column_of(hessians, output, k)) / n
        weight[output] = factors[:, output].sum()
        return factors

    return {"matrix": gram_matrix(design, np.arange(n, dtype=np.intp), k, column, run), "weight": weight}


def _curve(
    problem: LinearProblem,
    snapshot: Snapshot,
    run: Run,
    weighting: Weighting,
    subspace: Subspace,
    moves: Floats,
) -> Answer:
    design, hessians = subspace.design(design_of(problem), run), weighting(problem, snapshot, run)
    product, square = curve(design, hessians, problem.n_outputs, moves, run)
    return {"product": product, "square": square}
