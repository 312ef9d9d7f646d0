"""Linear models, on the compiled kernels."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from compopt import _costs
from compopt._kernels.blocks import slice_rows
from compopt._kernels.evaluation import evaluate
from compopt._kernels.model import Model
from compopt._kernels.rows import Rows
from compopt._kernels.threads import hold_cores, usable_threads
from compopt._members import attribute, declared
from compopt._memory import as_floats, read_only
from compopt.loss import Loss
from compopt.loss._probing import escapes
from compopt.problem import _checks
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._iterates import start_iterate
from compopt.problem._linear_base import MARGIN_ROUNDING, Answer, LinearBase, for_loss
from compopt.problem._metric import DiagonalMetric
from compopt.problem._multitask import Multitask
from compopt.problem._offset import check_offset, several_targets
from compopt.problem._records import Estimator, Plan, Snapshot
from compopt.problem._storage import ColumnStorage, Storage, check_storage
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Array, Floats, Indices, Matrix

#: Inner steps return to Python, where Ctrl-C is heard, after this many nanoseconds of updates, or rows.
SLICE_COST, SLICE_ROWS = 3.5e6, 1 << 16
#: A taper is taken in so many stages of one step size each, since a lazy iterate pays O(d) for a change.
STAGES = 5
#: A snapshot is taken again in twice the precision if that error is above this share of f.
CANCELLATION = 1e-10
#: A copy of some columns pays if there are this many times as many in all. Fitted to the race.
SPARSE_SAVING, DENSE_SAVING = 2, 3


class LinearProblem(LinearBase):
    """Σ w_i loss(a_i·x + c + offset_i, y_i) / Σ w_i + R(x), for the rows a_i of X and an unpenalised c.

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n, d)
        An array in C or Fortran order, or a CSR or CSC matrix, of float32 or float64 is used in place, so
        leave it unchanged for as long as the problem is in use. Anything else is converted once.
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
        storage = check_storage(X)
        n, tasks = storage.n, several_targets(self.loss, y, storage.n)
        if tasks is not None:
            self.loss, y = Multitask(tasks.shape[1]), np.zeros(n)
        targets, self.classes = self._encode(_checks.check_column("y", y, n))
        self._y = _checks.check_array("y", targets, (n,))
        self._a_target = self._y[:1].copy()
        weights = None if sample_weight is None else _checks.check_weights(sample_weight, n)
        self._set_sizes(n, storage.d, prox)
        self._offset = check_offset(offset, n, self.n_outputs)
        self._tasks = None if tasks is None else np.array(tasks)
        if tasks is not None:
            self._offset = -tasks if self._offset is None else self._offset - tasks
        if weights is not None:
            self._check_weighted_classes(self._y[weights > 0])
        self._names = tuple(X.columns) if hasattr(X, "columns") else None
        self._measure(storage, weights)
        self._warn_of_bounds()

    def _measure(self, storage: Storage, weights: Floats | None) -> None:
        tiny = _costs.is_tiny(storage.n, storage.d)
        with contextlib.nullcontext() if tiny else hold_cores():
            n_threads = 1 if tiny else usable_threads()
            design = Design.measure(storage, weights, self.has_intercept, n_threads)
            assert design.row_norms is not None
            if not design.row_norms.max() <= _checks.LARGEST**2:
                _checks.check_entries(storage.rows)
            self._design = (
                design.standardised(design.spread(n_threads)[1], n_threads, storage.precision)
                if self._standardize
                else design
            )
        self.prox = self._in_own_terms(self.prox)
        if self._offset is not None:
            self._offset_size = float(design.weighted(self._offset**2).mean(axis=0).max()) ** 0.5

    def _encode(self, y: Array) -> tuple[Floats, Array | None]:
        return self.loss.encode(y)

    def __repr__(self) -> str:
        return self._describe("LinearProblem", "sparse" if self._design.storage.sparse else "dense")

    @attribute
    def X(self) -> Matrix:
        """The read-only matrix that a flat point multiplies, in the order or sparse form that it came in.

        Under `standardize` it is a scaled copy, and flat points are in its units.
        """
        return self._design.storage.matrix()

    @attribute
    def is_sparse(self) -> bool:
        """Whether X is stored as a sparse matrix."""
        return self._design.storage.sparse

    @attribute
    def is_least_squares(self) -> bool:
        """Whether the loss is the bundled squared one, for one target or several."""
        return self._is_quadratic

    @attribute
    def mean_square_norm(self) -> float:
        """The weighted mean of ‖a_i‖²."""
        return float(self._design.mean_squares.sum())

    @attribute
    def offset(self) -> Floats | None:
        """The read-only n × k part of the margins that is known, or None. A 2-D y is subtracted in it."""
        return None if self._offset is None else read_only(self._offset)

    @attribute
    def targets(self) -> Floats:
        """The read-only y that the loss sees: for two classes, -1 and 1."""
        return read_only(self._y)

    @attribute
    def weights(self) -> Floats | None:
        """The read-only sample weights, scaled to a mean of 1, or None if there are none."""
        return None if self._design.weights is None else read_only(self._design.weights)

    def columns(self, features: Indices, run: Run) -> Matrix:
        """Copy some columns of X, for a solver that works on one at a time.

        Parameters
        ----------
        features : ndarray of int
            Distinct column numbers, in rising order.
        run : Run
            The solve under way.

        Returns
        -------
        ndarray or scipy.sparse.csc_array
            The columns in float64, in Fortran order if X is dense.
        """
        features = _checks.check_features(features, self.shape[0])
        storage = self._design.storage
        run.passes += 1 if storage.sparse and type(storage) is Storage else len(features) / self.shape[0]
        return storage.columns(features, run.n_threads)

    def multiply_transposed(self, factors: Floats, run: Run) -> Floats:
        """Compute Σ_i a_i factors_i, with no sample weights.

        Parameters
        ----------
        factors : ndarray of shape (n, n_outputs)
        run : Run

        Returns
        -------
        ndarray
            Laid out like a flat point, so under an intercept it ends with the sums of the factors.
        """
        if np.shape(factors) != (self.n_samples, self.n_outputs):
            raise ValueError(
                f"factors must have shape {(self.n_samples, self.n_outputs)}, not {np.shape(factors)}"
            )
        total = self._design.storage.multiply_transposed(as_floats(factors), run.n_threads).ravel()
        return np.concatenate([total, np.sum(factors, axis=0)]) if self.has_intercept else total

    def subset(self, rows: Indices) -> Self:
        """The problem on a copy of these rows. It keeps all the classes, even those that they lack."""
        rows = self._batch(rows, None)
        X, weights = self._design.storage.unscaled_matrix(), self._design.weights
        if weights is not None:
            weights = _checks.check_weights(weights[rows], len(rows))
        part = copy.copy(self)
        part.n_samples, part._y, part._memo = len(rows), self._y[rows], {}
        part._offset = None if self._offset is None else self._offset[rows]
        part._tasks = None if self._tasks is None else self._tasks[rows]
        by_columns = isinstance(self._design.storage, ColumnStorage) and not self._design.storage.sparse
        part._measure(check_storage(X.T.take(rows, axis=1).T if by_columns else X[rows]), weights)
        return part

    def _with_matrix(self, X: Floats, run: Run) -> Self:
        """The same targets on other columns, which are dense and need no checks."""
        part = copy.copy(self)
        part._design = Design.measure(
            Storage(Rows(X)), self._design.weights, self.has_intercept, run.n_threads
        )
        part._set_sizes(self.n_samples, X.shape[1], None)
        return part

    def _with_loss(self, loss: Loss, offset: Floats | None) -> Self:
        """The same rows and targets under another loss and offset."""
        other = copy.copy(self)
        other.loss, other._offset, other._memo = loss, offset, {}
        return other

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        point = self._flat(point)
        by_columns = isinstance(self._design.storage, ColumnStorage)
        found = self._column_pass(point, run) if by_columns else self._model(run).snapshot(point)
        value, gradient, derivatives, curvatures = found
        run.passes += not by_columns
        error = self._margin_error(point, derivatives)
        if CANCELLATION * abs(value) < error < np.inf:
            value, gradient, derivatives, curvatures = self._precise_pass(point, run)
            error = MARGIN_ROUNDING * self._margin_error(point, derivatives)
        objective = value + self.penalty(point)
        return Snapshot(point, value, objective, gradient, derivatives, curvatures, margin_error=error)

    def _column_pass(self, point: Floats, run: Run) -> tuple[float, Floats, Floats, Floats]:
        """A snapshot's sums as two products, the first of which reads only the columns in use."""
        design, n = self._design, self.n_samples
        values, derivatives, curvatures = evaluate(
            self.loss, declared(self).margins(point, run), self._y, design.weights
        )
        gradient = declared(self).multiply_transposed(design.weighted(derivatives) / n, run)
        return float(design.weighted(values).sum()) / n, gradient, derivatives, curvatures

    def _precise_pass(self, point: Floats, run: Run) -> tuple[float, Floats, Floats, Floats]:
        """A snapshot's sums in twice the precision. The low part of a margin enters by Taylor's series."""
        design, (z, rest) = self._design, self._precise_margins(point, run)
        values, derivatives, curvatures = evaluate(self.loss, z, self._y, design.weights)
        change = curvatures[:, None] * rest * (self.n_outputs == 1)
        values, derivatives = values + ((derivatives + change / 2) * rest).sum(axis=1), derivatives + change
        gradient = design.storage.multiply_transposed_precisely(
            design.weighted(derivatives), self.has_intercept
        )
        return float(design.weighted(values).mean()), gradient.ravel() / len(z), derivatives, curvatures

    def _precise_margins(self, point: Floats, run: Run) -> tuple[Floats, Floats]:
        """The nearest floats to the margins, and what they leave out."""
        run.passes += 1
        start = 0.0 if self._offset is None else self._offset
        return self._design.storage.multiply_precisely(point.reshape(-1, self.n_outputs), start)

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
        iterate, overhead = start_iterate(
            self._model(run), self._design, self.prox, self.shape, point, gradient, plan, average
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
        norms = design.storage.row_norms(1) if design.row_norms is None else design.row_norms
        return design.weighted(self.loss.smoothness * (norms + self.has_intercept))

    def _model(self, run: Run) -> Model:
        design = self._design
        return Model(
            design.rows,
            self.loss,
            self._y,
            design.weights,
            self._offset,
            self.n_outputs,
            self.has_intercept,
            run.n_threads,
        )

    def _table(self, snapshot: Snapshot | None) -> Floats | None:
        if snapshot is not None and np.shape(snapshot.derivatives) != (self.n_samples, self.n_outputs):  # type: ignore[arg-type]
            raise ValueError("the snapshot is not one of this problem")
        return None if snapshot is None else snapshot.derivatives

    def margins(self, point: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """Compute a_i·x + c + offset_i.

        Parameters
        ----------
        point : ndarray
            A flat point.
        run : Run
            The solve under way, whose passes are counted.
        rows : ndarray of int, optional
            The rows to read. By default, all.

        Returns
        -------
        ndarray of shape (rows, outputs)
        """
        rows = None if rows is None else self._batch(rows, None)
        margins = self._change(self._flat(point), run, rows)
        return margins if self._offset is None else margins + self._offset[... if rows is None else rows]

    def _change(self, move: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """What a flat move adds to the margins."""
        table = move.reshape(-1, self.n_outputs)
        margins = self._design.storage.multiply(table[: self.shape[0]], run.n_threads, rows)
        run.passes += len(margins) / self.n_samples
        return margins + table[-1] if self.has_intercept else margins

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        # The estimate is unbiased for any derivatives s with the gradient Xᵀs/n, so no pass is needed.
        assert older.derivatives is not None and newer.derivatives is not None
        gradient = newer.gradient + length * (newer.gradient - older.gradient)
        derivatives = newer.derivatives + length * (newer.derivatives - older.derivatives)
        return dataclasses.replace(newer, point=point, gradient=gradient, derivatives=derivatives)

    def restrict(self, features: Indices, run: Run) -> Self | None:
        if len(features) > self.shape[0] / (SPARSE_SAVING if self._design.storage.sparse else DENSE_SAVING):
            return None
        return self._select(_checks.check_features(features, self.shape[0]), run)

    def _select(self, features: Indices, run: Run) -> Self:
        part = copy.copy(self)
        part._set_sizes(self.n_samples, len(features), self.prox.restrict(features))
        part._design = self._design.select(features, run.n_threads)
        run.passes += 1
        return part

    def _over_rows(
        self, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
    ) -> Answer:
        return function(self, snapshot, run, *arguments)

    def _conjugates(self, s: Floats) -> Floats:
        """The conjugate of each row's loss at an n × k dual point, with the offset as part of the loss."""
        terms = np.asarray(self.loss.conjugate(for_loss(s), self._y))
        return terms if self._offset is None else terms - (s * self._offset).sum(axis=1)

    def _advances(self, changes: Floats) -> Floats:
        """`Loss.advances`, as n × k."""
        if self._probes_limits:
            if "escapes" not in self._memo:
                self._memo["escapes"] = escapes(self.loss, self._y)[:, None]
            return np.where(self._memo["escapes"], self._memo["escapes"] * changes, -np.abs(changes))
        return np.reshape(declared(self.loss).advances(for_loss(changes), self._y), changes.shape)  # type: ignore[arg-type]

    def _origin_derivatives(self) -> Floats:
        zeros = np.zeros((self.n_samples, self.n_outputs))
        return np.reshape(self.loss.derivative(for_loss(zeros), self._y), zeros.shape)

    def _open_ended(self) -> Array | None:
        """Which of the n × k margins can lower their row's loss for ever; None if the loss has no such."""
        return self._advances(-self._origin_derivatives()) > 0 if self._has_limits else None
