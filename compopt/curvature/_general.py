"""How curved any problem is, as far as differences of its gradients can tell."""

import math
from collections.abc import Callable

import numpy as np

from compopt import _costs
from compopt._members import declared
from compopt.curvature._base import CANCELLED, POWER_STEPS, Curvature, ratio
from compopt.curvature._differences import DELTA, Differences
from compopt.problem._finite_sum import CompiledFiniteSumProblem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The rows on which each coordinate's scale is found: in all, and for each coordinate if that is more.
SCALE_ROWS, SCALE_ROWS_EACH = 2048, 4
#: Scales within this factor of each other differ by no more than the noise in their estimates.
SCALE_NOISE = 10
#: Among more coordinates than this, some rough estimate is off by that factor by chance.
NOISY_SIZE = 20
#: The rows on which the curvature is probed: one at a time, and together.
SINGLE_ROWS, PROBE_ROWS = 8, 256
#: Every row is taken to be at least this share as curved as the mean.
LEAST_SHARE = 1e-3
#: The rough residual's relative step, and how far above the tolerance it must be to be believed.
ROUGH_STEP, ROUGH_MARGIN = 1e-4, 10
#: A relative move below this is in the last few digits of the point.
LEAST_MOVE = 1e-13
#: The multiples of a Newton move to try, and the rise that ends the search, in rounding errors of P.
STRETCHES, FORGIVEN = 4.0 ** np.arange(20), 100


