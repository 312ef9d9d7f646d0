"""The Hessian of a linear model on some of its rows, with the columns centred under an intercept."""

from collections.abc import Callable

import numpy as np

from compopt._members import declared
from compopt.curvature._row_hessians import gram_matrix
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._parts import design_of, term_of
from compopt.problem._term import MarginHessian, column_of
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The length of a central difference of the loss's derivative, which is then good to about 1e-8.
DIFFERENCE = 1e-4
#: What keeps a sum of such differences positive definite: shares of the curvature, and of the derivative.
CURVATURE_LIFT, DERIVATIVE_LIFT = 1e-7, 1e-11


def sampled_hessian(
    problem: LinearProblem,
    snapshot: Snapshot,
    rows: Indices,
    importance: Floats | None,
    shares: Floats,
    run: Run,
) -> Floats:
    """Σ_i shares_i a_i a_iᵀ over `rows`; for k > 1, with each row's k × k Hessian in place of its share."""
    design, k = design_of(problem), problem.n_outputs
    if k == 1:
        matrix = gram_matrix(design, rows, 1, lambda _: shares[:, None], run)
    else:
        assert snapshot.curvatures is not None and snapshot.derivatives is not None
        weights = term_of(problem).weighted(np.ones(problem.n_samples))[rows] / len(rows)
        weights *= 1.0 if importance is None else importance
        rounding = DERIVATIVE_LIFT * np.abs(snapshot.derivatives[rows]).max(axis=1)
        lift = shares * (1 + CURVATURE_LIFT) + weights * (rounding - snapshot.curvatures[rows])
        loss_column = _loss_columns(problem, snapshot, rows, run)

        def column(output: int) -> Floats:
            factors = weights[:, None] * loss_column(output)
            factors[:, output] += lift
            return factors

        matrix = gram_matrix(design, rows, k, column, run)
    if problem.has_intercept:
        floor = design.centring_errors.repeat(k) * shares.sum()
        matrix.flat[:: len(matrix) + 1] = np.maximum(matrix.diagonal(), 0) + floor
    return matrix


def _loss_columns(
    problem: LinearProblem, snapshot: Snapshot, rows: Indices, run: Run
) -> Callable[[int], Floats]:
    """A function that gives one column of each row's k × k Hessian of the loss."""
    assert snapshot.derivatives is not None
    loss, y, k = problem.loss, term_of(problem).targets[rows], problem.n_outputs
    if term_of(problem).is_quadratic:
        return lambda output: column_of(MarginHessian(np.ones(len(rows))), output, k)
    if term_of(problem).has_exact_hessian:
        hessians = term_of(problem).softmax_hessian(snapshot.derivatives[rows], y)
        return lambda output: column_of(hessians, output, k)
    z, shifts = declared(problem).margins(snapshot.point, run, rows), DIFFERENCE * np.eye(k)
    return lambda c: (
        (loss.derivative(z + shifts[c], y) - loss.derivative(z - shifts[c], y)) / (2 * DIFFERENCE)
    )
