"""The curvature of a problem that forms its own Hessian."""

import math

import numpy as np

from compopt import _costs
from compopt.curvature._general import DifferenceCurvature
from compopt.problem import Snapshot
from compopt.run import Run
from compopt.typing import Floats, Indices


class DeclaredCurvature(DifferenceCurvature):
    def looks_optimal(self, snapshot: Snapshot, size: float, run: Run) -> bool:
        """An exact Hessian costs less than the differences of a residual."""
        return self.hessian_cost(0) < math.inf or super().looks_optimal(snapshot, size, run)

    def hessian_cost(self, n_rows: int) -> float:
        n, size = self.problem.n_samples, self.problem.size
        return _costs.linear_hessian(_costs.Sizes(n, size, n * size, False), 1, size, n)

    def hessian(
        self, snapshot: Snapshot, rows: Indices, importance: Floats | None, damping: float, run: Run
    ) -> Floats:
        run._check_time()
        matrix, size = np.array(self.problem.hessian(snapshot, run), np.float64), self.problem.size
        if matrix.shape != (size, size):
            raise ValueError(f"hessian must return shape {(size, size)}, not {matrix.shape}")
        matrix.flat[:: size + 1] *= 1 + damping
        return matrix
