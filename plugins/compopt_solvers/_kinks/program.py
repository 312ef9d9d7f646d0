"""Mehrotra's predictor and corrector (SIAM J. Optimization 2, 1992), on rows that are held in memory.

A loss with a kink is the largest of s·(z - y) over an interval of s. So is an L1 term, as one more row for
each feature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from compopt import Run
from compopt.typing import Array, Floats
from compopt_solvers._kinks import table

#: The most steps, which is several times what any real table has needed.
MOST_STEPS = 200
#: A step goes this share of the way to the boundary.
FRACTION = 0.9995
#: The start is as central as if the residuals were this many times their size. Fitted to real tables.
CENTRAL = 8.0
#: What is added to the unit diagonal of the Gram matrix, in turn, until it has a factor.
LIFTS = (1e-15, 1e-12, 1e-9, 1e-6)
#: Columns are whitened if one keeps less than the first share of its square to itself. A direction is left
#: out if its margins are below the second share of the largest, as rounding X would explain.
COLLINEAR, NULL = 1e-5, 1e-14
#: Where the minimisers go on for ever, as under a hinge on separable classes, steps would follow them. A
#: ridge that fades with the gap holds the margins to about this many times the largest target.
REACH = 100
#: Slopes within this of zero are balanced to rounding.
BALANCED = 1e-15
#: A gap below this share of the first is that of an exact fit.
EXACT = 1e-18
#: Sparse rows are made dense if they store this share of their entries.
DENSE = 0.1


class Rows(NamedTuple):
    """Σ_i weights_i max s·(A_i·x + c - y_i), over lower_i <= s <= lower_i + width."""

    A: Any
    y: Floats
    weights: Floats
    lower: Floats
    width: float


class Program:
    """Some rows under an elastic net. Its columns are scaled, and dense ones centred for an intercept."""

    def __init__(self, rows: Rows, l1: Floats, l2: Floats, has_intercept: bool) -> None:
        A, (n, d), shares = rows.A, rows.A.shape, rows.weights / rows.weights.sum()
        if scipy.sparse.issparse(A) and A.nnz > DENSE * n * d:
            A = A.toarray()
        is_dense = isinstance(A, np.ndarray)
        self.centres = shares @ A if has_intercept and is_dense else np.zeros(d)
        A = A - self.centres if is_dense else A
        squares = shares @ (A * A)
        self.scales = np.where(squares > (NULL * self.centres) ** 2, squares, np.inf) ** -0.5  # 0 if constant
        self.kinked, self.n, self.level = (
            np.flatnonzero(l1 * self.scales),
            n,
            float(shares @ rows.y) * has_intercept,
        )
        units, ones = np.zeros((len(self.kinked), d + has_intercept)), np.ones((n, int(has_intercept)))
        units[np.arange(len(units)), self.kinked] = 1
        if is_dense:
            self.A = np.vstack([np.hstack([A * self.scales, ones]), units])
        else:
            self.A = scipy.sparse.csr_array(
                scipy.sparse.vstack([scipy.sparse.hstack([A * self.scales, ones]), units])
            )
        self.y = np.append(rows.y - self.level, np.zeros(len(units)))
        # No slope of a scaled column is steeper than the loss. A far greater weight would skew the central
        # path, and change nothing else.
        steepest = float(np.abs([rows.lower, rows.lower + rows.width]).max() * rows.weights.sum())
        self.weights = np.append(rows.weights, np.minimum(l1 * self.scales, 2 * steepest)[self.kinked])
        self.lower = np.append(rows.lower, -np.ones(len(units)))
        self.upper = np.append(rows.lower + rows.width, np.ones(len(units)))
        self.ridge = np.diag(np.append(l2 * self.scales**2, [0.0] * has_intercept))
        #: The directions in which steps are taken, and the matrix that finds a point's coordinates in them.
        self.basis = self.coordinates = np.eye(len(self.ridge))
        if is_dense:
            self._whiten()
            self.A = np.asfortranarray(self.A)  # each step scales the rows, which is then a vector loop

    def _whiten(self) -> None:
        """Nearly collinear columns give way to orthogonal ones, which a Gram matrix can resolve."""
        rooted = self.A * np.sqrt(np.minimum(self.weights, 1))[:, None]
        if lapack.dpstrf(rooted.T @ rooted + self.ridge, tol=COLLINEAR)[2] == len(self.ridge):
            return
        triangle = np.linalg.qr(np.vstack([rooted, np.sqrt(np.minimum(self.ridge, 1))]), mode="r")
        _, values, directions = np.linalg.svd(triangle)
        kept = values > NULL * values[0]
        if kept.any():
            self.basis, self.coordinates = (
                directions[kept].T / values[kept],
                values[kept, None] * directions[kept],
            )
            self.A, self.ridge = self.A @ self.basis, self.basis.T @ self.ridge @ self.basis

    def solve(self, start: Floats | None, accuracy: float, run: Run) -> tuple[Floats, Floats]:
        """A flat point and the rows' dual point, whose gap is about this share of the objective."""
        n, d, widths, weights = self.n, len(self.scales), self.upper - self.lower, self.weights
        x = np.zeros(len(self.basis))
        if start is not None:
            x[:d], x[d:] = (
                start[:d] / np.where(self.scales, self.scales, np.inf),
                start[d:] - self.level + self.centres @ start[:d],
            )
        x = self.coordinates @ x
        # The first table is on the central path, at the size of a typical residual, or of the penalty.
        residuals = self.A @ x - self.y
        penalty = weights[n:] @ np.abs(residuals[n:]) + x @ self.ridge @ x
        scale = float(np.abs(residuals[:n]).mean() + penalty) or 1.0
        ratios = np.abs(residuals) / (CENTRAL * scale)
        near = widths / (1 + ratios + np.hypot(1, ratios))
        distances = np.where(residuals > 0, [near, widths - near], [widths - near, near])
        now = np.vstack([CENTRAL * scale * widths / 2 / distances, distances])
        first = gap = float(weights @ (now[0] * now[2] + now[1] * now[3]))
        reach = REACH * (float(np.abs(self.y).max()) or 1.0)
        for _ in range(MOST_STEPS):
            objective = (
                (weights * self.upper) @ now[0] - (weights * self.lower) @ now[1] + x @ self.ridge @ x / 2
            )
            if not gap * (1 + x @ x / reach**2) > max(accuracy * objective, EXACT * first) or run.expired():
                break
            if (stepped := self._step(x, now, gap, self.ridge + gap / reach**2 * np.eye(len(x)))) is None:
                break
            x, now, gap = stepped
            run.options["newton_steps"] += 1
        # A row is on its kink if it is nearer to that than its dual point is to an end.
        is_kinked = now[0] + now[1] < scale * np.minimum(now[2], now[3])
        x, dual = self._onto_face(x, now, is_kinked)
        x = self.basis @ x
        x[self.kinked[is_kinked[n:]]] = 0
        x[: len(self.scales)] *= self.scales
        x[len(self.scales) :] += self.level - self.centres @ x[: len(self.scales)]
        return x, dual[:n]

    def _onto_face(self, x: Floats, now: Floats, is_kinked: Array) -> tuple[Floats, Floats]:
        """Put these rows on their kinks, and the dual points of the others at their ends, if that holds."""
        is_upper = now[2] < now[3]
        inside = np.where(is_upper, self.upper - now[2], self.lower + now[3])
        dual = np.where(is_kinked, inside, np.where(is_upper, self.upper, self.lower))
        stiffness = is_kinked / (now[0] / now[2] + now[1] / now[3])
        # Under a ridge the minimiser is at no vertex, and the gap forgives a slight imbalance.
        if self.ridge.any() or (inverse := self._inverse(self.weights * stiffness, self.ridge)) is None:
            return x, inside
        point = x - inverse((self.weights * stiffness * (self.A @ x - self.y)) @ self.A)
        for _ in range(2):
            move = -inverse((self.weights * dual) @ self.A)
            dual = dual + stiffness * (self.A @ move)
        is_feasible = ((self.lower <= dual) & (dual <= self.upper)).all()
        before, after = (np.abs((self.weights * one) @ self.A).max() for one in (inside, dual))
        is_lower = self._objective(point) <= self._objective(x)
        return point if is_lower else x, dual if is_feasible and after <= max(before, BALANCED) else inside

    def _objective(self, x: Floats) -> float:
        residuals = self.A @ x - self.y
        return float(self.weights @ np.maximum(self.lower * residuals, self.upper * residuals))

    def _step(self, x: Floats, now: Floats, gap: float, ridge: Floats) -> tuple[Floats, Floats, float] | None:
        stiffness = 1 / (now[0] / now[2] + now[1] / now[3])
        if (inverse := self._inverse(self.weights * stiffness, ridge)) is None:
            return None
        moves, mean, drift = np.zeros((3, len(stiffness))), 0.0, self.A @ x - self.y - now[0] + now[1]
        for is_corrector in (False, True):
            move, change = np.zeros(len(x)), stiffness * (table.aims(now, moves, mean) + drift)
            for _ in range(1 + is_corrector):  # the second takes out the first's rounding errors
                more = -inverse((self.weights * (self.lower + now[3] + change)) @ self.A + ridge @ (x + move))
                move, change = move + more, change + stiffness * (self.A @ more)
            lengths = table.complete(now, moves, mean, change)
            primal, dual = (min(FRACTION * length, 1.0) for length in lengths)
            if self.ridge.any():  # it ties the two together
                primal = dual = min(primal, dual)
            after, left = table.advanced(now, moves, self.weights, primal, dual)
            mean = (left / gap) ** 3 * gap / (2 * self.weights.sum())
        return (x + primal * move, after, left) if np.isfinite(left) else None

    def _inverse(self, curvatures: Floats, ridge: Floats) -> Callable[[Floats], Floats] | None:
        rooted = self.A * np.sqrt(curvatures)[:, None]
        matrix = rooted.T @ rooted if isinstance(rooted, np.ndarray) else (rooted.T @ rooted).toarray()
        matrix += ridge
        diagonal = matrix.diagonal()
        scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        matrix *= scales * scales[:, None]
        for lift in LIFTS:
            np.fill_diagonal(matrix, 1 + lift)
            triangle, failed = lapack.dpotrf(matrix)
            if not failed:
                return lambda slope: scales * lapack.dpotrs(triangle, scales * slope)[0]
        return None
