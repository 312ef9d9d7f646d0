"""Newton's method in an orthonormal basis found in long double, and a linear programme for separation."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from tests.differential.losses import LOSSES
from tests.differential.trial import LONG

#: A column is in the span of the others when this share of it is left: 100 times long double's rounding.
DEPENDENT = 100 * np.finfo(LONG).eps
#: With this share left, the basis still spans the columns to seven digits.
RESOLVED = 1e7 * np.finfo(LONG).eps
#: Beyond these sizes, Newton's method and the linear programme take too long.
MOST_UNKNOWNS, MOST_CONSTRAINTS = 300, 3000


class Fit(NamedTuple):
    x: np.ndarray
    c: np.ndarray
    exact: bool
    #: The root of the diagonal of the inverse of the weighted Gram matrix, ridge included.
    leeway: np.ndarray | None


def orthonormalise(A):
    """`(Q, T, least)` with Q = A T, by Gram-Schmidt twice. `least` is the least share a column keeps."""
    Q, T, least = np.zeros((0, len(A)), LONG), np.zeros((0, A.shape[1]), LONG), 1.0
    for column, recipe in zip(A.T.astype(LONG), np.eye(A.shape[1], dtype=LONG), strict=True):
        q, t = column, recipe
        for _ in range(2):
            overlaps = Q @ q
            q, t = q - overlaps @ Q, t - overlaps @ T
        left, whole = np.sqrt(q @ q), np.sqrt(column @ column)
        if left > DEPENDENT * whole:
            Q, T, least = np.vstack([Q, q / left]), np.vstack([T, t / left]), min(least, left / whole)
    return Q.T, T.T, least


def fit(trial, l2=0.0):
    """Minimise the trial's loss plus l2 ‖x‖²/2."""
    (n, d), c, k = trial.X.shape, int(trial.intercept), trial.k
    A = np.column_stack([np.ones((n, c)), trial.X]).astype(LONG)
    ridge = np.sqrt(LONG(l2)) * np.eye(d + c)[c:]
    _, T, least = orthonormalise(np.vstack([np.sqrt(trial.shares) * A, ridge]))
    Q, B = (A @ T).astype(float), (ridge @ T).astype(float)
    u, settled = _minimise(trial, Q, B) if T.size else (np.zeros((0, k)), True)
    point, full_rank = T @ u, T.shape[0] == T.shape[1]
    leeway = np.sqrt((T[c:] ** 2).sum(axis=1, keepdims=True)) if full_rank else None
    return Fit(point[c:], point[:c].sum(axis=0), settled and least > RESOLVED, leeway)


def _minimise(trial, Q, B):
    """The minimiser of loss(Q u) + ‖B u‖²/2, and whether it was found to rounding."""
    loss, y, shares, k = LOSSES[trial.loss], trial.y[:, None], trial.shares.astype(float), trial.k
    Q, offset, size = Q * (shares > 0), 0 if trial.offset is None else trial.offset, Q.shape[1] * k

    def evaluate(flat):
        u = flat.reshape(-1, k)
        z = Q @ u + offset
        value = np.sum(shares * loss.excess(z, y)) + np.sum((B @ u) ** 2) / 2
        return value, (Q.T @ (shares * loss.slope(z, y)) + B.T @ (B @ u)).ravel()

    def hessian(flat):
        z = Q @ flat.reshape(-1, k) + offset
        if k == 1:
            return Q.T @ (shares * loss.curvature(z, y) * Q) + B.T @ B
        p = loss.slope(z, y) + (y == np.arange(k))
        spread = (Q[:, :, None] * p[:, None, :]).reshape(len(Q), size)
        blocks = (shares * Q).T @ spread
        same_class = np.repeat(blocks, k, axis=0) * np.tile(np.eye(k), (len(blocks), len(blocks)))
        return same_class - spread.T @ (shares * spread) + np.kron(B.T @ B, np.eye(k))

    u = (Q.T @ (shares * (loss.guess(y) - offset)) * np.ones(k)).ravel()
    if size > MOST_UNKNOWNS:
        options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 300}
        return scipy.optimize.minimize(evaluate, u, jac=True, method="L-BFGS-B", options=options).x.reshape(
            -1, k
        ), False
    value, gradient = evaluate(u)
    for _ in range(60):
        H = hessian(u)
        step = np.linalg.solve(H + (1e-14 * H.trace() or 1e-6) * np.eye(size), gradient)
        if gradient @ step <= 1e-20 * value:
            return u.reshape(-1, k), True
        for length in 0.25 ** np.arange(30):
            candidate = evaluate(u - length * step)
            if candidate[0] <= value * (1 + 1e-14):
                break
        else:
            break
        u, (value, gradient) = u - length * step, candidate
    return u.reshape(-1, k), False


def is_unbounded(trial, free, one_sided=0):
    """Whether the loss falls for ever along a combination of the intercept and the columns of `free`.

    The first `one_sided` of them take only positive coefficients. None if it is too close to call.
    """
    escape, used, k = LOSSES[trial.loss].escape, trial.weights > 0, trial.k
    if escape is None:
        return False
    A, y = np.column_stack([free, np.ones((len(free), int(trial.intercept)))])[used], trial.y[used]
    if not one_sided:
        A, _, least = orthonormalise(A)
        if least < 1e-8:  # the basis would blur the ties that quasi-separation rests on
            return None
    signs = escape(y)
    if not A.any() or not signs.any():
        return False
    if len(A) * k > MOST_CONSTRAINTS:
        return None
    A = (A / np.where(A.any(axis=0), np.abs(A).max(axis=0), 1)).astype(float)
    if k > 1:  # each row's own margin, less each other
        rows, others = np.nonzero(y[:, None] != np.arange(k))
        contrasts = np.eye(k)[y[rows].astype(int)] - np.eye(k)[others]
        A, signs = (A[rows, :, None] * contrasts[:, None, :]).reshape(len(rows), -1), np.ones(len(rows))
    moving, still = (signs[:, None] * A)[signs != 0], A[signs == 0]
    bounds = [(0 if j < one_sided * k else -1, 1) for j in range(A.shape[1])]
    answer = scipy.optimize.linprog(
        -moving.sum(axis=0), -moving, np.zeros(len(moving)), still, np.zeros(len(still)), bounds
    )
    if not answer.success:
        return None
    if -answer.fun < 1e-10:
        return False
    slip = max(-(moving @ answer.x).min(), np.abs(still @ answer.x).max(initial=0))
    return True if -answer.fun > 1e-3 and slip < 1e-13 else None
