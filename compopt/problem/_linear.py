"""Linear models, on the compiled kernels."""

import copy
import dataclasses
import math
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from compopt import registry
from compopt._kernels import products
from compopt._kernels.blocks import slice_rows
from compopt._kernels.model import Model
from compopt._kernels.threads import hold_cores, usable_threads
from compopt._typing import Array, Floats, Indices, Matrix
from compopt.loss import Loss
from compopt.problem import _checks, _duality
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._iterates import start_iterate
from compopt.problem._linear_geometry import LinearGeometry
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Estimator, Plan, Snapshot
from compopt.prox import Prox
from compopt.run import Run


class LinearProblem(Problem):
    """Σ w_i loss(a_i·x + c, y_i) / Σ w_i + R(x), for the rows a_i of X. The intercept c is never penalised.

    X is used in place if it is a C-ordered array or a CSR matrix of float32 or float64, so leave it
    unchanged for as long as the problem is in use. Anything else is converted once.
    """

    abilities = Problem.abilities | {"derivatives"}

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        self.loss = check_loss(loss)
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        rows = _checks.check_matrix(X)
        #: `classes` holds the sorted labels under a classification loss, and is otherwise None.
        targets, self.classes = self._encode(_checks.check_column("y", y, rows.n))
        self._y = _checks.check_array("y", targets, (rows.n,))
        weights = None if sample_weight is None else _checks.check_weights(sample_weight, rows.n)
        if intercept and weights is not None and self.classes is not None:
            self._check_weighted_classes(self._y[weights > 0])
        self._k = self.loss.n_outputs(self.classes)
        super().__init__(rows.n, (rows.d, self._k) if self._k > 1 else (rows.d,), prox, bool(intercept))
        with hold_cores():
            self._design = Design(rows, weights, self.has_intercept, usable_threads())
        if not self._design.row_norms.max() <= _checks.LARGEST**2:
            _checks.check_entries(rows)

    def _encode(self, y: Array) -> tuple[Floats, Array | None]:
        return self.loss.encode(y)

    def _check_weighted_classes(self, targets: Floats) -> None:
        check_weighted_classes(self.loss, self.classes, targets)

    def __repr__(self) -> str:
        rows = self._design.rows
        data = f"{rows.n} × {rows.d} {'sparse' if rows.sparse else 'dense'}"
        return (
            f"LinearProblem({data}, loss={self.loss!r}, prox={self.prox!r}, intercept={self.has_intercept})"
        )

    def with_prox(self, prox: Prox | str | None) -> Self:
        """The same data and loss under another R, without checking or reading the data again."""
        other = copy.copy(self)
        Problem.__init__(other, self.n_samples, self.shape, prox, self.has_intercept)
        return other

    def _take(self, rows: Indices) -> Self:
        """The problem on a copy of these rows. It keeps all the classes, even those that they lack."""
        whole, weights = self._design.rows, self._design.weights
        X = whole.arrays[0]
        if whole.sparse:
            X = scipy.sparse.csr_array(whole.arrays, shape=(whole.n, whole.d))
        if weights is not None:
            weights = _checks.check_weights(weights[rows], len(rows))
        part = copy.copy(self)
        part.n_samples, part._y = len(rows), self._y[rows]
        taken = _checks.check_matrix(X[rows])
        with hold_cores():
            part._design = Design(taken, weights, self.has_intercept, usable_threads())
        return part

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        point = self._flat(point)
        value, gradient, derivatives, curvatures = self._model(run).snapshot(point)
        run.passes += 1
        return Snapshot(point, value, value + self.penalty(point), gradient, derivatives, curvatures)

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
        most_rows = min(slice_rows(rows, self._k) // 4, int(plan.batch_size * 5e6 / overhead), 1 << 16)
        for batches, importance in self._draw(plan, count, most_rows, run):
            iterate.run(batches, importance, plan.batch_size, table, estimator == "saga")
            run.passes += len(batches) / self.n_samples
        if estimator == "saga":
            snapshot.gradient[:] = iterate.gradient()
        return self.project(iterate.result()) if average else iterate.result()

    def row_smoothness(self) -> Floats | None:
        if self.loss.smoothness is None:
            return None
        return self._design.weighted(self.loss.smoothness * (self._design.row_norms + self.has_intercept))

    def _model(self, run: Run) -> Model:
        design = self._design
        return Model(
            design.rows, self.loss, self._y, design.weights, self._k, self.has_intercept, run.n_threads
        )

    def _table(self, snapshot: Snapshot | None) -> Floats | None:
        if snapshot is not None and np.shape(snapshot.derivatives) != (self.n_samples, self._k):  # type: ignore[arg-type]
            raise ValueError("the snapshot is not one of this problem")
        return None if snapshot is None else snapshot.derivatives

    def _margins(self, point: Floats, run: Run, rows: Indices | None = None) -> Floats:
        """a_i·x + c, as rows × k."""
        table = point.reshape(-1, self._k)
        margins = products.multiply(self._design.rows, table[: self.shape[0]], run.n_threads, rows)
        run.passes += len(margins) / self.n_samples
        return margins + table[-1] if self.has_intercept else margins

    def _for_loss(self, per_row: Floats) -> Any:
        """An n × k array in the shape that the loss's methods take."""
        return per_row if self._k > 1 else per_row[:, 0]

    @property
    def _geometry(self) -> LinearGeometry:
        return LinearGeometry(self)

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        # The estimate is unbiased for any derivatives s with the gradient Xᵀs/n, so no pass is needed.
        assert older.derivatives is not None and newer.derivatives is not None
        gradient = newer.gradient + length * (newer.gradient - older.gradient)
        derivatives = newer.derivatives + length * (newer.derivatives - older.derivatives)
        return dataclasses.replace(newer, point=point, gradient=gradient, derivatives=derivatives)

    def _restrict(self, features: Indices, snapshot: Snapshot, run: Run) -> tuple[Problem, Snapshot] | None:
        if len(features) > self.shape[0] / (2 if self._design.rows.sparse else 3):  # a dense copy is dearer
            return None
        part = copy.copy(self)
        shape = (len(features), *self.shape[1:])
        Problem.__init__(part, self.n_samples, shape, self.prox.restrict(features), self.has_intercept)
        part._design = self._design.select(features, run.n_threads)
        run.passes += 2
        kept = np.append(features, -1) if self.has_intercept else features
        point, gradient = (
            flat.reshape(-1, self._k)[kept].ravel() for flat in (snapshot.point, snapshot.gradient)
        )
        return part, dataclasses.replace(snapshot, point=point, gradient=gradient)

    def _lower_bound(self, snapshot: Snapshot, wanted: float, run: Run) -> float | None:
        assert snapshot.derivatives is not None
        s = _duality.LocalDualPoint(self, snapshot.derivatives)
        return _duality.lower_bound(self, s, snapshot, wanted, run)

    def _extremes(self, run: Run) -> tuple[float, float]:
        return _duality.extremes(self)

    def _resolution(self, snapshot: Snapshot) -> float:
        return super()._resolution(snapshot) + 4e-16 * math.prod(self._geometry.sizes(snapshot))

    def _runs_away(self, snapshot: Snapshot, run: Run) -> bool:
        if self.classes is None or self.penalty(1e100 * snapshot.point) != 0:
            return False
        counted = slice(None) if self._design.weights is None else self._design.weights > 0
        return self.loss.separates(
            self._for_loss(self._margins(snapshot.point, run))[counted], self._y[counted]
        )


def check_weighted_classes(loss: Loss, classes: Array | None, targets: Floats) -> None:
    """Under an intercept, refuse weights that leave one class, if the loss is never done with it."""
    if not np.ptp(targets) and (loss.n_outputs(classes) > 1 or loss.separates(targets, targets)):
        raise ValueError("only one class has any sample_weight, so the intercept would grow for ever")


def check_loss(loss: Loss | str) -> Loss:
    """The loss that a name or an instance stands for."""
    instance = registry.create("loss", loss) if isinstance(loss, str) else loss
    if not isinstance(instance, Loss):
        raise TypeError(f"loss must be a name or a compopt.Loss instance, not {loss!r}")
    return instance
