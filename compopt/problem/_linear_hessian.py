"""The Hessian of a linear model on some of its rows, with the columns centred under an intercept."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from compopt._kernels.gram import gram
from compopt._typing import Floats, Indices
from compopt.problem._records import Snapshot
from compopt.run import Run

if TYPE_CHECKING:
    from compopt.problem._linear import LinearProblem


def hessian(
    problem: "LinearProblem",
    snapshot: Snapshot,
    rows: Indices,
    importance: Floats | None,
    shares: Floats,
    run: Run,
) -> Floats:
    """Σ_i shares_i a_i a_iᵀ over `rows`; for k > 1, with each row's k × k Hessian in place of its share."""
    design, k = problem._design, problem._k
    size = problem.size // k
    centres = np.zeros(design.rows.d) if design.means is None else design.means

    def positive_part(factors: Floats) -> Floats:
        used = factors > 0
        if not used.any():
            return np.zeros((size, size))
        run.passes += np.count_nonzero(used) / problem.n_samples
        return gram(design.rows, rows[used], factors[used], centres, run.n_threads)[:size, :size]

    if k == 1:
        matrix = positive_part(shares)
    else:
        blocks = np.empty((size, k, size, k))
        outputs = _output_hessians(problem, snapshot, rows, importance, shares, run)
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            block = positive_part(outputs[:, a, b]) - positive_part(-outputs[:, a, b])
            blocks[:, a, :, b] = blocks[:, b, :, a] = block
        matrix = blocks.reshape(size * k, size * k)
    # Centring cancels, and leaves errors of this size.
    floor = np.repeat(np.append(centres, 0)[:size] ** 2, k) * (1e-14 * shares.sum())
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + floor)
    return matrix


def _output_hessians(
    problem: "LinearProblem",
    snapshot: Snapshot,
    rows: Indices,
    importance: Floats | None,
    shares: Floats,
    run: Run,
) -> Floats:
    """Each row's k × k Hessian of the loss, by central differences, weighted and damped like `shares`."""
    assert snapshot.curvatures is not None and snapshot.derivatives is not None
    loss, identity = problem.loss, np.eye(problem._k)
    z, y = problem._margins(snapshot.point, run, rows), problem._y[rows]
    slopes = [loss.derivative(z + shift, y) - loss.derivative(z - shift, y) for shift in 1e-4 * identity]
    hessians = np.stack(slopes, axis=1) / 2e-4
    weights = problem._design.weighted(np.ones(problem.n_samples))[rows] / len(rows)
    weights *= 1.0 if importance is None else importance
    # The differences are good to about 1e-8, and a sum of them must stay positive definite.
    rounding = 1e-11 * np.abs(snapshot.derivatives[rows]).max(axis=1)
    lift = shares * (1 + 1e-7) + weights * (rounding - snapshot.curvatures[rows])
    return (hessians + hessians.swapaxes(1, 2)) * (weights / 2)[:, None, None] + lift[
        :, None, None
    ] * identity
