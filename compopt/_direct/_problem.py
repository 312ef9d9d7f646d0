"""Which problems the compiled descent takes, and their penalty entry by entry."""

import math
from typing import Literal

import numpy as np

from compopt._direct._centred import FAR_MEAN, LEAST_DENSITY, stays_sparse
from compopt._direct._ridge import FEWEST_STRENGTHS
from compopt._members import declared, is_bundled, overrides
from compopt.curvature._whitening import PIVOT
from compopt.problem import LinearProblem, MarginProblem, Problem
from compopt.problem._iterates import ridge_strength
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import DEFINING, data_term_of, design_of, term_of
from compopt.prox import ElasticNet
from compopt.reduction._row_space import is_wide
from compopt.typing import Floats

#: The most unknowns in a Hessian, and the most that R may leave free, each of which costs the proof a pass.
MOST_UNKNOWNS, MOST_FREE = 1500, 64
# The rest are fitted to real tables.
#: The Hessian of all the columns may cost one solve so many multiply-adds, and a path the second number for
#: each strength. Beyond that it may cost the third number for each entry of X and each strength.
SOLVE_WORK, STRENGTH_WORK, ENTRY_WORK = 1e7, 1e6, 8
#: Least squares needs just one Hessian, which may cost so many for each entry.
QUADRATIC_WORK = 40
#: Under an L1 term, a set is quicker than so many times as many unknowns as there are rows.
WIDE = 0.7
#: A pair of sparse entries costs a Hessian so many multiply-adds.
PAIR_WORK = 15
#: Least squares in a set gives way to "coordinate" from so many entries on, as does any single solve.
LARGE = 4e6
#: The members by which a subclass changes the problem, or what is to be proved of it.
REDEFINING = (*DEFINING, "traits", "with_prox", "rounding", "unbounded_columns")


def method_for(problem: Problem, count: int) -> Literal["whole", "set", "rows"] | None:
    """How to try so many multiples of its penalty: in all the columns, a working set, or the rows' span."""
    prox = problem.prox
    if not (isinstance(prox, ElasticNet) and is_bundled(prox)):
        return None
    if not isinstance(problem, LinearProblem):
        return "set" if isinstance(problem, MarginProblem) and prox.l1 and _suits_set(problem) else None
    design, term, size = design_of(problem), term_of(problem), problem.size
    matrix, k = design.matrix, term.n_outputs
    is_known = term.is_bundled and term.is_smooth and (k == 1 or term.is_softmax)
    if not (is_known and matrix._has_rows) or overrides(problem, *REDEFINING):
        return None
    if (far := design.far_variances) is not None and (
        (far > 0) & (FAR_MEAN**2 * far < design.mean_squares)
    ).any():
        return None
    if ridge_strength(prox) and is_wide(problem) and not matrix.sparse and (term.is_quadratic or count > 1):
        return "rows" if matrix.n * k < MOST_UNKNOWNS and k == 1 else None
    # A ridge changes the factor at every strength, unless one decomposition serves them all.
    is_ridge = term.is_quadratic and not (prox.l1 or prox._bounded)
    factors = min(count, FEWEST_STRENGTHS) if is_ridge else count * bool(prox.l2)
    pairs = (
        PAIR_WORK * (matrix.nnz / matrix.n + 4) ** 2 if (is_thin := stays_sparse(design, term)) else size**2
    )
    work = matrix.n * pairs / (2 if k == 1 else 4) + max(factors, is_thin * count / 4) * size**3 / 6
    if is_ridge and count >= FEWEST_STRENGTHS and size <= MOST_UNKNOWNS and not matrix.sparse:
        return "whole"
    allowed = count * max(STRENGTH_WORK, ENTRY_WORK * matrix.nnz * k * (size < matrix.n))
    if term.is_quadratic and size < matrix.n:
        allowed = max(allowed, QUADRATIC_WORK * matrix.nnz)
    if work <= SOLVE_WORK / 10 or (
        size <= MOST_UNKNOWNS
        and work <= max(SOLVE_WORK, allowed)
        and not (prox.l1 and size > WIDE * matrix.n)
    ):
        return "whole"
    if is_thin:
        return "set" if prox.l1 and count > 1 else None
    is_dense = matrix.nnz >= LEAST_DENSITY * matrix.n * matrix.d and matrix._dtype.kind == "f"
    is_small = matrix.nnz <= LARGE and (count > 1 or matrix.n < matrix.d)
    return "set" if prox.l1 and is_dense and (is_small or (count > 1 and not term.is_quadratic)) else None


def _suits_set(problem: MarginProblem) -> bool:
    """A Hessian's root needs dense columns, and the proof needs a floor."""
    matrix = design_of(problem).matrix
    if problem.n_outputs > 1 or overrides(problem, *REDEFINING, "least_value", "margin_form"):
        return False
    return not matrix.sparse and matrix._has_rows and math.isfinite(declared(problem).least_value)


def entries_of(problem: MatrixProblem, prox: ElasticNet) -> Floats | None:
    """The form that `Descent` takes; None if the proof cannot take some entry."""
    form, k = prox._entries(problem.shape, problem.size), problem.n_outputs
    if prox._bounded or k > 1 or problem.size > MOST_FREE:
        l1, l2, lower, upper = form
        unpenalised = l1 + l2 == 0
        free = unpenalised & (lower == -np.inf) & (upper == np.inf)
        is_one_sided = unpenalised & ~free & (upper - lower == np.inf)
        if np.count_nonzero(free) > MOST_FREE or (is_one_sided | (lower > 0) | (upper < 0)).any():
            return None
        if k > 1:  # a softmax ignores the sum of a feature's entries, so one of them is held at zero
            lower[k - 1 :: k][free[::k]] = upper[k - 1 :: k][free[::k]] = 0
    return form


def weakest_ridge(problem: MatrixProblem, form: Floats) -> float:
    """The least multiple of a ridge that outweighs a Hessian's rounding. Below it, steps need whitening."""
    ridges, variances = form[1, :: problem.n_outputs][: problem.shape[0]], design_of(problem).variances
    # Any other loss is solved by several steps, which correct one another.
    return (PIVOT if data_term_of(problem).is_quadratic else PIVOT / 1000) * float(
        (variances / np.where(ridges > 0, ridges, np.inf)).max()
    )
