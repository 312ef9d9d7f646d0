"""Linear models, on the compiled kernels."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import _checks
from compopt._kernels.evaluation import evaluate
from compopt._kernels.model import BatchModel
from compopt._members import attribute
from compopt._memory import as_floats, read_only
from compopt.loss import Loss
from compopt.matrix import as_matrix
from compopt.matrix._blocks import slice_rows
from compopt.problem._base import Problem
from compopt.problem._coding import read_X
from compopt.problem._design import Design
from compopt.problem._iterates import start_iterate
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._margin import MatrixProblem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._multitask import Multitask
from compopt.problem._offset import check_offset, several_targets
from compopt.problem._records import Estimator, Plan, Snapshot
from compopt.problem._rounding import MARGIN_ROUNDING, margin_error, precise_margins
from compopt.problem._row_term import RowTerm
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Array, Floats, Indices, Matrix

#: Inner steps return to Python, where Ctrl-C is heard, after this many nanoseconds of updates, or rows.
SLICE_COST, SLICE_ROWS = 3.5e6, 1 << 16
#: A taper is taken in so many stages of one step size each, since a lazy iterate pays O(d) for a change.
STAGES = 5
#: A snapshot is taken again in twice the precision if that error is above this share of f.
CANCELLATION = 1e-10


class LinearProblem(MatrixProblem, LinearBase):
    """Σ w_i loss(a_i·x + c + offset_i, y_i) / Σ w_i + R(x), for the rows a_i of X and an unpenalised c.

    Parameters
    ----------
    X : array_like, sparse matrix, data frame or compopt.matrix.Matrix, of shape (n, d)
        Most arrays and compressed matrices are used in place, as `compopt.matrix.as_matrix` says, so leave X
        unchanged for as long as the problem is in use. A frame's text and category columns are factors, with
        a feature for each level. An unpenalised factor drops its first level. See `feature_names`.
    y : array_like of shape (n,)
        Targets or labels. Under the squared loss it may be n × k, for k regressions that share R.
    loss : Loss or str
    prox : Prox or str, optional
        R. By default there is none.
    intercept : bool
    sample_weight : array_like of shape (n,), optional
    offset : array_like, optional
        A known part of each margin, such as the log of an exposure: n numbers, or n × k for k outputs.
    standardize : bool or "penalty"
        Let R see each coefficient times its column's weighted standard deviation. Results are still in the
        units of X, which is neither copied nor centred. Under "penalty", so are the bounds of an elastic net.

    Attributes
    ----------
    classes : ndarray or None
        The sorted labels under a classification loss.
    """

    abilities = Problem.abilities | {"derivatives", "data", "columns", "subset"}

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        standardize: bool | str = False,
    ) -> None:
        super().__init__(loss, intercept, standardize)
        matrix, names, prox = read_X(X, prox, self.has_intercept)
        n, tasks = matrix.n, several_targets(self.loss, y, matrix.n)
        if tasks is not None:
            self.loss, y, tasks = Multitask(tasks.shape[1]), np.zeros(n), np.array(tasks)
        column = _checks.check_column("y", y, n)
        targets, self.classes = self._encode(column)
        if targets is not column or column.dtype != np.float64:  # otherwise it has just been checked
            targets = _checks.check_array("y", targets, (n,))
        weights = None if sample_weight is None else _checks.check_weights(sample_weight, n)
        known = check_offset(offset, n, self.loss.n_outputs(self.classes))
        if tasks is not None:
            known = -tasks if known is None else known - tasks
        if weights is not None:
            self._check_weighted_classes(targets[weights > 0], self.loss.n_outputs(self.classes))
        self._set_up(matrix, names, RowTerm(self.loss, targets, self.classes, weights, known, tasks), prox)

    def _measure(self, matrix: Any) -> None:
        super()._measure(matrix)
        if not matrix._has_rows:
            self.abilities = self.abilities - {"inner_steps", "batches"}

    def _encode(self, y: Array) -> tuple[Floats, Array | None]:
        return self.loss.encode(y)

    def __repr__(self) -> str:
        return self._describe("LinearProblem", "sparse" if self._design.matrix.sparse else "dense")

    @attribute
    def X(self) -> Matrix:
        """The read-only matrix that a flat point multiplies, in the order or sparse form that it came in.

        Under `standardize` it is a scaled copy, in whose units flat points are. Any other `matrix` is copied.
        """
        X = self._design.matrix._array()
        if isinstance(X, np.ndarray):
            return read_only(X)
        X.data = read_only(X.data)
        return X

    @attribute
    def is_least_squares(self) -> bool:
        """Whether the loss is the squared one, for one target or several."""
        return self._term.is_quadratic

    @attribute
    def mean_square_norm(self) -> float:
        """The weighted mean of ‖a_i‖²."""
        return float(self._design.mean_squares.sum())

    @attribute
    def targets(self) -> Floats:
        """The read-only y that the loss sees: for two classes, -1 and 1."""
        return read_only(self._term.targets)

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        point = self._flat(point)
        if not self._design.matrix._reads_rows:
            return snapshots_at([self], point[None], MatrixProblem.margins(self, point, run)[None], run)[0]
        run.passes += 1
        return self._completed(point, *self._model(run).snapshot(point), run)

    def _completed(
        self, point: Floats, value: float, gradient: Floats, derivatives: Floats, curvatures: Floats, run: Run
    ) -> Snapshot:
        """The snapshot with these sums or, if the margins cancel, with more precise ones."""
        error = margin_error(self, point, derivatives)
        if CANCELLATION * abs(value) < error < np.inf and self._design.matrix._has_rows:
            value, gradient, derivatives, curvatures = self._precise_pass(point, run)
            error = MARGIN_ROUNDING * margin_error(self, point, derivatives)
        return Snapshot(
            point, value, value + self.penalty(point), gradient, derivatives, curvatures, None, error
        )

    def _precise_pass(self, point: Floats, run: Run) -> tuple[float, Floats, Floats, Floats]:
        """A snapshot's sums in twice the precision. The low part of a margin enters by Taylor's series."""
        term, (z, rest) = self._term, precise_margins(self, point, run)
        values, derivatives, curvatures = evaluate(self.loss, z, term.targets, term.weights)
        change = curvatures[:, None] * rest * (self.n_outputs == 1)
        values, derivatives = values + ((derivatives + change / 2) * rest).sum(axis=1), derivatives + change
        gradient = self._design.matrix._sum_precisely(term.weighted(derivatives), self.has_intercept)
        return float(term.weighted(values).mean()), gradient.ravel() / len(z), derivatives, curvatures

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        rows = self._batch(rows, importance)
        run.passes += len(rows) / self.n_samples
        return self._model(run).batch_gradient(self._flat(point), rows, importance, self._table(reference))

    def inner_steps(
        self,
        snapshot: Snapshot,
        plan: Plan,
        count: int,
        run: Run,
        *,
        start: Floats | None = None,
        estimator: Estimator = "svrg",
        average: bool = False,
    ) -> Floats:
        if not isinstance(plan.metric, DiagonalMetric):
            # These steps are few and large, and SAGA's table would gain nothing over so few.
            estimator = "svrg" if estimator == "saga" else estimator
            return super().inner_steps(
                snapshot, plan, count, run, start=start, estimator=estimator, average=average
            )
        point = self._flat(snapshot.point if start is None else start)
        table = self._table(None if estimator == "sgd" else snapshot)
        gradient = np.zeros(self.size) if table is None else snapshot.gradient
        rows = self._design.rows
        passes = count * plan.batch_size / self.n_samples * (estimator != "saga")
        iterate, overhead = start_iterate(
            self._model(run), self._design, self.prox, self.shape, point, gradient, plan, average, passes
        )
        most_rows = min(
            slice_rows(rows, self.n_outputs) // 4, int(plan.batch_size * SLICE_COST / overhead), SLICE_ROWS
        )
        # An average has no noise left to taper off, and SAGA's fades by itself.
        tapers = estimator == "svrg" and not average and count >= STAGES and plan.taper != (1, 1)
        multiples = np.linspace(*plan.taper, STAGES) if tapers else np.ones(1)
        stage = math.ceil(count / len(multiples)) * plan.batch_size
        taken, last = 0, 1.0
        for batches, importance in self._draw(plan, count, min(most_rows, stage), run):
            if (multiple := multiples[taken // stage]) != last:
                iterate.scale_steps(multiple / last)
            iterate.run(batches, importance, plan.batch_size, table, estimator == "saga")
            taken, last = taken + len(batches), multiple
            run.passes += len(batches) / self.n_samples
        if estimator == "saga":
            snapshot.gradient[:] = iterate.gradient()
        return self.project(iterate.result()) if average else iterate.result()

    def row_smoothness(self) -> Floats | None:
        if self.loss.smoothness is None:
            return None
        design = self._design
        norms = (
            design.matrix._row_norms(np.ones(self.shape[0]), 1)
            if design.row_norms is None
            else design.row_norms
        )
        return self._term.weighted(self.loss.smoothness * (norms + self.has_intercept))

    def _model(self, run: Run) -> BatchModel:
        design = self._design
        return BatchModel(
            design.rows,
            self.loss,
            self._term.targets,
            design.weights,
            self._term.offset,
            self.n_outputs,
            self.has_intercept,
            run.n_threads,
        )

    def _table(self, snapshot: Snapshot | None) -> Floats | None:
        if snapshot is not None and np.shape(snapshot.derivatives) != (self.n_samples, self.n_outputs):  # type: ignore[arg-type]
            raise ValueError("the snapshot is not one of this problem")
        return None if snapshot is None else snapshot.derivatives

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        # The estimate is unbiased for any derivatives s with the gradient Xᵀs/n, so no pass is needed.
        assert older.derivatives is not None and newer.derivatives is not None
        gradient = newer.gradient + length * (newer.gradient - older.gradient)
        derivatives = newer.derivatives + length * (newer.derivatives - older.derivatives)
        return dataclasses.replace(newer, point=point, gradient=gradient, derivatives=derivatives)

    def _over_rows(
        self, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
    ) -> Answer:
        return function(self, snapshot, run, *arguments)


def snapshots_at(
    problems: Sequence[LinearProblem], points: Floats, margins: Floats, run: Run
) -> list[Snapshot]:
    """Those of problems that differ only in R, from each one's n × k margins and one pass for them all."""
    design, term, n = problems[0]._design, problems[0]._term, problems[0].n_samples
    found = [evaluate(term.loss, as_floats(z), term.targets, term.weights) for z in margins]
    factors = term.weighted(np.hstack([derivatives for _, derivatives, _ in found])) / n
    table = design.matrix.multiply_transposed(as_floats(factors), run.n_threads)
    if design.means is not None:
        table = np.vstack([table, np.ascontiguousarray(factors.T).sum(axis=1)])
    gradients = table.reshape(len(table), len(found), -1).swapaxes(0, 1).reshape(len(found), -1).copy()
    return [
        problem._completed(point, float(term.weighted(values).sum()) / n, gradient, slopes, curvatures, run)
        for problem, point, gradient, (values, slopes, curvatures) in zip(
            problems, points, gradients, found, strict=True
        )
    ]


def with_term(problem: LinearProblem, term: RowTerm) -> LinearProblem:
    """The same columns under another loss and offset."""
    part = copy.copy(problem)
    part._term, part.loss = term, term.loss
    return part


def with_targets(problem: LinearProblem, y: Floats, offset: ArrayLike | None) -> LinearProblem:
    """The same columns, weights and loss of one output, on other targets and another offset."""
    part, weights = copy.copy(problem), problem._term.weights
    targets, part.classes = part._encode(y)
    if weights is not None:
        part._check_weighted_classes(targets[weights > 0], 1)
    part._term = RowTerm(
        part.loss, as_floats(targets), part.classes, weights, check_offset(offset, len(y), 1)
    )
    return part


def with_columns(problem: LinearProblem, X: Floats, run: Run) -> LinearProblem:
    """The same targets on other columns, which are dense and need no checks."""
    part = copy.copy(problem)
    part._design = Design.measure(as_matrix(X), problem._term.weights, problem.has_intercept, run.n_threads)
    part._set_sizes(X.shape[1], None)
    return part