class DifferenceCurvature(Curvature):
    def pass_cost(self) -> float:
        return _costs.finite_sum_pass(self.problem.n_samples, self.problem.size)

    def batch_cost(self, metric: DiagonalMetric, batch_size: int) -> float:
        problem, compiled = self.problem, isinstance(self.problem, CompiledFiniteSumProblem)
        update = _costs.finite_sum_update(
            problem.size, compiled_terms=compiled, compiled_prox=problem.prox._compiled
        )
        return update + batch_size * self.pass_cost() / problem.n_samples

    def hessian_cost(self, n_rows: int) -> float:
        return _costs.difference_hessian(self.problem.n_samples, self.problem.size, n_rows)

    def diagonal_metric(self, snapshot: Snapshot, run: Run, *, thorough: bool) -> DiagonalMetric:
        problem = self.problem
        rows = self._spread_rows(max(SCALE_ROWS, SCALE_ROWS_EACH * problem.size))
        around = Differences(problem, snapshot, rows, None, run)
        found, lengths = around.curvatures()
        if problem.size > NOISY_SIZE and found.max() > SCALE_NOISE * found.min(
            where=found > 0, initial=math.inf
        ):
            found = around.refined(found, lengths)
        features = self._by_feature(np.where(found > 0, found, found.max() or 1.0))
        if features.max() < SCALE_NOISE * features.min():
            features = features.max()
        return DiagonalMetric(1 / features, 1 / (found[math.prod(problem.shape) :].max(initial=0) or 1.0))

    def _spread_rows(self, most: int) -> Indices:
        n = self.problem.n_samples
        return (
            np.arange(n, dtype=np.intp)
            if n <= most
            else np.sort(np.random.default_rng(0).choice(n, most, replace=False))
        )

    def _by_feature(self, curvatures: Floats) -> Floats:
        """The largest curvature in each row of x, or in all of it if the prox takes only one step size."""
        problem = self.problem
        features = problem.coefficients(curvatures).reshape(problem.shape[0], -1).max(axis=1)
        return (features if problem.prox.scalable else features.max()) + problem.prox.strong_convexity

    def row_norms(self, metric: DiagonalMetric, snapshot: Snapshot, run: Run) -> Floats:
        n, known = self.problem.n_samples, self.problem.row_smoothness()
        # Powers of two, so that the rows of a reweighted batch fall into a few groups of equal weight.
        shares = (
            np.ones(n) if known is None else np.exp2(np.ceil(np.log2(known + LEAST_SHARE * known.mean())))
        )
        if known is not None and np.ndim(metric.scales) == 0:
            return shares * metric.scales
        # A few rows give the level. If they give too low a one, the solver backs off.
        probes = [*run.rng.choice(n, (min(n, SINGLE_ROWS), 1), replace=False), self._spread_rows(PROBE_ROWS)]
        levels = [
            self.top_eigenvalue(snapshot, metric, rows, None, run) / shares[rows].mean() for rows in probes
        ]
        return shares * max((level for level in levels if 0 < level < math.inf), default=1 / shares.mean())

    def second_derivatives(self, snapshot: Snapshot, damping: float) -> Floats:
        return np.full(self.problem.n_samples, 1.0 + damping)

    def top_eigenvalue(
        self, snapshot: Snapshot, metric: DiagonalMetric, rows: Indices, importance: Floats | None, run: Run
    ) -> float:
        scales = metric.flat_scales(self.problem.shape, self.problem.size)
        # The gradient leans toward the curved directions, and the noise covers the case that it is zero.
        slope, value = metric.centred_slope(snapshot.gradient), 0.0
        if not slope.any():
            slope = np.cos(np.arange(len(slope)))
        for _ in range(POWER_STEPS):
            length = math.sqrt(slope @ (scales * slope))
            if not 0 < length < math.inf:
                break
            slope = self._curve(snapshot, metric, scales * slope / length, rows, importance, run)
            value = math.sqrt(slope @ (scales * slope))
        return value

    def _curve(
        self,
        snapshot: Snapshot,
        metric: DiagonalMetric,
        move: Floats,
        rows: Indices,
        importance: Floats | None,
        run: Run,
    ) -> Floats:
        """The mean Hessian of `rows` times `move`, both in the metric's centred coordinates."""
        around = Differences(self.problem, snapshot, rows, importance, run)
        length = around.reach(1 / metric.flat_scales(self.problem.shape, self.problem.size))
        return around.along(length * move) / length

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        around = Differences(self.problem, snapshot, rows, importance, run)
        found, lengths = around.curvatures()
        if not found.all():  # the search for curvature has left these lengths far too long
            found = np.where(found > 0, found, found.max() or 1.0)
            lengths = around.reach(found) / np.sqrt(found)
        matrix = np.diag(lengths)
        for move, length in zip(matrix, lengths, strict=True):
            run._check_time()
            move[:] = around.along(move) / length
        matrix = (matrix + matrix.T) / 2
        if not np.isfinite(matrix).all():
            return np.diag((1 + damping) * found)
        # The differences are good to about this share.
        return matrix + np.diag((damping + DELTA) * found)

    def product(self, snapshot: Snapshot, run: Run) -> Callable[[Floats], Floats]:
        problem, metric = self.problem, self.diagonal_metric(snapshot, run, thorough=True)
        reach = Differences(problem, snapshot, self._spread_rows(1), None, run).reach(
            1 / metric.flat_scales(problem.shape, problem.size)
        )

        def along(move: Floats) -> Floats:
            length = reach / math.sqrt(metric.squared_norm(problem.shape, move))
            moved = problem.snapshot(snapshot.point + length * move, run)
            return (moved.gradient - snapshot.gradient) / length

        return along

    def residual(self, snapshot: Snapshot, size: float, run: Run) -> float:
        """The length of a proximal gradient step beside the root of `size`, in the norm of the curvatures."""
        problem, point = self.problem, snapshot.point
        height = math.sqrt(size)
        is_convex = declared(problem.prox).convex  # otherwise its one step may jump
        if is_convex and (rough := self._rough_residual(snapshot, height, run)) > ROUGH_MARGIN * run.tol:
            return rough
        around = Differences(problem, snapshot, np.arange(problem.n_samples, dtype=np.intp), None, run)
        found, lengths = around.curvatures()
        # Where no curvature showed, it is less than would have shown over the last length tried.
        curvatures = np.where(found > 0, found, (around.reach(found) / lengths) ** 2)
        offsets = curvatures[math.prod(problem.shape) :]
        metric = DiagonalMetric(1 / self._by_feature(curvatures), 1 / (offsets.max(initial=0) or 1.0))
        mapping = self.gradient_mapping(snapshot, metric, 1.0)
        return ratio(
            math.sqrt((mapping**2 / (curvatures + problem.prox.strong_convexity)).sum()),
            height + CANCELLED * math.sqrt(found @ point**2),
        )

    def _rough_residual(self, snapshot: Snapshot, height: float, run: Run) -> float:
        """The residual along the gradient alone, on a few rows. It can only show that there is more to do."""
        problem, point, gradient = self.problem, snapshot.point, snapshot.gradient
        size = float(np.linalg.norm(point))
        step = ROUGH_STEP * ratio(size, float(np.linalg.norm(gradient)))
        if not 0 < step < math.inf:
            return 0.0
        move = problem.prox_step(point, gradient, step) - point
        length = float(np.linalg.norm(move))
        if not length > LEAST_MOVE * size:
            return 0.0
        rows = self._spread_rows(PROBE_ROWS)
        if "batches" in problem.abilities:
            curvature = float(move @ problem.batch_gradient(point + move, rows, run, snapshot))
        else:
            curvature = float(move @ (problem.snapshot(point + move, run).gradient - gradient))
        if not 0 < curvature < math.inf:
            return 0.0
        return ratio(
            length**2 / step / math.sqrt(curvature), height + CANCELLED * math.sqrt(curvature) * size / length
        )

    def checked_decrease(
        self, snapshot: Snapshot, hessian: Floats, move: Floats, decrease: float, run: Run
    ) -> float:
        # Differences are blind to curvatures below their error, so the move is also tried.
        # `rounding` is what is left when P* = 0 and x is right to its last few digits.
        rounding = LEAST_MOVE**2 * float(np.abs(hessian.diagonal()) @ snapshot.point**2)
        return max(decrease, self._fall_along(snapshot, move, run)) - rounding

    def _fall_along(self, snapshot: Snapshot, move: Floats, run: Run) -> float:
        """How far P really falls along a move, which is stretched for as long as P does not rise."""
        problem, lowest = self.problem, snapshot.objective
        for stretch in STRETCHES:
            objective = problem.snapshot(problem.project(snapshot.point + stretch * move), run).objective
            if not objective <= lowest + FORGIVEN * declared(problem).rounding(snapshot) or not move.any():
                break
            lowest = min(lowest, objective)
        return snapshot.objective - lowest
