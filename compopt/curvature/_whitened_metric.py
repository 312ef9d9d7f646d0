"""Newton steps for a smooth problem that no penalty keeps well conditioned."""

import numpy as np

from compopt.curvature._row_hessians import LossHessians
from compopt.curvature._subspace import Subspace
from compopt.curvature._whitening import CENTRING, PIVOT, split, whiten
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.problem._metric import Metric
from compopt.problem._parts import design_of, term_of
from compopt.prox import Prox
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Floats


def may_be_singular(problem: Problem, second_derivative: float) -> bool:
    """Whether R is nothing, or a ridge too weak on some column to outweigh the Gram matrix's rounding."""
    prox = problem.prox
    if not (isinstance(problem, LinearBase) and term_of(problem).has_exact_hessian and is_elastic_net(prox)):
        return False
    if prox.l1 or prox._bounded:
        return False
    ridge = prox.l2 * prox._columns[0]
    return bool((ridge < PIVOT * second_derivative * design_of(problem).variances).any())


def is_singular(problem: LinearBase, hessian: Floats) -> bool:
    """Whether a Hessian from a Gram matrix has a direction that it does not resolve."""
    matrix, means, k = hessian + np.diag(_ridge(problem)), design_of(problem).means, problem.n_outputs
    squares = matrix.diagonal().copy()
    if means is not None:
        squares[:-k] += CENTRING * np.outer(means**2, squares[-k:]).ravel()
    # A loss of several outputs ignores their sum, which the lift on such a Hessian hides.
    return (k > 1 and not term_of(problem).is_quadratic) or split(matrix, np.sqrt(squares))[1][0] < int(
        np.count_nonzero(squares)
    )


def whitening_basis(problem: LinearBase, snapshot: Snapshot, damping: float, run: Run) -> Floats | None:
    """T such that T Tᵀ inverts the Hessian of P on all the rows; None if that overflows."""
    found = whiten(problem, snapshot, LossHessians(damping), Subspace.of(problem, True), _ridge(problem), run)
    if found is None:
        return None
    if not term_of(problem).is_softmax:
        return found.basis
    # The loss ignores a feature's sum over the classes. Among collinear columns, rounding would move it.
    table = found.basis.reshape(-1, problem.n_outputs, found.basis.shape[1])
    is_free = _ridge(problem)[:: problem.n_outputs, None, None] == 0
    return (table - is_free * table.mean(axis=1, keepdims=True)).reshape(found.basis.shape)


def _ridge(problem: LinearBase) -> Floats:
    assert is_elastic_net(problem.prox)
    return problem.prox._entries(problem.shape, problem.size)[1]


class WhitenedMetric(Metric):
    """The norm whose inverse is T Tᵀ. It holds R's curvature too."""

    centres = None

    def __init__(self, problem: LinearBase, basis: Floats) -> None:
        self.basis, self.ridge, self.means = basis, _ridge(problem), design_of(problem).means

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        move = self.basis @ (self.basis.T @ (-step * (slope + self.ridge * point)))
        moved = point + move
        if self.means is not None:  # the intercept makes up for the rounding of the coefficients
            errors = ((moved - point) - move).reshape(len(self.means) + 1, -1)
            k = errors.shape[1]
            moved[-k:] = point[-k:] + (move[-k:] - self.means @ errors[:-1])
        return moved

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        return float((np.linalg.lstsq(self.basis, move, rcond=None)[0] ** 2).sum())
