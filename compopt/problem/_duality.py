"""Lower bounds on the optimum of a linear model.

For any s, P* >= -mean(loss*(s)) - R*(-Xᵀs/n), provided that s sums to zero if there is an intercept.
A snapshot holds a good s, the loss derivatives, and Xᵀs/n, its gradient.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from compopt._kernels import products
from compopt._typing import Floats
from compopt.problem._records import Snapshot
from compopt.run import Run

if TYPE_CHECKING:
    from compopt.problem._linear import LinearProblem


def lower_bound(problem: "LinearProblem", snapshot: Snapshot, wanted: float, run: Run) -> float | None:
    """As `Problem._lower_bound`."""
    assert snapshot.derivatives is not None
    s, gradient = snapshot.derivatives, problem.coefficients(snapshot.gradient)
    # The gap is the loss's share plus the penalty's. The second is cheap, and is all of it where s is unchanged.
    gaps = problem._penalty_gaps(snapshot.point, snapshot.gradient)
    if problem.loss.conjugate(problem._for_loss(s[:1]), problem._y[:1]) is None:
        return None if problem.has_intercept or 1.0 not in gaps else snapshot.objective - gaps[1.0]
    if not gaps:
        return None
    if not problem.has_intercept:
        best = min(gaps, key=gaps.__getitem__)
        return snapshot.objective - gaps[1.0] if best == 1 else _dual(problem, best * s, best * gradient)
    if min(gaps.values()) > wanted or (balanced := _balance(problem, s)) is None:
        return -math.inf
    design = problem._design
    total = products.multiply_transposed(design.rows, design.weighted(balanced), run.n_threads)
    run.passes += 1
    gradient = total.reshape(problem.shape) / problem.n_samples
    scales = problem._penalty_gaps(snapshot.point, gradient.ravel())
    return max((_dual(problem, scale * balanced, scale * gradient) for scale in scales), default=-math.inf)


def extremes(problem: "LinearProblem") -> tuple[float, float]:
    """As `Problem._extremes`: the dual value at s = 0, and the size of the loss at z = 0."""
    loss, y, weights = problem.loss, problem._y, problem._design.weights
    if problem.classes is not None:  # the worst class is a bound, and needs no loop over the rows
        y, weights = loss.encode(problem.classes)[0], None
    zeros = problem._for_loss(np.zeros((len(y), problem._k)))
    size = float(np.average(np.abs(loss.value(zeros, y)), weights=weights))
    if (terms := loss.conjugate(zeros, y)) is None:
        return -math.inf, size
    least = -float(np.average(terms, weights=weights) if problem.classes is None else np.max(terms))
    least -= float(problem.prox.conjugate(np.zeros(problem.shape))) + 1e-15 * float(np.abs(terms).mean())
    return least if math.isfinite(least) else -math.inf, size


def _dual(problem: "LinearProblem", s: Floats, gradient: Floats) -> float:
    """The dual value, rounded down."""
    penalty = float(problem.prox.conjugate(-gradient))
    if not penalty < math.inf or (terms := problem.loss.conjugate(problem._for_loss(s), problem._y)) is None:
        return -math.inf
    terms = problem._design.weighted(np.asarray(terms))
    value = float(-terms.mean() - penalty - 1e-15 * (np.abs(terms).mean() + abs(penalty)))
    return value if math.isfinite(value) else -math.inf


def _balance(problem: "LinearProblem", s: Floats) -> Floats | None:
    """s with each row shrunk a little, so that its weighted columns sum to zero; None if that fails.

    Shrinking keeps a row inside the domain of loss*, which a shift would not.
    """
    for _ in range(2):  # the second round removes the rounding of the first
        weighted = problem._design.weighted(s)
        moments = weighted.T @ s
        if not np.isfinite(moments).all():
            return None
        factors = 1 - s @ np.linalg.lstsq(moments, weighted.sum(axis=0), rcond=1e-13)[0]
        if not factors.min() >= 0:
            return None
        s = s * (factors / max(factors.max(), 1))[:, None]
    weighted = problem._design.weighted(s).T.copy()  # so that the sums are pairwise
    return s if np.abs(weighted.sum(axis=1)).max() <= 1e-14 * np.abs(weighted).sum() else None
