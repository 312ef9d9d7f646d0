"""Moves a run that starts at zero to about the best intercept, which spares it several long, noisy steps."""

import numpy as np

from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import State


def head_start(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
    first, state["started"] = "started" not in state, True
    if not first or snapshot.point.any():
        return snapshot
    geometry = problem._geometry
    if geometry.is_quadratic and geometry.hessian_cost(problem.n_samples) < 8 * geometry.pass_cost():
        return snapshot  # one Newton step will find it
    if (intercept := geometry.null_intercept()) is None:
        return snapshot
    point = np.append(snapshot.point[: -len(intercept)], intercept)
    # A gain of a few per cent is not worth the pass.
    if not -0.5 * snapshot.gradient @ point > 0.03 * abs(snapshot.value):
        return snapshot
    moved = problem.snapshot(point, run)
    return moved if moved.value < snapshot.value else snapshot
