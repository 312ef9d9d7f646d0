"""A working set of rows: those near the kink (Portnoy and Koenker, Statistical Science 12, 1997).

On either side of its kink a loss is linear, so the rows that are surely on one side merge into their mean.
"""

import dataclasses

import numpy as np
import scipy.sparse

from compopt import LinearProblem, Run, Snapshot, curvature, declared
from compopt.typing import Array, Floats, Indices
from compopt_solvers._kinks.program import Program, Rows

#: A band has this many times √d n^(2/3) rows, as has the sample that places it. It is used if that is under
#: the second share of them all, and may grow to the third. All are fitted to real tables.
BAND, FIRST_SHARE, MOST_SHARE = 1.2, 0.2, 0.6
#: The relative gap to which the sample is solved.
ROUGH = 1e-3
#: The random directions that estimate how far each row's margin may be off.
PROBES = 8


class Band:
    """Solves a problem with a kink, on all its rows or on those that matter."""

    def __init__(self, problem: LinearProblem, run: Run) -> None:
        own, n = declared(problem), problem.n_samples
        kink, form = (
            declared(problem.loss).conjugate_form(),
            declared(problem.prox).separable_form(problem.shape),
        )
        assert kink is not None and form is not None
        self.problem, self.matrix, self.form, self.run = problem, own.matrix, form, run
        self.y = own.targets if own.offset is None else own.targets - own.offset[:, 0]
        self.weights = np.full(n, 1 / n) if own.weights is None else own.weights / n
        self.is_flipped = own.targets < 0 if kink.is_signed else np.zeros(n, bool)
        self.lower, self.width = np.where(self.is_flipped, -kink.upper, kink.lower), kink.upper - kink.lower

    def solve(self, snapshot: Snapshot, accuracy: float) -> tuple[Floats, Floats]:
        """A flat point and a dual point."""
        counted, dual = np.flatnonzero(self.weights), np.clip(0, self.lower, self.lower + self.width)
        size = int(BAND * self.problem.size**0.5 * len(counted) ** (2 / 3))
        if size < FIRST_SHARE * len(counted):
            sample = np.sort(self.run.rng.choice(counted, size, replace=False))
            rows = self._rows(sample)
            point = self._solve(rows._replace(weights=rows.weights / rows.weights.sum()), None, ROUGH)[0]
            if (found := self._in_band(point, self._spreads(snapshot), size, accuracy)) is not None:
                return found
        point, dual[counted] = self._solve(self._rows(counted), None, accuracy)
        return point, dual

    def _in_band(
        self, point: Floats, spreads: Floats, size: int, accuracy: float
    ) -> tuple[Floats, Floats] | None:
        """Solve on the rows nearest to the kink at a point, and any that cross it. None if those are many."""
        residuals, is_merged = self._residuals(point), np.ones(self.matrix.n, bool)
        distances = np.where(self.weights > 0, np.abs(residuals) / spreads, np.inf)
        is_merged[np.argpartition(distances, size)[:size]] = False
        is_above = residuals > 0
        while np.count_nonzero(~is_merged) < MOST_SHARE * np.count_nonzero(self.weights):
            near, (merged, members) = np.flatnonzero(~is_merged), self._merged(is_merged, is_above)
            found, duals = self._solve(_stacked(self._rows(near), merged), point, accuracy)
            residuals = self._residuals(found)
            is_wrong = is_merged & ((residuals > 0) != is_above) & (self.weights > 0)
            objective, error = (
                self._objective(found, residuals),
                self.weights @ (is_wrong * np.abs(residuals)),
            )
            if self.width * error <= accuracy * objective or self.run.expired():
                dual = np.clip(0, self.lower, self.lower + self.width)
                dual[near] = duals[: len(near)]
                for member, value in zip(members, duals[len(near) :], strict=True):
                    dual[member] = value
                return found, dual
            wrong = np.flatnonzero(is_wrong)
            is_merged[wrong[np.argsort(distances[wrong], kind="stable")[:size]]] = False
        return None

    def _objective(self, point: Floats, residuals: Floats) -> float:
        losses = self.lower * residuals + self.width * np.maximum(residuals, 0)
        return float(self.weights @ losses) + self.problem.penalty(point)

    def _merged(self, is_merged: Array, is_above: Array) -> tuple[Rows, list[Array]]:
        """The mean of each group of rows that has any weight, and which rows it has."""
        groups = 2 * self.is_flipped + is_above
        members = [member for group in range(4) if self.weights @ (member := is_merged & (groups == group))]
        factors = np.column_stack([self.weights * member for member in members])
        totals, lower = factors.sum(axis=0), np.array([self.lower[member.argmax()] for member in members])
        self.run.passes += 1
        A = self.matrix.multiply_transposed(factors, self.run.n_threads).T / totals[:, None]
        return Rows(A, self.y @ factors / totals, totals, lower, self.width), members

    def _rows(self, rows: Indices) -> Rows:
        matrix = self.matrix if len(rows) == self.matrix.n else self.matrix.take(rows)
        A = matrix.columns(np.arange(matrix.d), self.run.n_threads)
        return Rows(A, self.y[rows], self.weights[rows], self.lower[rows], self.width)

    def _solve(self, rows: Rows, start: Floats | None, accuracy: float) -> tuple[Floats, Floats]:
        before = self.run.options["newton_steps"]
        found = Program(rows, self.form.l1, self.form.l2, self.problem.has_intercept).solve(
            start, accuracy, self.run
        )
        # A step makes a Gram matrix and seven products.
        self.run.passes += (1 + 8 * (self.run.options["newton_steps"] - before)) * len(rows.y) / self.matrix.n
        return found

    def _residuals(self, point: Floats) -> Floats:
        return declared(self.problem).margins(point, self.run)[:, 0] - declared(self.problem).targets

    def _spreads(self, snapshot: Snapshot) -> Floats:
        """About the root of each row's leverage, to which the error of its margin is in proportion."""
        problem, run, d = declared(self.problem).with_prox(None), self.run, self.matrix.d
        even = dataclasses.replace(snapshot, curvatures=np.ones(problem.n_samples))
        gram = curvature.hessian(problem, even, run)[:d, :d]
        scales = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
        values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        roots = np.where(values > d * np.finfo(float).eps * values[-1], values, np.inf) ** -0.5
        moves = (vectors * roots * scales[:, None]) @ run.rng.standard_normal((d, PROBES))
        changes = self.matrix.multiply(moves, run.n_threads)
        changes -= self.weights @ changes * problem.has_intercept
        run.passes += 1
        return np.sqrt(1 + np.einsum("ip,ip->i", changes, changes) / PROBES)


def _stacked(top: Rows, bottom: Rows) -> Rows:
    is_dense = isinstance(top.A, np.ndarray)
    A = (
        np.vstack([top.A, bottom.A])
        if is_dense
        else scipy.sparse.csr_array(scipy.sparse.vstack([top.A, bottom.A]))
    )
    y, weights, lower = (np.append(*pair) for pair in zip(top[1:4], bottom[1:4], strict=True))
    return Rows(A, y, weights, lower, top.width)
