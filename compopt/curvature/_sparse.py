"""The Hessian of a linear model with few entries to a row, as a sparse matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from compopt.curvature._dispatch import curvature_of
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._parts import design_of

#: A matrix counts as sparse, and a band as narrow, with up to so many entries to a row.
BAND = 40


def has_sparse_hessian(problem: Problem) -> bool:
    if not (isinstance(problem, LinearProblem) and problem.n_outputs == 1 and problem.size > BAND):
        return False
    matrix = design_of(problem).matrix
    return matrix.sparse and matrix.nnz**2 <= BAND * matrix.n * matrix.d


def sparse_hessian(problem: Problem, snapshot: Snapshot, damping: float) -> Any:
    """Its columns are not centred."""
    assert isinstance(problem, LinearProblem)
    X = scipy.sparse.csr_array(design_of(problem).matrix._array(), dtype=np.float64)
    if problem.has_intercept:
        X = scipy.sparse.hstack([X, np.ones((problem.n_samples, 1))], format="csr")
    weighted = X.copy()
    shares = curvature_of(problem).second_derivatives(snapshot, damping) / problem.n_samples
    weighted.data *= shares.repeat(np.diff(X.indptr))
    return (X.T @ weighted).T
