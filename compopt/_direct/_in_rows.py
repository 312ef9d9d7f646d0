"""The compiled descent in the span of the rows, for a plain ridge on many more columns than rows."""

import numpy as np

from compopt._direct._centred import GAP, OBJECTIVE, Centred, floor_and_origin
from compopt._direct._problem import weakest_ridge
from compopt.problem import LinearProblem
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import design_of, term_of
from compopt.reduction._row_space import RANK, factorise
from compopt.run import OutOfTime, Run, SeededRun
from compopt.typing import Floats

#: The share of the tolerance that the rounding of X Xᵀ may take.
ROUNDING_SHARE = 0.01


def solve_in_rows(problem: LinearProblem, strengths: Floats, run: Run) -> Floats:
    """As `Centred.solve`, from zero."""
    try:
        factor = factorise(problem, run)
    except OutOfTime:
        factor = None
    if factor is None or design_of(part := factor.problem.with_prox(problem.prox)).far_variances is not None:
        return strengths[:0]
    form, tol = part.prox._entries(part.shape, part.size), run.tol  # type: ignore[attr-defined]
    if not len(strengths := strengths[strengths >= weakest_ridge(part, form)]):
        return strengths
    run.tol *= 1 - ROUNDING_SHARE
    try:
        found = Centred(design_of(part), term_of(part)).solve(form, strengths, None, run)
    finally:
        run.tol = tol
    if not len(found):
        return found
    rank = part.shape[0]
    combinations = factor.combinations(found[:, :rank].T)
    # An error E in X Xᵀ moves P by about λ αᵀEα, where x is Xᵀα, and its bound by sᵀEs/λ, for derivatives s.
    ridges = strengths[: len(found)] * problem.prox.strong_convexity
    idle = SeededRun()
    slopes = [
        np.abs(term_of(part).evaluate(MatrixProblem.margins(part, row[:OBJECTIVE], idle))[1]).sum()
        for row in found
    ]
    sizes = np.maximum(np.abs(combinations).sum(axis=0), np.array(slopes) / ridges)
    errors = 4 * RANK * factor.triangle[0, 0] ** 2 * ridges * sizes**2
    floor, _ = floor_and_origin(term_of(part), part.has_intercept) or (0.0, 0.0)
    unexplained = np.minimum(np.abs(found[:, OBJECTIVE]), found[:, OBJECTIVE] - floor)
    count = int(np.append(errors <= ROUNDING_SHARE * tol * unexplained, False).argmin())
    if not count:
        return found[:0]
    found[:, GAP] += errors
    x = design_of(problem).matrix.multiply_transposed(
        np.ascontiguousarray(combinations[:, :count]), run.n_threads
    )
    run.passes += 1
    return np.hstack([x.T, found[:count, rank:]])
